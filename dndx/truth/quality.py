"""How good a ground truth is, in figures and in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from dndx.graphs.reductions import MAX_SHIFT
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.blocks import BlockSums
from dndx.truth.kernels.resampling.kriging import SiteClasses
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.kernels.residual.truth_error import TruthError, estimate_error
from dndx.truth.methods import FitResult, NoiseModel, Prediction
from dndx.truth.summary import TruthSummary, Verdict

# A sentence, and the best verdict that goes with it.
Finding = tuple[Verdict, str]

_WORST_FIRST: tuple[Verdict, ...] = ("poor", "fair", "good")
# Limits for "fair" and for "poor". A denoiser gains about 8 dB, which the truth should beat.
_LEAD = (8.0, 3.0)  # dB over the noisy frame
_CLIPPED, _MOVED = (0.15, 0.6), (0.25, 0.5)  # shares of the frame
_MISFIT = (0.3, 1.0)  # sensor pixels left after alignment
# Another scene differs over this share of the frame, or explains less than this of its variance.
_ALL_MOVED, _SAME_SCENE = 0.8, 0.5
_ODD_GAIN = 1.4  # half a stop from the settings' gain
_TOO_LITTLE_NOISE = -0.25  # of the calibrated variance
_WIDE_INTERVAL = 4.0  # dB; beyond it the estimate is not good to 2 dB


def summarise(
    model: NoiseModel,
    predictions: Sequence[Prediction],
    sums: BlockSums,
    causes: Sequence[Finding],
    references: int,
    nominal_gain: float | None,
) -> TruthSummary:
    """Of a truth for which `references` were given. `causes` were diagnosed on the first one."""
    fits, residual = [prediction.fit for prediction in predictions], sums.residual
    first, level, fractions = fits[0], np.maximum(residual.level, 0), residual.fractions()
    noise_error = _noise_error(fits, sums)
    error = noise_error + np.mean([fit.leak for fit in fits]) * model.noise
    causes = causes if 0 in first.references else []
    truth_psnr, interval, findings = np.nan, (np.nan, np.nan), _faults(first, residual, causes)
    if fractions["valid"] and np.isfinite(error).all():
        cells, kinds = np.concatenate(sums.cells, axis=2), SiteClasses(model.cfa).kinds
        measured = estimate_error(cells, model.noise, error, kinds)
        error[:, 1] += measured.lost_detail + measured.other
        truth_psnr = _psnr(measured.total)
        interval = _psnr(measured.interval[1]), _psnr(measured.interval[0])
        if not any(verdict == "poor" for verdict, _ in findings):
            noise, known = (noise_variance(level, *b.T).mean() for b in (model.noise, noise_error))
            findings += _accuracy(measured, noise, known)
    is_ruined = any(verdict == "poor" for verdict, _ in causes)
    findings += _remarks(fits, references, None if is_ruined else nominal_gain)
    return TruthSummary(
        alpha1=first.alpha1,
        alpha2=first.alpha2,
        shift=first.motion.shift,
        rotation=first.motion.rotation,
        noise=model.noise,
        error=error,
        noise_error=noise_error,
        truth_psnr=truth_psnr,
        truth_psnr_low=interval[0],
        truth_psnr_high=interval[1],
        residual=residual.statistics(),
        fractions=fractions,
        verdict=min((v for v, _ in findings), key=_WORST_FIRST.index, default="good"),
        advice=tuple(advice for _, advice in findings if advice),
    )


def _noise_error(fits: Sequence[FitResult], sums: BlockSums) -> Array:
    """β of the references' noise in the truth. It is higher where some of them were left out."""
    counts = np.array([len(fit.references) for fit in fits])
    everywhere = np.tensordot((counts / counts.sum()) ** 2, [fit.noise_error for fit in fits], 1)
    fewer = counts.sum() * sums.inverse_weights / max(sums.residual.flags[0], 1)
    return np.asarray(everywhere * max(fewer, 1))


def _psnr(variance: float) -> float:
    return float(-10 * np.log10(variance + 1e-15))


