"""Frames that do not belong to their scene: a capped lens, or another picture."""

from collections.abc import Sequence
from dataclasses import dataclass

from dndx.capture import Capture
from dndx.sources.exposure import equal_settings, mean_level, stated_light
from dndx.sources.inspection.thumbnails import THUMBNAILS, thumbnail_correlation


@dataclass(frozen=True)
class StraySettings:
    """When a frame is taken not to show its scene."""

    # Tuned, on pictures that were not recorded: the thumbnails of different scenes correlate by up
    # to 0.3, and those of one scene, moved by half a cell each way, by 0.4 or more.
    unlike: float = 0.35
    # Set by hand, on no recorded data:
    clear: float = 0.85  # a picture that correlates so well with another stands far above its noise
    nearly_black: float = 0.02  # the mean intensity below which the lens may have been capped,
    darker: float = 10  # if the settings should have given this many times as much,
    surely_lit: float = 0.002  # and at least this


STRAYS = StraySettings()


def unexpectedly_dark(frames: Sequence[Capture]) -> list[Capture]:
    """Nearly black frames without the picture that their settings should have given."""
    known = (c for c in frames if c.exposure_time and c.details.level is not None)
    timed = [c for c in known if c.role != "truth"]
    light = stated_light(timed)

    def least_expected(frame: Capture) -> float:
        # Never scaled up: a small error in a dim frame's black level would be scaled with it.
        exposure = frame.iso * light(frame)
        return max(mean_level(c) * min(1, exposure / (c.iso * light(c))) for c in timed)

    def shows_the_scene(frame: Capture) -> bool:
        """As it does behind a dense filter. Capped frames share only their dark shading."""
        brighter = (c for c in timed if mean_level(c) > STRAYS.darker * mean_level(frame))
        return any((_correlation(frame, c) or 0) >= THUMBNAILS.alike for c in brighter)

    return [
        c
        for c in timed
        if mean_level(c) < STRAYS.nearly_black
        and least_expected(c) > max(STRAYS.surely_lit, STRAYS.darker * mean_level(c))
        and not shows_the_scene(c)
    ]


def split_by_picture(frames: Sequence[Capture]) -> list[list[Capture]]:
    """The frames in groups that show one picture, the largest first, each in the order given.

    Frames that tell nothing, such as very dim ones, go with the first.
    """
    judged = [c for c in frames if c.role not in ("calibration", "truth")]
    groups: list[list[Capture]] = []
    for frame in (c for c in judged if c.details.thumbnail):
        joined = [
            g for g in groups if any((_correlation(frame, c) or 0) >= STRAYS.unlike for c in g)
        ]
        groups = [g for g in groups if g not in joined] + [[frame, *(c for g in joined for c in g)]]
    if not groups:
        return [list(frames)]
    first, *others = sorted(groups, key=lambda g: (-len(g), min(map(frames.index, g))))
    others = [g for g in others if any(_correlation(a, b) is not None for a in g for b in first)]
    others += [[c] for c in judged if _lacks_the_picture(c, first)]
    apart = {c for group in others for c in group}
    return [[c for c in frames if c not in apart], *([c for c in frames if c in g] for g in others)]


def _lacks_the_picture(frame: Capture, group: Sequence[Capture]) -> bool:
    """A blank frame, where one of the same settings and so the same noise shows a clear picture."""
    return frame.details.thumbnail is None and any(
        (_correlation(equal, other) or 0) > STRAYS.clear
        for equal in group
        if equal.exposure_time and equal_settings(equal, frame)
        for other in group
        if other is not equal
    )


def _correlation(a: Capture, b: Capture) -> float | None:
    first, second = a.details.thumbnail, b.details.thumbnail
    return thumbnail_correlation(first, second, may_move=True) if first and second else None
