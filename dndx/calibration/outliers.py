"""Frames whose noise is not their camera's: means of many frames, and scenes that disagree."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.calibration.frames import FrameMeasurement, best_of_each
from dndx.calibration.kernels.fit import NoiseFit, evenly_rounded, fit_curves
from dndx.calibration.kernels.iso import noise_at_iso
from dndx.calibration.kernels.level_sets import Estimate, channel_groups
from dndx.calibration.settings import OWN_NOISE
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_LEVELS = np.append(0, np.geomspace(2.0**-14, 1, 29))  # at which noise is compared: half stops


@dataclass(frozen=True)
class NoiseLevels:
    """The variance at a fixed set of intensities. It is NaN at those that the frames lack."""

    fit: NoiseFit
    variance: Array
    error: Array

    @classmethod
    def of(cls, frames: Sequence[FrameMeasurement], lowest: float = 0) -> "NoiseLevels | None":
        if (fit := fit_frames(frames)) is None:
            return None
        seen = np.concatenate([frame.measurement.curve.level for frame in frames]).clip(0, 1)
        variance, error = _at_levels(fit)
        # The nearest levels outside the range count too, or a flat field would have none.
        first = _LEVELS[np.searchsorted(_LEVELS, seen.min(), "right") - 1]
        last = _LEVELS[np.searchsorted(_LEVELS, seen.max())]
        covered = (max(first, lowest) <= _LEVELS) & (last >= _LEVELS)
        return cls(fit, np.where(covered, variance, np.nan), error)

    def ratio_to(self, other: "NoiseLevels", errors: float = OWN_NOISE.significance) -> float:
        """Of the variances, where they differ the most by so many `errors`; 1 if they agree."""
        larger = np.maximum(self.variance, other.variance)
        smaller = np.minimum(self.variance, other.variance)
        differs = larger - smaller > errors * np.hypot(self.error, other.error)
        differs &= (larger > OWN_NOISE.tolerated_ratio * smaller) & (smaller > 0)
        logs = np.log(self.variance[differs] / other.variance[differs])
        return float(np.exp(max(logs, key=abs, default=0)))


def fit_frames(frames: Sequence[FrameMeasurement]) -> NoiseFit | None:
    """The noise of the pixels of frames of one ISO; None if they show none."""
    if not frames:
        return None
    groups = channel_groups(frames[0].capture.colour_filter.colours)
    curves = [frame.measurement.curve for frame in best_of_each(frames)]
    fit, count = fit_curves(curves, groups), float(frames[0].capture.scale.mean())
    # Noise of under a count. Frames of floats have a scale of about 1, and no counts.
    if fit and count < 0.1 and (beta := fit.usable(count**2 / 12))[:, 1].min() < count**2 / 2:
        return fit_curves([evenly_rounded(c, beta.mean(axis=0), count) for c in curves], groups)
    return fit


def stacked_references(frames: Sequence[FrameMeasurement]) -> dict[str, float]:
    """The references that are means of several frames, by digest, each with its share of the
    variance that a single frame has."""
    own, noisy = defaultdict(list), defaultdict(list)
    for frame in frames:
        own[frame.capture.digest].append(frame)
        if frame.reference and frame.setting == "pairs":
            noisy[frame.reference.camera, frame.reference.scene].append(frame)
    shares = {}
    for scene in noisy.values():
        # The lowest ISO is nearest to the references' own.
        iso = min(frame.capture.iso for frame in scene)
        single = fit_frames([frame for frame in scene if frame.capture.iso == iso])
        references = {frame.reference for frame in scene if frame.reference}
        references |= {
            f.capture
            for f in frames
            if f.is_reference and f.capture.scene == scene[0].capture.scene
        }
        for reference in references:
            # At one ISO both frames are measured alike, shadows and all.
            measured = own[reference.digest]
            found = NoiseLevels.of(measured if reference.iso == iso else _without_shadows(measured))
            if single and found:
                share = _share(found, single, reference.iso, iso)
                limit = OWN_NOISE.mean_at_other_iso
                if reference.iso == iso:
                    limit = OWN_NOISE.mean_at_same_iso
                if share.value + 2 * share.error < limit:
                    shares[reference.digest] = max(share.value, 0)
    return shares


def disagreeing_scenes(
    levels: Mapping[str, NoiseLevels],
) -> dict[str, tuple[NoiseLevels, str, float]]:
    """Of the `scene_levels` of one ISO, the scenes that must go for the rest to agree.

    Each comes with its own noise, a scene that it contradicts, and the ratio of their variances.
    """
    scenes = list(levels)
    logs = np.log([[a.ratio_to(b) for b in levels.values()] for a in levels.values()])
    removed = {}
    while logs.any():
        # Of two alike the noisier goes, as it is some setting that adds noise.
        worst = max(range(len(scenes)), key=lambda i: (np.count_nonzero(logs[i]), logs[i].sum()))
        other = np.abs(logs[worst]).argmax()
        removed[scenes[worst]] = (
            levels[scenes[worst]],
            scenes[other],
            float(np.exp(logs[worst, other])),
        )
        logs[worst] = logs[:, worst] = 0
    return removed


def textured_scenes(levels: Mapping[str, NoiseLevels]) -> set[str]:
    """Of the `scene_levels` of one ISO, those that seem noisier than another, if not clearly so.

    Texture only ever adds, so the quieter scenes are nearer to the camera's noise.
    """
    found = {
        scene
        for scene, own in levels.items()
        if any(own.ratio_to(other, OWN_NOISE.suspected) > 1 for other in levels.values())
    }
    return found if len(found) < len(levels) else set()


def scene_levels(frames: Sequence[FrameMeasurement]) -> dict[str, NoiseLevels]:
    """Empty if there is nothing to compare."""
    by_scene = defaultdict(list)
    for frame in frames:
        if not frame.dark:
            by_scene[frame.capture.scene].append(frame)
    if len(by_scene) < 2:
        return {}
    lowest = 0.0
    if all(frame.is_reference for own in by_scene.values() for frame in own):
        lowest = OWN_NOISE.reference_shadows
        by_scene.update({scene: _without_shadows(own) for scene, own in by_scene.items()})
    return {
        s: found for s, own in sorted(by_scene.items()) if (found := NoiseLevels.of(own, lowest))
    }


def _without_shadows(references: Sequence[FrameMeasurement]) -> list[FrameMeasurement]:
    """An offset lifts black areas to a level whose shot noise they lack. A large one would pull
    the line down at every intensity, and the reference would pass for nearly free of noise."""
    kept = []
    for frame in references:
        curve = frame.measurement.curve
        is_bright = curve.level > OWN_NOISE.reference_shadows
        if is_bright.sum() < OWN_NOISE.fewest_points:
            is_bright = curve.level > OWN_NOISE.above_darkest * curve.level.min(initial=np.inf)
        if is_bright.sum() >= 2:
            frame = replace(
                frame, measurement=replace(frame.measurement, curve=curve.where(is_bright))
            )
        kept.append(frame)
    return kept


def _at_levels(fit: NoiseFit) -> tuple[Array, Array]:
    """The variance and its standard error, as a mean over the channels."""
    design = np.stack([_LEVELS, np.ones_like(_LEVELS)])
    squared_error = np.sum(design * (fit.covariance.mean(axis=0) @ design), axis=0)
    return noise_variance(_LEVELS, *fit.beta.mean(axis=0)), np.sqrt(np.abs(squared_error))


def _share(reference: NoiseLevels, single: NoiseFit, iso: int, single_iso: int) -> Estimate:
    """At the intensity where it is measured best. Between ISOs only shot noise can be compared."""
    beta = noise_at_iso({single_iso: single.usable()}, iso).mean(axis=0)
    if iso != single_iso:
        beta[1] = 0
    expected = np.maximum(noise_variance(_LEVELS, *beta), 1e-30)
    variance, error = _at_levels(single)
    share = reference.variance / expected
    # As the share is tested against about a half, so the single frame's error counts half.
    errors = np.hypot(reference.error / expected, error / np.abs(variance) / 2)
    best = np.argmin(np.where(np.isnan(share), np.inf, errors))
    return Estimate(share[best], errors[best])
