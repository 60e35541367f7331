"""How far each frame's true black lies from the stated level.

An offset moves the noise curve sideways, and so β2 by β1 times as much. Dark frames and covered
pixels measure it. Pairs and their noise curves then show what is left.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.calibration.frames import FrameMeasurement, covered_offset, nearest_darks
from dndx.calibration.kernels.black_offset import Causes, CurveFoot, Posterior, offset_posteriors
from dndx.calibration.kernels.level_sets import (
    UNKNOWN,
    Curve,
    Estimate,
    channel_groups,
    weighted_mean,
)
from dndx.calibration.outliers import fit_frames
from dndx.calibration.records import BlackOffset, DarkFigures
from dndx.calibration.subtraction import has_dark_current, shading_variance
from dndx.capture import Capture
from dndx.kernels.types import Array

_BEYOND_TWO_ERRORS = 0.05  # the chance that a value lies there
LONG_DARKS = "long dark frames"  # a source whose offset holds dark current


@dataclass(frozen=True)
class BlackLevelSettings:
    """An offset of the black level."""

    # Set by hand, on no recorded data:
    causes: tuple[float, ...] = (0.08, 0.16, 0.04, 0.01)  # their prior chances; see `Causes`
    sure: float = 0.9  # the chance from which an offset is taken off
    significance: float = 3  # standard errors by which pairs' offsets differ from 0 or each other
    clear: float = 8  # and by which an offset must, to show that it has no colour
    largest_gain: float = 0.7  # above it both frames' offsets show alike
    curve_misfit: float = 0.1  # of the variance at the darkest level, from which β2 is extrapolated


BLACK_LEVEL = BlackLevelSettings()

_Setting = tuple[str, int, float | None]


def black_offsets(
    frames: Sequence[FrameMeasurement], captures: Iterable[Capture] = ()
) -> dict[str, BlackOffset]:
    """By digest, for the `frames` and for `captures` that were not measured themselves."""
    darks = {f.capture: f.dark for f in frames if f.dark and not f.dark.is_mostly_clipped}
    every = {*captures, *(c for f in frames for c in (f.capture, f.reference) if c)}
    darkest: dict[int, float] = defaultdict(lambda: np.inf)
    for f in (frame for frame in frames if not frame.dark):
        darkest[f.capture.iso] = f.measurement.curve.level.min(initial=darkest[f.capture.iso])
    direct = {c.digest: _measured_directly(c, darks, darkest[c.iso]) for c in every}
    of_noisy: dict[Capture, BlackOffset] = {}
    of_others: dict[_Setting, BlackOffset] = {}
    for group, is_steady in _groups(frames):
        noisy, reference = _inferred(group, frames, direct, is_steady=is_steady)
        for frame in group:
            assert frame.reference
            of_noisy[frame.capture] = noisy
            known = of_others.get(_setting(frame.reference))
            if known is None or reference.error < known.error:
                of_others[_setting(frame.reference)] = reference
    offsets = {}
    for capture in every:
        own = direct[capture.digest]
        found = of_noisy.get(capture) or of_others.get(_setting(capture))
        offset = _joined(own, found) if found and capture.role != "dark" else own
        doubt = offset.doubt + _shading_left(capture, darks)
        offsets[capture.digest] = replace(offset, doubt=doubt)
    return offsets


def above_true_black(
    frames: Iterable[FrameMeasurement], offsets: Mapping[str, BlackOffset] | None = None
) -> list[FrameMeasurement]:
    """The frames with their intensities counted from the true black."""
    frames = list(frames)
    offsets = offsets or black_offsets(frames)
    return [_shifted(frame, offsets[frame.capture.digest].value) for frame in frames]


def _setting(capture: Capture) -> _Setting:
    return capture.scene, capture.iso, capture.exposure_time


def _shifted(frame: FrameMeasurement, offset: Array) -> FrameMeasurement:
    groups, found = channel_groups(frame.capture.colour_filter.colours), frame.measurement
    black = np.bincount(groups, offset) / np.bincount(groups)
    level = found.kurtosis_level - black.mean()
    found = replace(
        found, curve=found.curve.above(black), foi=found.foi.above(black), kurtosis_level=level
    )
    return replace(frame, measurement=found)


def _measured_directly(
    capture: Capture, darks: Mapping[Capture, DarkFigures], darkest: float
) -> BlackOffset:
    """Short dark frames show the black level best. Long ones count only at their own ISO.

    They may have more dark current than its pictures, whose `darkest` level then bounds theirs.
    """
    short = [dark for dark in darks if not has_dark_current(dark.exposure_time)]
    is_covered = bool(short) and min(c.iso for c in short) <= capture.iso <= max(
        c.iso for c in short
    )
    long = [] if is_covered else [dark for dark in darks if dark.iso == capture.iso]
    own = covered_offset(capture)
    if own is not None and not is_covered and not long:
        return BlackOffset(own, "covered pixels")
    nearest = nearest_darks(capture, {dark: dark for dark in long or short})
    value = np.zeros(capture.shape[0])
    for dark, weight in nearest:
        value += weight * darks[dark].offset
        if own is not None and (theirs := covered_offset(dark)) is not None:
            value += weight * (own - theirs)
    if long:
        return BlackOffset(np.minimum(value, darkest), LONG_DARKS)
    if is_covered:  # only the shading of its own ISO is off a frame when it is measured
        shading = sum(w * darks[c].shading_range for c, w in nearest if c.iso != capture.iso)
        return BlackOffset(value, "dark frames", shading / 4)
    # The offset may well be that of the other ISO alone.
    size = abs(float(value.mean()))
    return BlackOffset(value, error=size / 2, doubt=size**2 / 2)


def _shading_left(capture: Capture, darks: Mapping[Capture, DarkFigures]) -> float:
    """Beyond the dark frames' ISOs their shading stays in a frame, and may grow with the gain."""
    match nearest_darks(capture, {dark: dark for dark in darks}):
        case [(dark, _)] if dark.iso != capture.iso:
            # A slope over the whole frame has twice the variance of a glow in one corner.
            return 2 * shading_variance(darks[dark]) * max(capture.iso / dark.iso, 1) ** 2
    return 0.0


