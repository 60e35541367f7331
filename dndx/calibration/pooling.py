"""From the measurements of a camera's frames to its noise at each ISO."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dndx.calibration.measurement import NoiseMeasurement
from dndx.kernels.calibration.fit import fit_curves, relative_sigma_error, unclipped
from dndx.kernels.calibration.iso import Shrunk, iso_prior, model_error, noise_at_iso
from dndx.kernels.calibration.level_sets import Curve
from dndx.kernels.compile import Array

Setting = Literal["equal pairs", "pairs", "given truths", "single frames", "dark frames"]


@dataclass(frozen=True)
class FrameMeasurement:
    """One frame, as measured in one pair or by itself."""

    frame: str  # the same in every measurement of this frame
    iso: int
    setting: Setting
    measurement: NoiseMeasurement

    @property
    def weight(self) -> float:
        curve = self.measurement.curve
        errors = curve.statistical_error**2 + len(curve) * curve.systematic_error**2
        return float(np.sum(1 / errors))


@dataclass(frozen=True)
class IsoResult:
    beta: Array  # (channel, 2)
    stderr: Array
    origin: str
    findings: dict[str, Any] = field(default_factory=dict)


def pool(measured: Sequence[FrameMeasurement], groups: Array) -> dict[int, IsoResult]:
    """The noise at each ISO that has a usable frame."""
    # A reference is in many pairs, but its noise is there only once.
    frames = {e.frame: e for e in sorted(measured, key=lambda e: e.weight)}.values()
    # Dark frames alone say nothing of shot noise.
    isos = sorted(
        {e.iso for e in frames if e.setting != "dark frames" and len(e.measurement.curve)}
    )
    by_iso = {iso: [e for e in frames if e.iso == iso] for iso in isos}
    fits = {
        iso: fit_curves([e.measurement.curve for e in seen], groups) for iso, seen in by_iso.items()
    }
    shrunk = iso_prior({iso: fit for iso, fit in fits.items() if fit})
    return {iso: _result(each, by_iso[iso], groups) for iso, each in shrunk.items()}


def interpolate(known: dict[int, IsoResult], iso: int) -> IsoResult:
    beta = noise_at_iso({k: result.beta for k, result in known.items()}, iso)
    nearest = known[min(known, key=lambda k: abs(np.log(k / iso)))]
    relative = nearest.stderr / np.maximum(nearest.beta, 1e-30)
    return IsoResult(beta, beta * np.hypot(model_error(known, iso), relative), "interpolated")


def _result(shrunk: Shrunk, seen: list[FrameMeasurement], groups: Array) -> IsoResult:
    measurements = [e.measurement for e in seen]
    steps = np.concatenate([s.steps for s in measurements])
    least = steps[:, 1].min() ** 2 / 12 if len(steps) else 0.0
    beta, stderr = shrunk.fit.usable(least), shrunk.fit.stderr
    foi = fit_curves([s.foi for s in measurements], groups)
    points = Curve.join([s.curve for s in measurements])
    # Foi's level sets also show the intensities at which texture hides the noise.
    every = Curve.join([points, *(s.foi for s in measurements)])
    sound = every.level[every.statistical_error < 0.2]
    beta1, beta2 = shrunk.fit.beta.mean(axis=0)
    is_negative = beta2 < -3 * stderr[:, 1].mean()
    plotted = _for_plots(points, beta, groups)
    findings = {
        "frames": len(seen),
        "range": [sound.min(), sound.max()] if len(sound) else None,
        "foi_beta": foi.usable(least) if foi else None,
        "phi": relative_sigma_error(beta, foi.usable(least)).mean() if foi else np.nan,
        "iso_ratio": shrunk.ratio,
        "departs_from_iso": shrunk.departs,
        "steps": _typical_steps(steps),
        "correlation": _median([s.correlation for s in measurements]),
        "row_sigma": np.sqrt(_median([s.row_variance for s in measurements])),
        "black_offset": _median([s.black_offset for s in measurements]),
        # Where the variance would reach 0: the true black is at least this far above the stated.
        "least_black_offset": -beta2 / beta1 if is_negative else 0.0,
        "points": plotted,
        "misfit": shrunk.fit.misfit,
    }
    origin: str = max(seen, key=lambda e: (e.setting != "dark frames", e.weight)).setting
    if shrunk.borrowed > 0.5:
        origin += ", beta1 from the other ISOs"
    return IsoResult(beta, stderr, origin, findings)


def _median(values: list[float]) -> float:
    known = [value for value in values if np.isfinite(value)]
    return float(np.median(known)) if known else np.nan


def _typical_steps(steps: Array) -> Array:
    octave = np.floor(np.log2(np.maximum(steps[:, 0], 2.0**-7)))
    return np.array([np.median(steps[octave == k], axis=0) for k in np.unique(octave)])


def _for_plots(points: Curve, beta: Array, groups: Array, most: int = 200) -> dict[str, Array]:
    """The best measured points, as they would be without clipping."""
    best = np.sort(np.argsort(points.total_error, kind="stable")[:most])
    points, channel = points.where(best), np.unique(groups, return_index=True)[1]
    points = Curve.join(
        [unclipped(points.where(points.group == g), beta[c]) for g, c in enumerate(channel)]
    )
    return {
        "level": points.level,
        "variance": points.variance,
        "error": points.total_error,
        "channel": channel[points.group],
    }
