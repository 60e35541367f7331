"""From the measurements of a camera's frames to its noise at each ISO."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dndx.calibration.frames import FrameMeasurement, best_of_each, nearest_darks, unshared_pattern
from dndx.calibration.kernels.fit import fit_curves, relative_sigma_error, unclipped
from dndx.calibration.kernels.iso import Shrunk, error_at_iso, iso_prior, near, noise_at_iso
from dndx.calibration.kernels.level_sets import (
    UNKNOWN,
    Curve,
    Estimate,
    channel_groups,
    weighted_mean,
)
from dndx.calibration.kernels.read_noise import GAUSSIAN, tukey_lambda
from dndx.calibration.outliers import (
    disagreeing_scenes,
    fit_frames,
    scene_levels,
    stacked_references,
    textured_scenes,
)
from dndx.calibration.records import IsoFindings, Points
from dndx.calibration.settings import NONLINEARITY, READ
from dndx.capture import Capture
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_TYPICAL = np.array([2e-5, 1e-8])  # β of a large sensor at ISO 100
_POINTS_PER_STOP, _DARKEST_POINT = 4, 2.0**-17


@dataclass(frozen=True)
class IsoResult:
    beta: Array  # (channel, 2)
    stderr: Array
    origin: str
    findings: IsoFindings = field(default_factory=IsoFindings)


@dataclass(frozen=True)
class OwnNoise:
    """The noise of a frame that differs from its camera's."""

    capture: Capture
    beta: Array
    ratio: float  # of its variance to the others'
    other_scene: str | None = None  # one that it contradicts; None for a mean of several frames


def pool(
    frames: Sequence[FrameMeasurement], isos: Collection[int], channels: int
) -> tuple[dict[int, IsoResult], list[OwnNoise]]:
    """The noise at each of `isos`, and the frames that were left out of it."""
    stacked = stacked_references(frames)
    by_iso: dict[int, list[FrameMeasurement]] = defaultdict(list)
    for frame in _without_fixed_pattern(frames):
        if frame.capture.digest not in stacked:
            by_iso[frame.capture.iso].append(frame)
    apart = {}
    for iso, seen in by_iso.items():
        levels = scene_levels(seen)
        apart[iso] = disagreeing_scenes(levels)
        agreeing = [f for f in seen if f.dark or f.capture.scene not in apart[iso]]
        textured = textured_scenes(scene_levels(agreeing) if apart[iso] else levels)
        by_iso[iso] = [f for f in agreeing if f.dark or f.capture.scene not in textured]
    kept = [frame for seen in by_iso.values() for frame in seen]
    stripes = {name: _stripe_variances(kept, name, stacked) for name in ("rows", "columns")}

    def stripes_at(iso: int) -> dict[str, Estimate]:
        return {name: found.get(iso, UNKNOWN) for name, found in stripes.items()}

    # Dark frames alone say nothing of shot noise.
    exposed = {
        iso
        for iso, seen in by_iso.items()
        if any(len(f.measurement.curve) and not f.dark for f in seen)
    }
    shrunk = iso_prior({iso: fit for iso in sorted(exposed) if (fit := fit_frames(by_iso[iso]))})
    known = {iso: _result(each, by_iso[iso], stripes_at(iso)) for iso, each in shrunk.items()}
    for iso in sorted(by_iso.keys() - exposed):
        if darks := [f for f in by_iso[iso] if f.dark and len(f.measurement.curve)]:
            others = {k: known[k] for k in shrunk}
            known[iso] = _with_darks(_predict(others, iso, channels), darks, stripes_at(iso))
    measured = known if shrunk else {}
    results = {iso: known.get(iso) or _predict(measured, iso, channels) for iso in isos}
    own = []
    for capture in dict.fromkeys(frame.capture for frame in frames if not frame.dark):
        camera = results[capture.iso].beta
        if capture.digest in stacked:
            own.append(OwnNoise(capture, camera * stacked[capture.digest], stacked[capture.digest]))
        elif found := apart[capture.iso].get(capture.scene):
            its, other_scene, ratio = found
            own.append(OwnNoise(capture, near(its.fit, camera).usable(), ratio, other_scene))
    return results, own


