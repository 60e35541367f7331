"""Frames that do not belong to their scene: a capped lens, or another picture."""

from collections.abc import Sequence

from dndx.capture import Capture
from dndx.sources.exposure import equal_settings, stated_light
from dndx.sources.inspection.thumbnails import ALIKE, thumbnail_correlation

_NEARLY_BLACK = 0.02
_SURELY_LIT = 0.002
# Different scenes correlate by up to 0.3. One scene, moved by half a cell each way, by 0.4 or more.
_UNLIKE = 0.35
_CLEAR = 0.85  # a picture that correlates so well with another stands far above its noise


def unexpectedly_dark(frames: Sequence[Capture]) -> list[Capture]:
    """Nearly black frames without the picture that their settings should have given."""
    timed = [c for c in frames if c.exposure_time and "level" in c.details and c.role != "truth"]
    light = stated_light(timed)

    def least_expected(frame: Capture) -> float:
        # Never scaled up: a small error in a dim frame's black level would be scaled with it.
        exposure = frame.iso * light(frame)
        return max(float(c.details["level"]) * min(1, exposure / (c.iso * light(c))) for c in timed)

    def shows_the_scene(frame: Capture) -> bool:
        """As it does behind a dense filter. Capped frames share only their dark shading."""
        lit = (c for c in timed if c.details["level"] > 10 * frame.details["level"])
        return any((_correlation(frame, c) or 0) >= ALIKE for c in lit)

    return [
        c
        for c in timed
        if c.details["level"] < _NEARLY_BLACK
        and least_expected(c) > max(_SURELY_LIT, 10 * c.details["level"])
        and not shows_the_scene(c)
    ]


def split_by_picture(frames: Sequence[Capture]) -> list[list[Capture]]:
    """The frames in groups that show one picture, the largest first, each in the order given.

    Frames that tell nothing, such as very dim ones, go with the first.
    """
    judged = [c for c in frames if c.role not in ("calibration", "truth")]
    groups: list[list[Capture]] = []
    for frame in (c for c in judged if c.details.get("thumbnail")):
        joined = [g for g in groups if any((_correlation(frame, c) or 0) >= _UNLIKE for c in g)]
        groups = [g for g in groups if g not in joined] + [[frame, *(c for g in joined for c in g)]]
    first, *others = sorted(groups, key=lambda g: (-len(g), min(map(frames.index, g)))) or [[]]
    others = [g for g in others if any(_correlation(a, b) is not None for a in g for b in first)]
    others += [[c] for c in judged if _lacks_the_picture(c, first)]
    apart = {c for group in others for c in group}
    return [[c for c in frames if c not in apart], *([c for c in frames if c in g] for g in others)]


def _lacks_the_picture(frame: Capture, group: Sequence[Capture]) -> bool:
    """A blank frame, where one of the same settings and so the same noise shows a clear picture."""
    return frame.details.thumbnail is None and any(
        (_correlation(equal, other) or 0) > _CLEAR
        for equal in group
        if equal.exposure_time and equal_settings(equal, frame)
        for other in group
        if other is not equal
    )


def _correlation(a: Capture, b: Capture) -> float | None:
    pictures = a.details.get("thumbnail"), b.details.get("thumbnail")
    return thumbnail_correlation(*pictures, may_move=True) if all(pictures) else None
