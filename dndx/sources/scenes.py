"""Group loose frames into scenes, by their time, their settings and what they show."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from dndx.capture import Capture
from dndx.sources.exposure import EXPOSURE, equal_settings, mean_level
from dndx.sources.inspection.thumbnails import THUMBNAILS, brightness_ratio, thumbnail_correlation
from dndx.sources.urls import name_of, parent_of, readable


@dataclass(frozen=True)
class SceneSettings:
    """When loose frames are one scene."""

    # Set by hand, on no recorded data:
    pause_when_alike: float = 600  # seconds; after that the light has changed, whatever the picture
    pause_when_unsure: float = 60  # where the frames show too little to compare
    tolerance: float = 2.5  # the factor by which brightness may stray from the settings,
    tolerance_when_equal: float = 1.15  # or this if they are equal, as no ISO's error enters then
    same_level: float = 0.02  # the share by which two flat fields of one level may differ
    black_error: float = 0.004  # intensity


SCENES = SceneSettings()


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
    return frame.details.taken_at or "", frame.source


def _affinity(frame: Capture, members: Sequence[Capture]) -> float:
    """Above 0 if the frame belongs with these, and higher the surer that is."""
    if _sensor(frame) != _sensor(members[0]):
        return 0
    pause = min(_pause(frame, member) for member in members)
    if pause > SCENES.pause_when_alike:
        return 0
    if any(_repeats(frame, member) for member in members):
        return 1
    picture = frame.details.thumbnail or ""
    others = [m.details.thumbnail for m in members if picture and m.details.thumbnail]
    # A filter changes the brightness of the whole picture by one factor; other light does not.
    is_filtered = any(brightness_ratio(picture, other) for other in others)
    if not (is_filtered or any(_same_light(frame, m) for m in members)):
        return 0
    scores = [s for other in others if (s := thumbnail_correlation(picture, other)) is not None]
    if scores:
        return max(scores) if max(scores) >= THUMBNAILS.alike else 0
    return THUMBNAILS.alike / (2 + pause) if pause <= SCENES.pause_when_unsure else 0


def _repeats(a: Capture, b: Capture) -> bool:
    """Whatever the pictures: a burst in one file may drift, and a flat field has none."""
    if a.role == b.role == "burst":
        return a.source == b.source
    is_level = math.isclose(mean_level(a), mean_level(b), rel_tol=SCENES.same_level)
    return a.role == b.role == "calibration" and is_level and equal_settings(a, b)


def _sensor(frame: Capture) -> tuple[object, ...]:
    return frame.camera, frame.details.body, frame.shape, frame.cfa


def _pause(a: Capture, b: Capture) -> float:
    """Seconds in which the shutter was shut between two frames; 0 if they do not say."""
    if not (a.details.taken_at and b.details.taken_at):
        return 0
    first, second = map(datetime.fromisoformat, (a.details.taken_at, b.details.taken_at))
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
    dim, bright = mean_level(a), mean_level(b)
    is_equal = a.iso == b.iso and gain > 1 - EXPOSURE.same_setting
    tolerance = SCENES.tolerance_when_equal if is_equal else SCENES.tolerance
    most = bright * gain**0.5 * tolerance  # the root, as clipping holds the brighter frame back
    return bool(bright * gain / tolerance - SCENES.black_error <= dim <= most + SCENES.black_error)