def _without_fixed_pattern(frames: Sequence[FrameMeasurement]) -> list[FrameMeasurement]:
    """Where dark frames show a pattern of single pixels, it is no longer taken for noise."""
    darks = {frame.capture: frame.dark for frame in frames if frame.dark}

    def corrected(frame: FrameMeasurement) -> FrameMeasurement:
        own = {capture: dark for capture, dark in darks.items() if capture.iso == frame.capture.iso}
        if not own or frame.dark or frame.is_reference or frame.setting == "equal pairs":
            return frame
        ((dark, _),), found = nearest_darks(frame.capture, own), frame.measurement
        _, (of_pixels, _, _) = dark.variances()
        fixed = of_pixels.mean() * unshared_pattern(frame.capture, frame.reference, found.gain)
        variance = np.maximum(found.curve.variance - fixed, found.curve.variance / 4)
        return replace(
            frame, measurement=replace(found, curve=replace(found.curve, variance=variance))
        )

    return [corrected(frame) for frame in frames]


def _result(
    shrunk: Shrunk, every: list[FrameMeasurement], stripes: Mapping[str, Estimate]
) -> IsoResult:
    seen = best_of_each(every)
    groups = channel_groups(seen[0].capture.colour_filter.colours)
    measurements = [frame.measurement for frame in seen]
    steps = np.concatenate([m.steps for m in measurements])
    least = steps[:, 1].min() ** 2 / 12 if len(steps) else 0.0
    beta, stderr = shrunk.fit.usable(least), shrunk.fit.stderr
    foi = fit_curves([m.foi for m in measurements], groups)
    points = Curve.join([m.curve for m in measurements])
    # Foi's level sets also show the intensities at which texture hides the noise.
    both = Curve.join([points, *(m.foi for m in measurements)])
    sound = both.level[both.statistical_error < 0.2]
    # Between two references, texture behind a sharp lens passes for shading.
    noisy = [f for f in every if not f.is_reference]
    corner = weighted_mean((f.measurement.corner_gain for f in noisy), independent=False)
    if shortfall := _shortfall(points, beta, groups, least):
        stderr = np.hypot(stderr, beta * (1 - shortfall[1]) / 2)
    findings = IsoFindings(
        shortfall=shortfall,
        frames=len(seen),
        range=(sound.min(), sound.max()) if len(sound) else None,
        foi_beta=foi.usable(least) if foi else None,
        phi=relative_sigma_error(beta, foi.usable(least)).mean() if foi else np.nan,
        iso_ratio=shrunk.ratio,
        departs_from_iso=shrunk.departs,
        correlation=_median([f.measurement.correlation for f in every]),
        corner_sigma=np.exp(corner.value / 2) if corner.exceeds(READ.significance) else 1.0,
        points=_photon_transfer(points, beta, groups),
        misfit=shrunk.fit.misfit,
    )
    origin: str = max(seen, key=lambda f: (not f.dark, f.weight)).setting
    if shrunk.borrowed > 0.5:
        origin += ", beta1 from the other ISOs"
    return _with_read_noise(IsoResult(beta, stderr, origin, findings), every, stripes)


def _with_darks(
    predicted: IsoResult, darks: list[FrameMeasurement], stripes: Mapping[str, Estimate]
) -> IsoResult:
    """β2 from dark frames, at an ISO that has no other."""
    beta, stderr = predicted.beta.copy(), predicted.stderr.copy()
    if fit := fit_frames(darks):
        beta[:, 1], stderr[:, 1] = fit.beta[:, 1], fit.stderr[:, 1]
    source = "assumed" if predicted.origin == "assumed" else "from the other ISOs"
    return _with_read_noise(IsoResult(beta, stderr, f"dark frames, beta1 {source}"), darks, stripes)


