"""How good a ground truth is, in figures and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from dndx.graphs.reductions import MAX_SHIFT
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import BLACK, FitResult, NoiseModel, Prediction

Verdict = Literal["good", "fair", "poor"]

# Decibels by which the truth should beat the noisy frame. Denoisers gain about 8.
_FAIR_LEAD, _POOR_LEAD = 8.0, 3.0
# Share of the variance of the noisy frame's picture that a reference of the same scene explains.
_SAME_SCENE = 0.5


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
            residual={name: _number(value) for name, value in record["residual"].items()},
            fractions=record["fractions"],
            verdict=record["verdict"],
            advice=tuple(record["advice"]),
        )


def _number(value: float | None) -> float:
    return np.nan if value is None else value


def summarise(
    model: NoiseModel, predictions: Sequence[Prediction], sums: ResidualSums, nominal: float | None
) -> TruthSummary:
    found = [prediction.fit for prediction in predictions]
    first, level = found[0], np.maximum(sums.level, 0)
    noise_error = sum(f.noise_error for f in found) / np.array(len(found) ** 2)
    error = noise_error + np.mean([f.leak for f in found]) * model.noise
    error[:, 1] += sums.lost_detail()
    fractions = sums.fractions()
    truth_psnr = _psnr(error, level) if fractions["valid"] else np.nan
    lead = truth_psnr - _psnr(model.noise, level)
    is_lost_detail = sums.lost_detail().sum() > noise_variance(level, *noise_error.T).sum()
    faults = list(_faults(first, sums, nominal))
    if not any(verdict == "poor" for verdict, _ in faults):
        faults += _accuracy_faults(lead, bool(is_lost_detail))
    verdicts = {verdict for verdict, _ in faults}
    return TruthSummary(
        alpha1=first.alpha1,
        alpha2=first.alpha2,
        shift=first.motion.shift,
        rotation=first.motion.rotation,
        noise=model.noise,
        error=error,
        noise_error=noise_error,
        truth_psnr=truth_psnr,
        residual=sums.statistics(),
        fractions=fractions,
        verdict="poor" if "poor" in verdicts else "fair" if verdicts else "good",
        advice=tuple(advice for _, advice in faults),
    )


def _psnr(beta: Array, level: Array) -> float:
    return float(-10 * np.log10(np.mean(noise_variance(level, *beta.T)) + 1e-15))


def _faults(
    found: FitResult, sums: ResidualSums, nominal: float | None
) -> Iterator[tuple[Verdict, str]]:
    shares, gain = sums.fractions(), float(np.median(found.alpha1))
    ratio = gain / nominal if nominal else 1.0
    if shares["clipped"] > 0.15:
        yield (
            "poor" if shares["clipped"] > 0.6 else "fair",
            f"The reference is clipped on {shares['clipped']:.0%} of the frame. Reshoot with an "
            "exposure that keeps highlights and shadows in range.",
        )
    if ratio > 8 or found.levels.max() < 3 * BLACK:
        yield "poor", "The reference is too dark to tell the scene. Reshoot it with more light."
        return
    if shares["moved"] > 0.8 or sums.explained() < _SAME_SCENE or ratio < 1 / 8:
        yield (
            "poor",
            f"The frames are not the same scene, or the camera moved by more than {MAX_SHIFT} "
            "pixels. Check the pairing, or reshoot on a tripod.",
        )
        return
    if shares["moved"] > 0.25:
        yield (
            "poor" if shares["moved"] > 0.5 else "fair",
            f"There is too much motion: {shares['moved']:.0%} of the picture changed, or lies "
            "in the reference's flare. Reshoot a still scene, with the frames in quick succession.",
        )
    if found.motion.misfit > 0.3:
        yield (
            "poor" if found.motion.misfit > 1 else "fair",
            f"There is too much motion of the camera: {found.motion.misfit:.1f} pixels remain "
            "after alignment. Reshoot on a tripod, with a remote release.",
        )
    if not 1 / 1.4 < ratio < 1.4:
        yield (
            "fair",
            f"The gain is {gain:.3g} where ISO, time and aperture give {nominal:.3g}. The fitted "
            "gain was used. Check for a digital gain, wrong settings or a change of light.",
        )


def _accuracy_faults(lead: float, is_lost_detail: bool) -> list[tuple[Verdict, str]]:
    if not lead < _FAIR_LEAD:
        return []
    remedy = (
        "Fine detail was lost in alignment: reshoot on a tripod, or at a higher ISO."
        if is_lost_detail
        else "The reference is too dark for this frame: give it more light, shoot several, or "
        "give the noisy frame less."
    )
    margin = f"only {lead:.1f} dB" if lead >= 0.05 else "no"
    advice = f"The truth is {margin} better than the noisy frame. {remedy}"
    return [("poor" if lead < _POOR_LEAD else "fair", advice)]
