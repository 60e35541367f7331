"""What is known about one ground truth, apart from its pixels."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from dndx.kernels.types import Array

Verdict = Literal["good", "fair", "poor"]


@dataclass(frozen=True, kw_only=True)
class TruthSummary:
    """Gain and motion are those of the first reference. Arrays have one row a channel."""

    alpha1: Array
    alpha2: Array
    shift: Array  # y, x in sensor pixels, at the frame's centre
    rotation: float  # degrees, anticlockwise on the screen
    noise: Array  # beta1, beta2 of the noisy frame, as used
    # The truth's own error: its variance is error[0] * intensity + error[1] on valid pixels. The
    # part that is the reference's noise, and so unrelated to the scene, is `noise_error`.
    error: Array
    noise_error: Array
    truth_psnr: float
    # Table 2 of the paper, on valid pixels: `correlation`, `autocorrelation`, `variance`; and
    # `excess`, the residual's variance over what the noise explains.
    residual: dict[str, float]
    fractions: dict[str, float]  # of all pixels: `valid`, and each name of kernels.flags
    verdict: Verdict
    advice: tuple[str, ...]  # sentences: what is wrong, and what to reshoot
    # The 90% interval of `truth_psnr`. Pairs that the first release stored have none.
    truth_psnr_low: float = np.nan
    truth_psnr_high: float = np.nan

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "TruthSummary":
        """JSON has no NaN, so None stands for it."""
        arrays = ("alpha1", "alpha2", "shift", "noise", "error", "noise_error")
        return cls(
            **{name: np.array(record[name], float) for name in arrays},
            rotation=_number(record["rotation"]),
            truth_psnr=_number(record["truth_psnr"]),
            truth_psnr_low=_number(record.get("truth_psnr_low")),
            truth_psnr_high=_number(record.get("truth_psnr_high")),
            residual={name: _number(value) for name, value in record["residual"].items()},
            fractions=record["fractions"],
            verdict=record["verdict"],
            advice=tuple(record["advice"]),
        )


def _number(value: float | None) -> float:
    return np.nan if value is None else value
