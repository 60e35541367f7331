"""How good a ground truth is, in figures and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from dndx.graphs.blocks import Blocks
from dndx.graphs.reductions import MAX_SHIFT
from dndx.graphs.tasks import total
from dndx.kernels.metrics import decibels
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.blocks import BlockSums
from dndx.truth.kernels.resampling.kriging import SiteClasses
from dndx.truth.kernels.residual.fixed_pattern import estimate_pattern
from dndx.truth.kernels.residual.model_check import ModelCheck, check_model
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.kernels.residual.truth_error import COUNT, KNOWN, LEVEL, estimate_error
from dndx.truth.methods import FitResult, NoiseModel, Prediction
from dndx.truth.records import PairParameters
from dndx.truth.shared_error import shared_errors
from dndx.truth.summary import Finding, TruthSummary, Verdict

_WORST_FIRST: tuple[Verdict, ...] = ("poor", "fair", "good")


@dataclass(frozen=True)
class VerdictSettings:
    """Two values are the limits for "fair" and for "poor"."""

    # Set by hand, on no recorded data:
    lead: tuple[float, float] = (8.0, 3.0)  # dB over the noisy frame; a denoiser gains about 8
    clipped: tuple[float, float] = (0.15, 0.6)  # shares of the frame
    moved: tuple[float, float] = (0.25, 0.5)
    misfit: tuple[float, float] = (0.3, 1.0)  # sensor pixels left after alignment
    all_moved: float = 0.8  # another scene differs over this share of the frame,
    same_scene: float = 0.5  # or explains less than this of its variance
    odd_gain: float = 1.4  # half a stop from the gain that the camera's settings give
    uncertain: float = 3.0  # dB by which the lower bound lies below `truth_psnr`
    very_uncertain: float = 6.0  # from which that is said though the user can do nothing about it
    coarse: float = 0.2  # of the truth's error, from the rounding of the references
    # The noisy frame against the model, beyond chance. Tuned on benchmarks/sweep.py:
    brightness: float = 0.04  # by which its mean departs from the truth's at some intensity
    sigma: float = 1.2  # the factor by which its σ departs there
    unevenness: float = 1.25  # the factor between the departures of σ at two places
    clipping: float = 0.25  # by which its share of clipped pixels departs at some intensity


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
    first = fits[0]
    causes = causes if 0 in first.references else []
    is_given = parameters.method == "given"
    findings = _faults(first, residual, causes, is_given, settings)
    cells = np.concatenate(sums.cells, axis=2)
    noise_error, cells[KNOWN] = _noise_error(fits, cells, model.noise)
    error, psnrs = np.full_like(noise_error, np.nan), (np.nan, np.nan, np.nan)
    if cells[COUNT].any():
        check = _Check(model, fits, sums, cells, noise_error, parameters)
        noise_error, error = noise_error + check.measured.unstated_noise, check.error
        psnrs = _psnr(check.total), _psnr(check.most), _psnr(check.measured.interval[0])
        if not _is_poor(findings):
            findings += check.accuracy(settings)
        if first.staircase > settings.coarse * check.total:
            advice = "The counts are too coarse for so little noise, so the truth shows steps."
            findings.append(("good", f"{advice} Use more bits, more light or a higher gain."))
        if not _is_poor(findings):
            findings += _departures(check.model, settings)
    elif not _is_poor(findings):
        advice = "Next to no pixel is valid, so the truth cannot be judged. Look at its mask."
        findings.append(("poor", advice))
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
        truth_psnr=psnrs[0],
        truth_psnr_low=psnrs[1],
        truth_psnr_high=psnrs[2],
        residual=residual.statistics(),
        fractions=residual.fractions(),
        verdict=min((v for v, _ in findings), key=_WORST_FIRST.index, default="good"),
        advice=tuple(advice for _, advice in findings if advice),
    )


def _noise_error(fits: Sequence[FitResult], cells: Array, noise: Array) -> tuple[Array, Array]:
    """β of the references' noise in the truth, and the cells' `KNOWN` beside that.

    It is higher where some of them were left out, as in the highlights of a bracket.
    """
    counts = np.array([fit.weight or len(fit.references) for fit in fits])
    everywhere = np.tensordot((counts / counts.sum()) ** 2, [fit.noise_error for fit in fits], 1)
    fewer = np.maximum(counts.sum() * cells[KNOWN], cells[COUNT])
    variance = noise_variance(cells[LEVEL] / np.maximum(cells[COUNT], 1), *noise.T[..., None])
    overall = (variance * fewer).sum(axis=1) / ((variance * cells[COUNT]).sum(axis=1) + 1e-30)
    overall = np.maximum(overall, 1)[:, None]
    return everywhere * overall, fewer / overall


def _psnr(variance: float) -> float:
    return float(decibels(variance + 1e-15))


def _grade(value: float, fair: float, poor: float) -> Verdict | None:
    if value > poor:
        return "poor"
    return "fair" if value > fair else None


def _faults(
    fit: FitResult,
    residual: ResidualSums,
    causes: Sequence[Finding],
    is_given: bool,
    settings: VerdictSettings,
) -> list[Finding]:
    """A known cause is masked as motion or clipping, whose verdict stands but not its advice."""
    findings, share = list(causes), residual.fractions()["clipped"]
    if is_given:  # nothing is masked in it, so all that is wrong shows as its error
        return findings
    is_explained = len(causes) > fit.motion.is_ambiguous  # a repeating scene masks nothing
    if grade := _grade(share, *settings.clipped):
        remedy = "Reshoot with an exposure that keeps highlights and shadows in range."
        advice = f"The reference is clipped on {share:.0%} of the frame. {remedy}"
        findings.append((grade, "" if is_explained else advice))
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


class _Check:
    """The truth against the noisy frame, with all that is left as its error. All are variances."""

    def __init__(
        self,
        model: NoiseModel,
        fits: Sequence[FitResult],
        sums: BlockSums,
        cells: Array,
        noise_error: Array,
        parameters: PairParameters,
    ) -> None:
        level = np.maximum(sums.residual.level, 0)
        known = np.nan_to_num(noise_error)  # that of a given truth is measured
        known += np.mean([fit.absorbed_noise for fit in fits]) * model.noise
        self.measured = estimate_error(cells, model.noise, known, SiteClasses(model.cfa).kinds)
        known += self.measured.unstated_noise
        self.model = check_model(cells, np.concatenate(sums.zones), model.noise, known, model.clip)
        self._noise = noise_variance(level, *model.noise.T).mean()
        self._known = noise_variance(level, *known.T).mean()
        pattern = estimate_pattern(np.hstack(sums.patterns))
        self._shared = list(shared_errors(fits[0], pattern, self.measured.fainter, parameters))
        self._is_given = parameters.method == "given"
        expected = sum(each.expected for each in self._shared)
        self.total = self.measured.total + expected
        self._most_measured = self.measured.interval[1] + self.model.debias_error
        self.most = self._most_measured + sum(each.most for each in self._shared)
        self.error = known.copy()
        self.error[:, 1] += self.measured.lost_detail + self.measured.other + expected

    def accuracy(self, settings: VerdictSettings) -> Iterator[Finding]:
        lead, least = (_psnr(error) - _psnr(self._noise) for error in (self.total, self.most))
        fair, poor = settings.lead
        if lead < fair:
            margin = f"only {lead:.1f} dB" if lead >= 0.05 else "no"
            advice = f"The truth is {margin} better than the noisy frame. {self._remedy()}"
            yield "poor" if lead < poor else "fair", advice
        elif lead - least > settings.uncertain:
            verdict: Verdict = "fair" if least < fair else "good"
            bound = f"The truth's PSNR is known only to be at least {_psnr(self.most):.1f} dB."
            shared = max(self._shared, key=attrgetter("most"))
            if shared.most > self._most_measured - self.measured.total:
                yield verdict, f"{shared.advice} {bound}"
            elif verdict == "fair" or lead - least > settings.very_uncertain:
                cause = "The noisy frame is too noisy to measure the truth's accuracy closely."
                yield verdict, f"{cause} {bound}"

    def _remedy(self) -> str:
        """For the largest part of the error."""
        if self._is_given and self.measured.total > self.total / 2:
            return "Check that it belongs to this frame, and lies on its grid and its scale."
        remedies = {
            "The references are too dark or too few for this frame: give them more light, or "
            "shoot more of them.": self._known,
            "Fine detail was lost in alignment: shoot several references, or the noisy frame at "
            "a higher ISO.": self.measured.lost_detail.mean(),
            "The frames differ by more than the calibrated noise, for no reason that the "
            "residual shows: check the calibration, and that both frames are linear.": (
                self.measured.other.mean()
            ),
            **{each.advice: each.expected for each in self._shared},
        }
        return max(remedies, key=remedies.__getitem__)


def _departures(model: ModelCheck, settings: VerdictSettings) -> Iterator[Finding]:
    """Of the noisy frame from what the truth and the calibration predict."""
    if abs(model.brightness - 1) > settings.brightness:
        side = "brighter" if model.brightness > 1 else "darker"
        yield (
            "fair",
            f"At some intensities the truth is {abs(model.brightness - 1):.0%} {side} than the "
            "noisy frame. Check the black and white levels, and that both frames are linear.",
        )
    if model.unevenness > settings.unevenness:
        yield (
            "fair",
            f"Beside its calibration, the noise is {model.unevenness:.1f} times as strong in one "
            "part of the frame as in another, so denoisers would be told the wrong noise. If the "
            "camera corrects lens shading in its raw data, switch that off.",
        )
    elif not 1 / settings.sigma < model.sigma < settings.sigma:
        yield (
            "fair",
            f"At some intensities the noise is {model.sigma:.2g} times as strong as its "
            "calibration says, so denoisers would be told the wrong noise. Calibrate on a chart "
            "and with dark frames, and check that the camera applies no noise reduction.",
        )
    if abs(model.clipping) > settings.clipping:
        amount = "more" if model.clipping > 0 else "fewer"
        yield (
            "fair",
            f"Far {amount} pixels are clipped than the noise explains, so the truth is uncertain "
            "near black or white. Check the black and white levels, and add dark frames.",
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