def _groups(frames: Sequence[FrameMeasurement]) -> Iterator[tuple[list[FrameMeasurement], bool]]:
    """The second frames of pairs that have one offset, and whether their settings' others do."""
    paired = [f for f in frames if f.reference and f.setting != "given truths"]
    unequal = [f for f in paired if not _is_repeat(f)]
    taken = {_setting(c) for f in unequal for c in (f.capture, f.reference) if c}
    repeats, alike = defaultdict(list), defaultdict(list)
    for frame in paired:
        assert frame.reference
        if not _is_repeat(frame) and frame.measurement.gain > 0:
            stops = round(np.log2(frame.measurement.gain))
            alike[frame.capture.iso, frame.reference.iso, stops].append(frame)
        elif _is_repeat(frame) and _setting(frame.capture) not in taken:
            repeats[frame.capture.iso].append(frame)
    yield from ((group, True) for group in repeats.values())
    for group in alike.values():
        seen = [frame.measurement.offset for frame in group]
        mean = weighted_mean(seen).value
        apart = (Estimate(abs(each.value - mean), each.error) for each in seen)
        if any(each.exceeds(BLACK_LEVEL.significance) for each in apart):
            yield from (([frame], False) for frame in group)
        else:
            yield group, True


def _is_repeat(frame: FrameMeasurement) -> bool:
    """Two frames of equal settings have one black level, so their offset says nothing of it."""
    assert frame.reference
    return frame.setting == "equal pairs" or frame.capture.role == "burst"