def _faults(fit: FitResult, residual: ResidualSums, causes: Sequence[Finding]) -> list[Finding]:
    """A known cause is masked as motion or clipping, whose verdict stands but not its advice."""
    clipping, changes = list(_clipping(residual)), list(_changes(fit, residual))
    if causes and not fit.is_black:
        changes = [(verdict, "") for verdict, _ in changes]
    if any(verdict == "poor" for verdict, _ in causes):
        clipping = []
    return [*causes, *clipping, *changes]


def _clipping(residual: ResidualSums) -> Iterator[Finding]:
    share = residual.fractions()["clipped"]
    if share > _CLIPPED[0]:
        yield (
            "poor" if share > _CLIPPED[1] else "fair",
            f"The reference is clipped on {share:.0%} of the frame. Reshoot with an exposure that "
            "keeps highlights and shadows in range.",
        )


def _changes(fit: FitResult, residual: ResidualSums) -> Iterator[Finding]:
    shares = residual.fractions()
    if fit.is_black:
        yield "poor", "The reference is too dark to tell the scene. Reshoot it with more light."
        return
    if shares["moved"] > _ALL_MOVED or residual.explained() < _SAME_SCENE:
        yield (
            "poor",
            f"The frames are not the same scene, or the camera moved by more than {MAX_SHIFT} "
            "pixels. Check the pairing, or reshoot on a tripod.",
        )
        return
    if shares["moved"] > _MOVED[0]:
        yield (
            "poor" if shares["moved"] > _MOVED[1] else "fair",
            f"There is too much motion: {shares['moved']:.0%} of the picture changed, or lies "
            "in the reference's flare. Reshoot a still scene, with the frames in quick succession.",
        )
    if fit.motion.misfit > _MISFIT[0]:
        yield (
            "poor" if fit.motion.misfit > _MISFIT[1] else "fair",
            f"There is too much motion of the camera: {fit.motion.misfit:.1f} pixels remain "
            "after alignment. Reshoot on a tripod, with a remote release.",
        )


def _accuracy(error: TruthError, noise: float, known: float) -> Iterator[Finding]:
    """`noise` is the noisy frame's variance, and `known` that of the references in the truth."""
    lead, least, most = (_psnr(v) - _psnr(noise) for v in (error.total, *error.interval[::-1]))
    if lead < _LEAD[0]:
        remedies = {
            "The references are too dark or too few for this frame: give them more light, or "
            "shoot more of them.": known,
            "Fine detail was lost in alignment: shoot several references, or the noisy frame at "
            "a higher ISO.": error.lost_detail.mean(),
            "The frames differ by more than the calibrated noise, for no reason that the "
            "residual shows: check the calibration, and that both frames are linear.": (
                error.other.mean()
            ),
        }
        margin = f"only {lead:.1f} dB" if lead >= 0.05 else "no"
        remedy = max(remedies, key=remedies.__getitem__)
        advice = f"The truth is {margin} better than the noisy frame. {remedy}"
        yield "poor" if lead < _LEAD[1] else "fair", advice
    elif most - least > _WIDE_INTERVAL:
        yield (
            "fair" if least < _LEAD[1] else "good",
            "The noisy frame is too noisy to measure the truth's accuracy closely. The truth's "
            f"PSNR is known only to be at least {_psnr(error.interval[1]):.1f} dB.",
        )
    if error.excess < _TOO_LITTLE_NOISE:
        yield (
            "fair",
            "The noisy frame has much less noise than its calibration says, so denoisers would be "
            "told too much. Calibrate on a chart, and check that the camera applies no noise "
            "reduction.",
        )


def _remarks(
    fits: Sequence[FitResult], references: int, nominal_gain: float | None
) -> Iterator[Finding]:
    """What the user should know, though the truth is none the worse for it."""
    used = {j for fit in fits for j in fit.references}
    if strays := [str(j + 1) for j in range(references) if j not in used]:
        yield (
            "good",
            f"Of the {references} references, number {' and '.join(strays)} differed from the "
            "noisy frame over much of the scene, and had no part in the truth.",
        )
    gain = float(np.median(fits[0].alpha1))
    if nominal_gain and not 1 / _ODD_GAIN < gain / nominal_gain < _ODD_GAIN:
        yield (
            "good",
            f"The gain is {gain:.3g} where ISO, time and aperture give {nominal_gain:.3g}. The "
            "fitted gain was used. A neutral-density filter, a digital gain, a gamma curve, wrong "
            "settings or a change of light would explain it.",
        )
