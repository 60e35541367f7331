"""How much light the frames of one scene gathered, by their settings and by their brightness."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dndx.capture import Capture
from dndx.sources.inspection.response import quantiles_of
from dndx.sources.inspection.thumbnails import brightness_ratio

Light = Callable[[Capture], float]


@dataclass(frozen=True)
class ExposureSettings:
    """When frames gathered the same light. All are ratios."""

    # Derived:
    clearly_less: float = 0.76  # half a stop, with room for the rounding of marked shutter times
    # Set by hand, on no recorded data:
    same_light: float = 0.06  # 1/60 s at f/8 and 1/125 s at f/5.6 are one exposure, marked 2% apart
    same_setting: float = 0.01
    # Real ISOs, shutters and apertures stray from their marks by less, a filter of a stop by more.
    unexplained: float = 1.6
    auto_step: float = 1.7  # auto exposure moves by up to two thirds of a stop from frame to frame
    # Intensities, between which a quantile is neither clipped nor lost in the black level's error.
    measurable: tuple[float, float] = (0.02, 0.9)


EXPOSURE = ExposureSettings()


def mean_level(frame: Capture) -> float:
    return frame.details.level or 0


def stated_light(frames: Sequence[Capture]) -> Light:
    """The light that a frame gathered, from what all these frames state, up to a common factor."""
    if all(c.exposure_time for c in frames):
        stopped = all(c.f_number for c in frames)
        return lambda c: (c.exposure_time or 1) / ((c.f_number or 1) ** 2 if stopped else 1)
    if all(mean_level(c) > 0 for c in frames):
        return lambda c: mean_level(c) / c.iso
    return lambda c: 1 / c.iso


def measured_light(frames: Sequence[Capture]) -> Light:
    """The same, but by brightness if the settings do not explain that.

    No tag tells of a neutral-density filter, or of the aperture of a manual lens.
    """
    stated = stated_light(frames)

    def transmissions(anchor: Capture) -> dict[Capture, float]:
        return {
            c: ratio * anchor.iso * stated(anchor) / (c.iso * stated(c))
            for c in frames
            if (ratio := _brightness(c, anchor))
        }

    # The frame of middling brightness has the most that is neither clipped nor black in common.
    ranked = sorted(frames, key=mean_level)
    found = transmissions(ranked[len(ranked) // 2]) if frames else {}
    if not found or max(found.values()) < EXPOSURE.unexplained * min(found.values()):
        return stated
    return lambda c: stated(c) * found.get(c, 1)


def equal_settings(a: Capture, b: Capture) -> bool:
    """Whether two frames were exposed alike, as far as their tags and their brightness tell."""
    tolerance = EXPOSURE.same_setting
    if a.iso != b.iso or not math.isclose(a.f_number or 0, b.f_number or 0, rel_tol=tolerance):
        return False
    if not (a.exposure_time and b.exposure_time):
        # A burst is said to be equal, and a dim frame's mean wanders with the black level.
        is_burst = a.role == b.role == "burst"
        tolerance = 1 - 1 / EXPOSURE.unexplained if is_burst else EXPOSURE.same_light
    light = stated_light([a, b])
    if not math.isclose(light(a), light(b), rel_tol=tolerance):
        return False
    return 1 / EXPOSURE.unexplained < (_brightness(a, b) or 1) < EXPOSURE.unexplained


def nearly_equal_settings(a: Capture, b: Capture) -> bool:
    """Whether two frames differ by no more than a step of auto exposure, at one aperture."""
    if not math.isclose(a.f_number or 0, b.f_number or 0, rel_tol=EXPOSURE.same_setting):
        return False
    light = stated_light([a, b])
    steps = a.iso / b.iso, light(a) / light(b), _brightness(a, b) or 1
    return all(1 / EXPOSURE.auto_step < step < EXPOSURE.auto_step for step in steps)


def equal_groups(frames: Sequence[Capture]) -> list[tuple[Capture, ...]]:
    """The frames, but for given truths, in groups of equal settings."""
    groups: list[list[Capture]] = []
    for capture in (c for c in frames if c.role != "truth"):
        home = next((g for g in groups if equal_settings(g[0], capture)), None)
        if home is None:
            groups.append([capture])
        else:
            home.append(capture)
    return [tuple(g) for g in groups]


def _brightness(a: Capture, b: Capture) -> float | None:
    first, second = a.details.thumbnail, b.details.thumbnail
    ratio = brightness_ratio(first, second) if first and second else None
    if ratio is None or not (a.details.quantiles and b.details.quantiles):
        return ratio
    both, (low, high) = np.stack([quantiles_of(a), quantiles_of(b)]), EXPOSURE.measurable
    if both.max() < high:
        return ratio
    # A thumbnail's cell hides that some of its pixels clip, which holds the brighter frame back.
    ours, theirs = both[:, ((both > low) & (both < high)).all(axis=0)]
    return float(np.median(ours / theirs)) if len(ours) else None