def _inferred(
    group: list[FrameMeasurement],
    frames: Sequence[FrameMeasurement],
    direct: Mapping[str, BlackOffset],
    *,
    is_steady: bool,
) -> tuple[BlackOffset, BlackOffset]:
    """What the noisy frames and the references have beyond their `_known` offsets."""
    first = group[0]
    references = [f for f in frames if any(f.capture == each.reference for each in group)]
    assert first.reference
    own, other = direct[first.capture.digest], direct[first.reference.digest]
    gain, seen = 1.0, UNKNOWN
    if not _is_repeat(first):
        gain = float(np.mean([frame.measurement.gain for frame in group]))
        seen = weighted_mean((_offset_left(f, direct) for f in group), independent=False)
    causes = _causes(first, own, other, gain, is_steady=is_steady)
    both = [[_shifted(f, _known(direct[f.capture.digest])) for f in s] for s in (group, references)]
    levels = Curve.join([f.measurement.curve for f in both[1] or both[0]]).level
    feet = _foot(both[0]), None if _is_repeat(first) else _foot(both[1])
    darkest = max(float(levels.min()), 0) if len(levels) else 0
    is_grey = _is_grey(seen, first.capture, frames, direct)
    change = float(np.mean([_light_change(frame) for frame in group]))
    noisy, reference = offset_posteriors(
        seen, gain, feet, causes, darkest=darkest, light_change=change, is_grey=is_grey
    )
    least = BLACK_LEVEL.significance * seen.error if seen.is_known else 0
    shows_own = seen.is_known and gain <= BLACK_LEVEL.largest_gain
    found = _decided(noisy, least, "two exposures" if shows_own else "its noise and its shadows")
    if shows_own and not found.source and not found.doubt:
        found = replace(found, source="two exposures", of_pair=0.0)
    # The truth is fitted to the noisy frame, so a reference's offset matters only to its β2.
    return found, found if _is_repeat(first) else replace(_decided(reference, least, ""), doubt=0)


def _is_grey(
    seen: Estimate,
    capture: Capture,
    frames: Sequence[FrameMeasurement],
    direct: Mapping[str, BlackOffset],
) -> bool:
    """Whether all colours have the offset, and no pair of that ISO has a very different one."""
    # The error of an offset holds its colour.
    is_clear = Estimate(abs(seen.value), seen.error).exceeds(BLACK_LEVEL.clear)
    pairs = (f for f in frames if f.setting == "pairs" and f.reference and not _is_repeat(f))
    others = (_offset_left(f, direct) for f in pairs if f.capture.iso == capture.iso)
    apart = (
        Estimate(abs(each.value - seen.value) - abs(seen.value), each.error) for each in others
    )
    is_contradicted = any(each.exceeds(BLACK_LEVEL.significance) for each in apart)
    return is_clear and capture.shape[0] > 1 and not is_contradicted


def _light_change(frame: FrameMeasurement) -> float:
    own, other = frame.capture, frame.reference
    if not (other and own.exposure_time and other.exposure_time):
        return np.inf
    nominal = own.iso * own.exposure_time / (other.iso * other.exposure_time)
    return abs(frame.measurement.gain / nominal - 1)


def _known(direct: BlackOffset) -> Array:
    """Dark current is like light, both in a pair and on the noise curve."""
    return 0 * direct.value if direct.source == LONG_DARKS else direct.value


def _offset_left(frame: FrameMeasurement, direct: Mapping[str, BlackOffset]) -> Estimate:
    assert frame.reference
    own, other, found = (
        direct[frame.capture.digest],
        direct[frame.reference.digest],
        frame.measurement,
    )
    left = found.offset.value - _known(own).mean() + found.gain * _known(other).mean()
    return Estimate(left, np.hypot(found.offset.error, own.error if own.source else 0))