def _with_read_noise(
    pixels: IsoResult, frames: list[FrameMeasurement], stripes: Mapping[str, Estimate]
) -> IsoResult:
    """From the noise of single pixels to the whole, with what else is known of the read noise."""
    steps = _typical_steps(np.concatenate([frame.measurement.steps for frame in frames]))
    # Coarse rounding has tails of its own.
    is_coarse = len(steps) and steps[0, 1] ** 2 > 2 * pixels.beta[:, 1].mean()
    findings = replace(
        pixels.findings,
        row_sigma=np.sqrt(stripes["rows"].value),
        column_sigma=np.sqrt(stripes["columns"].value),
        steps=steps,
        tail_lambda=np.nan if is_coarse else _tail_lambda(frames, pixels.beta),
    )
    values, errors = np.reshape([each for each in stripes.values() if each.value > 0], (-1, 2)).T
    # Correlated noise was measured in all bands, which hold the stripes already.
    variance = 0.0 if abs(findings.correlation) > READ.correlated else values.sum()
    if points := findings.points:
        findings = replace(findings, points=replace(points, variance=points.variance + variance))
    stderr = np.hypot(pixels.stderr, np.array([0, np.linalg.norm(errors)]))
    return IsoResult(pixels.beta + np.array([0, variance]), stderr, pixels.origin, findings)


def _stripe_variances(
    frames: Sequence[FrameMeasurement], name: str, stacked: Collection[str]
) -> dict[int, Estimate]:
    """The variance of the `rows` or `columns` at each ISO: 0 where no frame clearly shows any.

    A pair shows the sum of its two frames' stripes, so the ISOs are solved for together. The
    frames whose digests are in `stacked` have no noise to speak of.
    """
    has_darks = {f.capture.iso for f in frames if f.dark and getattr(f.measurement, name).is_known}
    sums: dict[tuple[int, int], list[tuple[float, Estimate]]] = defaultdict(list)
    for frame in frames:
        found, iso = getattr(frame.measurement, name), frame.capture.iso
        if (
            not found.is_known
            or frame.capture.digest in stacked
            or (iso in has_darks and not frame.dark)
        ):
            continue
        other = frame.reference
        is_alone = np.isnan(frame.measurement.gain) or frame.setting == "given truths"
        if other is None or other.digest in stacked or is_alone:
            sums[iso, iso].append((0, found))
        elif other.iso == iso:
            sums[iso, iso].append((0, Estimate(*np.divide(found, 1 + frame.measurement.gain**2))))
        else:
            sums[iso, other.iso].append((frame.measurement.gain**2, found))
    isos = sorted({iso for both in sums for iso in both})
    unit, shown = dict(zip(isos, np.eye(len(isos)), strict=True)), set()
    equations = []
    for (iso, lower), seen in sums.items():
        # The scenes' own stripes may be in every pair, so more pairs do not make it more certain.
        total = weighted_mean((found for _, found in seen), independent=False)
        if total.exceeds(READ.significance):
            shown.add(iso)
        share = np.average([s for s, _ in seen], weights=[found.error**-2 for _, found in seen])
        equations.append(np.append(unit[iso] + share * unit[lower], total.value) / total.error)
        if lower != iso:
            width = READ.lower_iso_share * (abs(total.value) + total.error)
            equations.append(np.append(unit[lower] - READ.lower_iso_share * unit[iso], 0) / width)
    if not equations:
        return {}
    design, target = np.hsplit(np.array(equations), [-1])
    inverse = np.linalg.pinv(design)
    values, errors = np.maximum(inverse @ target[:, 0], 0), np.linalg.norm(inverse, axis=1)
    return {
        iso: Estimate(value if iso in shown else 0.0, error)
        for iso, value, error in zip(isos, values, errors, strict=True)
    }


def _tail_lambda(frames: Sequence[FrameMeasurement], beta: Array) -> float:
    """Tukey's λ of the pixels' read noise, from frames of one ISO whose pixels have this β.

    It is NaN where shot noise hides the tails.
    """
    beta1, beta2 = beta.mean(axis=0)

    def of_read_noise(frame: FrameMeasurement) -> Estimate:
        """Fourth cumulants add, and Poisson's is β1³ times the intensity."""
        found, level = frame.measurement.kurtosis, max(frame.measurement.kurtosis_level, 0)
        dilution = (noise_variance(level, beta1, beta2) / beta2) ** 2
        error = np.hypot(found.error, 0 if frame.dark else READ.lit_kurtosis_error) * dilution
        return Estimate(found.value * dilution - beta1**3 * level / beta2**2, error)

    # In a pair of two exposures, the short one's hot pixels would pass for tails.
    for setting in ("dark frames", "equal pairs", "pairs"):
        each = (of_read_noise(frame) for frame in frames if frame.setting == setting)
        found = weighted_mean(each, independent=setting == "dark frames")
        if found.exceeds(READ.significance) and found.error < READ.kurtosis_error_to_measure:
            return tukey_lambda(found.value)
        if found.error < READ.kurtosis_error_to_rule_out:
            return GAUSSIAN
    return np.nan


