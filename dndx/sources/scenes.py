"""Group loose frames into scenes, by their time, their settings and what they show."""

import itertools
from collections.abc import Collection, Sequence
from datetime import datetime

from dndx.capture import Capture
from dndx.sources.inspection.thumbnails import ALIKE, brightness_ratio, thumbnail_correlation
from dndx.sources.urls import name_of, parent_of, readable

_PAUSE_WHEN_ALIKE = 600  # seconds; after that the light has changed, whatever the picture
_PAUSE_WHEN_UNSURE = 60
# Factors by which brightness may stray from the settings. Real ISOs differ from the marked ones.
_TOLERANCE_WHEN_EQUAL, _TOLERANCE = 1.15, 2.5
_BLACK_ERROR = 0.004  # intensity


def assign_scenes(
    frames: Sequence[Capture], settled: Sequence[Capture], taken: Collection[str]
) -> list[str]:
    """A scene for each frame. They may join `settled` ones; new scenes avoid the `taken` names."""
    loose = sorted(range(len(frames)), key=lambda i: _order(frames[i]))
    groups: dict[str | int, list[Capture]] = {}
    for capture in settled:
        groups.setdefault(capture.scene, []).append(capture)
    homes: dict[int, str | int] = {}
    for index in loose:
        scores = {key: _affinity(frames[index], members) for key, members in groups.items()}
        best = max(reversed(scores), key=scores.__getitem__, default=index)
        homes[index] = best if scores.get(best, 0) > 0 else index
        groups.setdefault(homes[index], []).append(frames[index])
    names, used = {}, set(taken)
    for key, (first, *_) in groups.items():
        # A folder that holds one scene is that scene.
        wanted = readable(name_of(parent_of(first.source))) if len(groups) == 1 else first.name
        names[key] = key if isinstance(key, str) else free_name(wanted or first.name, used)
        used.add(names[key])
    return [names[homes[index]] for index in range(len(frames))]


def free_name(wanted: str, taken: Collection[str]) -> str:
    numbered = (f"{wanted}~{n}" for n in itertools.count(2))
    return next(name for name in itertools.chain([wanted], numbered) if name not in taken)


def _order(frame: Capture) -> tuple[str, str]:
    return frame.details.get("taken_at", ""), frame.source


def _affinity(frame: Capture, members: Sequence[Capture]) -> float:
    """Above 0 if the frame belongs with these, and higher the surer that is."""
    if _sensor(frame) != _sensor(members[0]):
        return 0
    pause = min(_pause(frame, member) for member in members)
    if pause > _PAUSE_WHEN_ALIKE:
        return 0
    picture = frame.details.get("thumbnail", "")
    others = [m.details["thumbnail"] for m in members if picture and m.details.get("thumbnail")]
    # A filter changes the brightness of the whole picture by one factor; other light does not.
    is_filtered = any(brightness_ratio(picture, other) for other in others)
    if not (is_filtered or any(_same_light(frame, m) for m in members)):
        return 0
    scores = [s for other in others if (s := thumbnail_correlation(picture, other)) is not None]
    if scores:
        return max(scores) if max(scores) >= ALIKE else 0
    return ALIKE / (2 + pause) if pause <= _PAUSE_WHEN_UNSURE else 0


def _sensor(frame: Capture) -> tuple[object, ...]:
    return frame.camera, frame.details.get("body"), frame.shape, frame.cfa


def _pause(a: Capture, b: Capture) -> float:
    """Seconds in which the shutter was shut between two frames; 0 if they do not say."""
    if "taken_at" not in a.details or "taken_at" not in b.details:
        return 0
    first, second = (datetime.fromisoformat(c.details["taken_at"]) for c in (a, b))
    # Long-exposure noise reduction takes the exposure's time once more.
    busy = 2 * max(a.exposure_time or 0, b.exposure_time or 0)
    return max(abs((second - first).total_seconds()) - busy, 0)


def _same_light(a: Capture, b: Capture) -> bool:
    """Whether the settings explain the two frames' brightness."""
    if not (a.exposure_time and b.exposure_time):
        return True
    stop = (b.f_number / a.f_number) ** 2 if a.f_number and b.f_number else 1
    gain = a.iso * a.exposure_time * stop / (b.iso * b.exposure_time)
    if gain > 1:
        a, b, gain = b, a, 1 / gain
    dim, bright = a.details["level"], b.details["level"]
    tolerance = _TOLERANCE_WHEN_EQUAL if a.iso == b.iso and gain > 0.99 else _TOLERANCE
    most = bright * gain**0.5 * tolerance  # the root, as clipping holds the brighter frame back
    return bool(bright * gain / tolerance - _BLACK_ERROR <= dim <= most + _BLACK_ERROR)