def _causes(
    frame: FrameMeasurement, own: BlackOffset, other: BlackOffset, gain: float, *, is_steady: bool
) -> Causes:
    assert frame.reference
    noisy, reference, alike, apart = BLACK_LEVEL.causes
    is_bright = gain > BLACK_LEVEL.largest_gain
    is_known = own.source not in ("", LONG_DARKS)
    if _is_repeat(frame):
        return Causes(0, 0, 0 if is_known else alike, 0)
    if frame.capture.iso == frame.reference.iso:  # a wrong tag is wrong for both
        reference, alike = alike, alike if is_bright else reference
    if is_known:  # only a drift from frame to frame is left, which a short exposure shows
        return Causes(0 if is_bright else noisy, reference, 0, 0)
    if other.source not in ("", LONG_DARKS):
        return Causes(noisy, apart, 0, 0)
    if is_bright and not is_steady:  # a wrong tag is wrong in every scene
        noisy, apart = noisy * apart, apart * apart
    return Causes(noisy, reference, alike, apart)


def _foot(frames: list[FrameMeasurement]) -> CurveFoot | None:
    """None where the frames have too little light to show a slope."""
    if not frames:
        return None
    points = Curve.join([frame.measurement.curve for frame in frames])
    darkest = float(points.level.min()) if len(points) else 0.0
    # The fit knows no light below 0, and finds no slope if β2 would lie far below 0.
    for origin in dict.fromkeys((min(darkest, 0), darkest)):
        fit = fit_frames([_shifted(f, np.full(f.capture.shape[0], origin)) for f in frames])
        if fit is None:
            return None
        (beta1, beta2), (error1, error2) = fit.beta.mean(axis=0), fit.stderr.mean(axis=0)
        if Estimate(beta1, error1).exceeds(BLACK_LEVEL.significance):
            break
    else:
        return None
    beta2, error2 = beta2 - beta1 * origin, np.hypot(error2, error1 * max(origin, 0))
    points = points.where(points.statistical_error < 0.2)
    if not len(points):
        return None
    lowest = points.level.argmin()
    level, variance = points.level[lowest], points.variance[lowest]
    intercept = Estimate(beta2, np.hypot(error2, BLACK_LEVEL.curve_misfit * variance))
    # The darkest of many means lies a little below its true level.
    chance = np.sqrt(variance) / 8
    count = float(frames[0].capture.scale.mean())
    return CurveFoot(beta1, intercept, Estimate(level + 2 * chance, chance), count)


def _decided(posterior: Posterior, least: float, source: str) -> BlackOffset:
    """An offset that is sure is measured. One that is possible and over `least` is a doubt."""
    offsets, chances = posterior
    if chances.sum() > BLACK_LEVEL.sure:
        mean = float(np.average(offsets, weights=chances))
        error = _error(np.append(offsets, 0) - mean, np.append(chances, 1 - chances.sum()))
        return BlackOffset(np.array([mean]), source, error, of_pair=mean)
    chances = chances * (np.abs(offsets) > least)
    error = _error(offsets, chances)
    return BlackOffset(np.zeros(1), "", error, float(chances @ offsets**2) if error else 0.0)


def _error(misses: Array, chances: Array) -> float:
    """Half of what the miss rarely exceeds. With the rest of the chance there is none."""
    order = np.argsort(-np.abs(misses))
    within = np.cumsum(chances[order]) > _BEYOND_TWO_ERRORS
    return float(np.abs(misses[order][within]).max(initial=0) / 2)


def _joined(direct: BlackOffset, found: BlackOffset) -> BlackOffset:
    if direct.source == LONG_DARKS:  # their level holds the offset already
        return replace(direct, of_pair=found.of_pair if found.source else None)
    if direct.source and not found.value.any():
        return replace(direct, of_pair=found.of_pair)
    if not found.source:
        error, doubt = np.hypot(direct.error, found.error), direct.doubt + found.doubt
        found = replace(found, error=error, doubt=doubt, of_pair=None)
    return replace(found, value=direct.value + found.value)
