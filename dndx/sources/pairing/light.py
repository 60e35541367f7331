"""How much light frames gathered, and which of them had equal settings."""

import math
from collections.abc import Callable, Sequence

from dndx.capture import Capture

CLEARLY_LESS = 0.76  # half a stop, with room for the rounding of marked shutter times
_SAME_SETTING = 0.01
SAME_LIGHT = 0.06  # 1/60 s at f/8 and 1/125 s at f/5.6 are one exposure, marked 2% apart
_NEARLY_BLACK = 0.02
_SURELY_LIT = 0.002

Light = Callable[[Capture], float]


def light_meter(frames: Sequence[Capture]) -> Light:
    """The light that a frame gathered, from what all these frames state, up to a common factor."""
    if all(c.exposure_time for c in frames):
        stopped = all(c.f_number for c in frames)
        return lambda c: (c.exposure_time or 1) / ((c.f_number or 1) ** 2 if stopped else 1)
    if all(c.details.get("level", 0) > 0 for c in frames):
        return lambda c: float(c.details["level"]) / c.iso
    return lambda c: 1 / c.iso


def find_strays(frames: Sequence[Capture]) -> list[Capture]:
    """Nearly black frames whose settings, judged by the others, should have given a picture."""
    timed = [c for c in frames if c.exposure_time and "level" in c.details and c.role != "truth"]
    light = light_meter(timed)

    def least_expected(frame: Capture) -> float:
        # Never scaled up: a small error in a dim frame's black level would be scaled with it.
        exposure = frame.iso * light(frame)
        return max(float(c.details["level"]) * min(1, exposure / (c.iso * light(c))) for c in timed)

    return [
        c
        for c in timed
        if c.details["level"] < _NEARLY_BLACK
        and least_expected(c) > max(_SURELY_LIT, 10 * c.details["level"])
    ]


def equal_groups(frames: Sequence[Capture]) -> list[tuple[Capture, ...]]:
    groups: list[list[Capture]] = []
    for capture in (c for c in frames if c.role != "truth"):
        home = next((g for g in groups if equal_settings(g[0], capture)), None)
        if home is None:
            groups.append([capture])
        else:
            home.append(capture)
    return [tuple(g) for g in groups]


def equal_settings(a: Capture, b: Capture) -> bool:
    light = light_meter([a, b])
    tolerance = _SAME_SETTING if a.exposure_time and b.exposure_time else SAME_LIGHT
    return (
        a.iso == b.iso
        and math.isclose(light(a), light(b), rel_tol=tolerance)
        and math.isclose(a.f_number or 0, b.f_number or 0, rel_tol=_SAME_SETTING)
    )
