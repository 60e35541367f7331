"""How good a ground truth is, in figures and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dndx.graphs.blocks import Blocks
from dndx.graphs.reductions import MAX_SHIFT
from dndx.graphs.tasks import total
from dndx.kernels.metrics import decibels
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.blocks import BlockSums
from dndx.truth.kernels.resampling.kriging import SiteClasses
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.kernels.residual.truth_error import TruthError, estimate_error
from dndx.truth.methods import FitResult, NoiseModel, Prediction
from dndx.truth.records import PairParameters
from dndx.truth.summary import Finding, TruthSummary, Verdict

_WORST_FIRST: tuple[Verdict, ...] = ("poor", "fair", "good")


@dataclass(frozen=True)
class VerdictSettings:
    """Two values are the limits for "fair" and for "poor"."""

    # Tuned on tests/truth/test_own_error.py:
    too_little_noise: float = -0.25  # the residual's excess over the calibrated variance
    # Set by hand, on no recorded data:
    lead: tuple[float, float] = (8.0, 3.0)  # dB over the noisy frame; a denoiser gains about 8
    clipped: tuple[float, float] = (0.15, 0.6)  # shares of the frame
    moved: tuple[float, float] = (0.25, 0.5)
    misfit: tuple[float, float] = (0.3, 1.0)  # sensor pixels left after alignment
    all_moved: float = 0.8  # another scene differs over this share of the frame,
    same_scene: float = 0.5  # or explains less than this of its variance
    odd_gain: float = 1.4  # half a stop from the gain that the camera's settings give
    wide_interval: float = 4.0  # dB; beyond it the estimate is not good to 2 dB


DEFAULT = VerdictSettings()


def summarise(
    model: NoiseModel,
    predictions: Sequence[Prediction],
    blocks: Blocks,
    causes: Sequence[Finding],
    references: int,
    nominal_gain: float | None,
    parameters: PairParameters,
    *,
    settings: VerdictSettings = DEFAULT,
) -> TruthSummary:
    """Of a truth for which `references` were given. `causes` were diagnosed on the first one."""
    sums: BlockSums = total(blocks.in_order())
    fits, residual = [prediction.fit for prediction in predictions], sums.residual
    first, level, fractions = fits[0], np.maximum(residual.level, 0), residual.fractions()
    noise_error = _noise_error(fits, sums)
    error = noise_error + np.mean([fit.absorbed_noise for fit in fits]) * model.noise
    causes = causes if 0 in first.references else []
    truth_psnr, interval = np.nan, (np.nan, np.nan)
    findings = _faults(first, residual, causes, settings)
    if fractions["valid"] and np.isfinite(error).all():
        cells, kinds = np.concatenate(sums.cells, axis=2), SiteClasses(model.cfa).kinds
        measured = estimate_error(cells, model.noise, error, kinds)
        error[:, 1] += measured.lost_detail + measured.other
        truth_psnr = _psnr(measured.total)
        interval = _psnr(measured.interval[1]), _psnr(measured.interval[0])
        if not _is_poor(findings):
            noise, known = (noise_variance(level, *b.T).mean() for b in (model.noise, noise_error))
            findings += _accuracy(measured, noise, known, settings)
    if _is_poor(causes):
        nominal_gain = None
    findings += _notes(fits, references, nominal_gain, settings.odd_gain)
    findings += parameters.findings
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
    return float(decibels(variance + 1e-15))


def _grade(value: float, fair: float, poor: float) -> Verdict | None:
    if value > poor:
        return "poor"
    return "fair" if value > fair else None


def _faults(
    fit: FitResult, residual: ResidualSums, causes: Sequence[Finding], settings: VerdictSettings
) -> list[Finding]:
    """A known cause is masked as motion or clipping, whose verdict stands but not its advice."""
    findings, share = list(causes), residual.fractions()["clipped"]
    grade = _grade(share, *settings.clipped)
    if grade and not _is_poor(causes):
        advice = "Reshoot with an exposure that keeps highlights and shadows in range."
        findings.append((grade, f"The reference is clipped on {share:.0%} of the frame. {advice}"))
    for verdict, advice in _changes(fit, residual, settings):
        findings.append((verdict, "" if causes and not fit.is_black else advice))
    return findings


def _is_poor(findings: Sequence[Finding]) -> bool:
    return any(verdict == "poor" for verdict, _ in findings)


def _changes(
    fit: FitResult, residual: ResidualSums, settings: VerdictSettings
) -> Iterator[Finding]:
    shares = residual.fractions()
    if fit.is_black:
        yield "poor", "The reference is too dark to tell the scene. Reshoot it with more light."
        return
    if shares["moved"] > settings.all_moved or residual.explained() < settings.same_scene:
        yield (
            "poor",
            f"The frames are not the same scene, or the camera moved by more than {MAX_SHIFT} "
            "pixels. Check the pairing, or reshoot on a tripod.",
        )
        return
    if grade := _grade(shares["moved"], *settings.moved):
        yield (
            grade,
            f"There is too much motion: {shares['moved']:.0%} of the picture changed, or lies "
            "in the reference's flare. Reshoot a still scene, with the frames in quick succession.",
        )
    if grade := _grade(fit.motion.misfit, *settings.misfit):
        yield (
            grade,
            f"There is too much motion of the camera: {fit.motion.misfit:.1f} pixels remain "
            "after alignment. Reshoot on a tripod, with a remote release.",
        )


def _accuracy(
    error: TruthError, noise: float, known: float, settings: VerdictSettings
) -> Iterator[Finding]:
    """`noise` is the noisy frame's variance, and `known` that of the references in the truth."""
    lead, least, most = (_psnr(v) - _psnr(noise) for v in (error.total, *error.interval[::-1]))
    fair, poor = settings.lead
    # Where an error could be the calibration's, the estimate lies at one end of its interval.
    may_be_less = least < fair and lead - least > settings.wide_interval / 2
    if lead < fair:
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
        yield "poor" if lead < poor else "fair", advice
    elif may_be_less or most - least > settings.wide_interval:
        yield (
            "fair" if may_be_less else "good",
            "The noisy frame is too noisy to measure the truth's accuracy closely. The truth's "
            f"PSNR is known only to be at least {_psnr(error.interval[1]):.1f} dB.",
        )
    if error.excess < settings.too_little_noise:
        yield (
            "fair",
            "The noisy frame has much less noise than its calibration says, so denoisers would be "
            "told too much. Calibrate on a chart, and check that the camera applies no noise "
            "reduction.",
        )


def _notes(
    fits: Sequence[FitResult], references: int, nominal_gain: float | None, odd_gain: float
) -> Iterator[Finding]:
    """What the user should know, though the truth is none the worse for it."""
    used = {j for fit in fits for j in fit.references}
    if unused := [str(j + 1) for j in range(references) if j not in used]:
        yield (
            "good",
            f"Of the {references} references, number {' and '.join(unused)} differed from the "
            "noisy frame over much of the scene, and had no part in the truth.",
        )
    gain = float(np.median(fits[0].alpha1))
    if nominal_gain and not 1 / odd_gain < gain / nominal_gain < odd_gain:
        yield (
            "good",
            f"The gain is {gain:.3g} where ISO, time and aperture give {nominal_gain:.3g}. The "
            "fitted gain was used. A neutral-density filter, a digital gain, a gamma curve, wrong "
            "settings or a change of light would explain it.",
        )
