"""What is known about one ground truth, apart from its pixels."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from dndx.records.fields import Number, Numbers, check_shapes

Verdict = Literal["good", "fair", "poor"]
# A sentence, and the best verdict that goes with it.
Finding = tuple[Verdict, str]


@dataclass(frozen=True, kw_only=True)
class TruthSummary:
    """Gain and motion are those of the first reference. Arrays have one row a channel."""

    alpha1: Numbers
    alpha2: Numbers
    shift: Numbers  # y, x in sensor pixels, at the frame's centre
    rotation: Number  # degrees, anticlockwise on the screen
    noise: Numbers  # beta1, beta2 of the noisy frame, as used
    # The truth's own error: its variance is error[0] * intensity + error[1] on valid pixels. The
    # part that is the reference's noise, and so unrelated to the scene, is `noise_error`.
    error: Numbers
    noise_error: Numbers
    truth_psnr: Number
    # Table 2 of the paper, on valid pixels: `correlation`, `autocorrelation`, `variance`; and
    # `excess`, the residual's variance over what the noise explains.
    residual: dict[str, Number]
    fractions: dict[str, Number]  # of all pixels: `valid`, and each name of kernels.flags
    verdict: Verdict
    advice: tuple[str, ...]  # sentences: what is wrong, and what to reshoot
    # The 90% interval of `truth_psnr`. Pairs of revision 1 have none.
    truth_psnr_low: Number = np.nan
    truth_psnr_high: Number = np.nan

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        check_shapes((self.alpha1.size,), self.alpha1, self.alpha2)
        check_shapes((self.alpha1.size, 2), self.noise, self.error, self.noise_error)
        check_shapes((2,), self.shift)
        if not np.isfinite(self.fractions.get("valid", np.nan)):
            raise ValueError("the share of valid pixels is missing")
        return self