def _predict(known: Mapping[int, IsoResult], iso: int, channels: int) -> IsoResult:
    if not known:  # later steps need something to weight pixels by
        beta = np.tile(_TYPICAL * [iso / 100, (iso / 100) ** 2], (channels, 1))
        return IsoResult(beta, beta * np.nan, "assumed")
    betas = {k: result.beta for k, result in known.items()}
    beta = noise_at_iso(betas, iso)
    nearest = known[min(known, key=lambda k: abs(np.log(k / iso)))]
    relative = nearest.stderr / np.maximum(nearest.beta, 1e-30)
    return IsoResult(beta, beta * np.hypot(error_at_iso(betas, iso), relative), "interpolated")


def _shortfall(
    points: Curve, beta: Array, groups: Array, rounding: float
) -> tuple[float, float] | None:
    """The intensity at which the variance is furthest below the line, and its share of the line's.

    A robust fit passes over a few points. But texture only adds, so none may lie far below.
    """
    own = beta[np.unique(groups, return_index=True)[1]][points.group]
    line = noise_variance(points.level, *own.T)
    reach = NONLINEARITY.clear_of_clip * np.sqrt(line)
    is_clear = points.level > np.maximum(points.low + reach, 0)
    is_clear &= points.level + reach < NONLINEARITY.below_saturation * points.high
    is_clear &= line > 2 * rounding  # noise below a count shows or not, as the level falls
    shares, points = (points.variance / line)[is_clear], points.where(is_clear)
    octave, found = np.floor(np.log2(points.level)), []
    for inside in (octave == k for k in np.unique(octave)):
        share, count = shares[inside].mean(), inside.sum()
        chance = np.linalg.norm(points.statistical_error[inside]) / count * max(share, 0.5)
        most = share + NONLINEARITY.significance * chance + points.systematic_error[inside].mean()
        if count >= NONLINEARITY.fewest_points and most < NONLINEARITY.least_share:
            found.append((float(points.level[inside].mean()), float(share)))
    return min(found, key=lambda each: each[1], default=None)


def _median(values: list[float]) -> float:
    known = [value for value in values if np.isfinite(value)]
    return float(np.median(known)) if known else np.nan


def _typical_steps(steps: Array) -> Array:
    octave = np.floor(np.log2(np.maximum(steps[:, 0], 2.0**-7)))
    return np.array([np.median(steps[octave == k], axis=0) for k in np.unique(octave)])


def _photon_transfer(points: Curve, beta: Array, groups: Array) -> Points:
    """All frames' points as they would be without clipping, averaged by channel and intensity."""
    channel = np.unique(groups, return_index=True)[1]
    points = Curve.join(
        [unclipped(points.where(points.group == g), beta[c]) for g, c in enumerate(channel)]
    )
    step = np.rint(_POINTS_PER_STOP * np.log2(np.maximum(points.level, _DARKEST_POINT)))
    bins, index = np.unique([points.group, step.astype(int)], axis=1, return_inverse=True)
    # By the line's variance, since a point's own would give more weight to those that fell low.
    line = noise_variance(np.maximum(points.level, 0), *beta[channel[points.group]].T)
    weight = (line * points.total_error) ** -2
    weight /= np.bincount(index, weight)[index]
    level, variance, systematic = (
        np.bincount(index, weight * values)
        for values in (points.level, points.variance, points.variance * points.systematic_error)
    )
    chance = np.bincount(index, (weight * points.variance * points.statistical_error) ** 2)
    error = np.sqrt(chance + systematic**2) / variance
    return Points(level=level, variance=variance, error=error, channel=channel[bins[0]].tolist())
