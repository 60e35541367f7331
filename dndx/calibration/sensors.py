"""Telling apart the sensors and read-out modes that share one camera name.

Another model, body or colour filter is another sensor. Another size, bit depth, shutter or lens may
be just a crop or a setting, so it makes another mode only where the noise differs too.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.outliers import NoiseLevels
from dndx.calibration.settings import MODES
from dndx.capture import Capture

_Tags = tuple[Any, ...]

# Each tag, and how a label words it.
_SENSOR_TAGS: dict[str, Callable[[Capture], Any]] = {
    "{}": lambda c: (
        str(c.details.unique_model or "").removeprefix(c.camera).strip(" -_")
        or c.details.unique_model
    ),
    "body {}": lambda c: c.details.body,
    "filter {}": lambda c: "".join(c.colour_filter.colours),
}
_MODE_TAGS: dict[str, Callable[[Capture], Any]] = {
    "{0[1]}x{0[0]}": lambda c: tuple(np.multiply(c.shape[1:], c.colour_filter.period).tolist()),
    "{} bits": lambda c: c.details.bit_depth,
    "{} shutter": lambda c: c.details.shutter_type,
    # A phone may name its sensors by their lenses alone.
    "{}": lambda c: (
        c.details.lens or (f"{c.details.focal_length:g} mm" if c.details.focal_length else None)
    ),
}


def with_sensor_labels(captures: Sequence[Capture]) -> list[Capture]:
    """The captures, with what tells their sensor from the others added to their `camera`."""
    by_camera = defaultdict(list)
    for capture in captures:
        by_camera[capture.camera].append(capture)
    labels: dict[int, str] = {}
    for camera, own in by_camera.items():
        numbers = _body_numbers(own)
        numbered = [c.with_details(body=numbers.get(c.details.body)) for c in own]
        tags = list(zip(*(_filled_in(numbered, tag) for tag in _SENSOR_TAGS.values()), strict=True))
        worded = _labels(camera, list(dict.fromkeys(tags)), list(_SENSOR_TAGS))
        labels |= {id(capture): worded[each] for capture, each in zip(own, tags, strict=True)}
    return [replace(capture, camera=labels[id(capture)]) for capture in captures]


def mode_labels(captures: Sequence[Capture], frames: Iterable[FrameMeasurement]) -> dict[str, str]:
    """The camera label of each capture of one sensor, by its slot."""
    tags = _scene_tags(captures)
    counts = Counter(tags.values())
    if len(counts) == 1:
        return dict.fromkeys(tags, captures[0].camera)
    measured: dict[_Tags, dict[int, list[FrameMeasurement]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for frame in frames:
        if not (frame.dark or frame.is_reference):  # a reference may be a mean
            measured[tags[frame.capture.slot]][frame.capture.iso].append(frame)
    noise = {
        each: {iso: found for iso, own in measured[each].items() if (found := NoiseLevels.of(own))}
        for each in counts
    }
    modes: list[_Tags] = []  # each stands for those that agree with it
    mode_of = {}
    for own in sorted(counts, key=lambda each: (not noise[each], -counts[each], str(each))):
        alike = [mode for mode in modes if _agree(own, noise[own], mode, noise[mode])]
        mode_of[own] = max(alike, key=lambda mode: _equal_tags(own, mode), default=own)
        if not alike:
            modes.append(own)
    worded = _labels(captures[0].camera, modes, list(_MODE_TAGS))
    return {slot: worded[mode_of[each]] for slot, each in tags.items()}


def label_without_serial(capture: Capture) -> str | None:
    """Its stored label, unless that calls its body by the serial number, as it once did."""
    body = _stored_body(capture)
    return None if body and body == capture.details.body else capture.details.sensor


def _stored_body(capture: Capture) -> str | None:
    label = (capture.details.sensor or "").removeprefix(capture.camera)
    found = re.search(r"(?:\(|, )body (.+?)(?:, filter \w+)?\)(?: \(|$)", label)
    return found[1] if found else None


def _body_numbers(captures: Sequence[Capture]) -> dict[str | None, str]:
    """What labels call each serial number, since labels get shared. A body keeps its stored one."""
    numbers: dict[str | None, str] = {}
    serials = sorted({c.details.body for c in captures if c.details.body})
    for c in captures:
        if c.details.body and (stored := _stored_body(c)) and stored not in numbers.values():
            numbers.setdefault(c.details.body, stored)
    free = (str(n) for n in itertools.count(1) if str(n) not in numbers.values())
    for serial in serials:
        if serial not in numbers:
            numbers[serial] = next(free)
    return numbers


def _filled_in(captures: Sequence[Capture], tag: Callable[[Capture], Any]) -> list[Any]:
    """A frame without the tag takes its scene's or its camera's, if there is only one."""
    known: dict[str | None, set[Any]] = defaultdict(set)
    for capture in filter(tag, captures):
        for scope in (capture.scene, None):
            known[scope].add(tag(capture))
    only = {scope: values.pop() for scope, values in known.items() if len(values) == 1}
    return [tag(c) or only.get(c.scene) or only.get(None) for c in captures]


def _scene_tags(captures: Sequence[Capture]) -> dict[str, _Tags]:
    """Frames that can make a pair stay together, under the tags of the noisiest."""

    def group(c: Capture) -> object:
        return c.slot if c.role == "dark" else (c.scene, c.shape)

    noisiest = {
        group(c): c for c in sorted(captures, key=lambda c: (c.iso, -(c.exposure_time or 0)))
    }
    return {c.slot: tuple(tag(noisiest[group(c)]) for tag in _MODE_TAGS.values()) for c in captures}


def _equal_tags(a: _Tags, b: _Tags) -> list[bool]:
    return [first == second for first, second in zip(a, b, strict=True)]


def _agree(
    tags: _Tags, noise: dict[int, NoiseLevels], other_tags: _Tags, other: dict[int, NoiseLevels]
) -> bool:
    if common := noise.keys() & other.keys():
        return all(noise[iso].ratio_to(other[iso]) == 1 for iso in common)
    if noise and other:
        # Without a common ISO only the shot noise can be compared.
        (low, low_error), (high, high_error) = sorted(_shot_noise(each) for each in (noise, other))
        most, least = low + MODES.significance * low_error, high - MODES.significance * high_error
        if most < least / MODES.other_gain:
            return False
        if max(low_error / low, high_error / high) < MODES.largest_gain_error:
            return True
    down, across = np.abs(np.log(np.divide(tags[0], other_tags[0])))
    return bool(down < np.log(MODES.binned) or abs(down - across) > MODES.same_aspect)


def _shot_noise(noise: dict[int, NoiseLevels]) -> tuple[float, float]:
    """β1 per unit of ISO and its standard error, from the ISO that measures it best."""
    each = [
        (n.fit.usable()[:, 0].mean() / iso, n.fit.stderr[:, 0].mean() / iso)
        for iso, n in noise.items()
    ]
    return min(each, key=lambda found: found[1] / found[0])


def _labels(camera: str, tags: Sequence[_Tags], wordings: Sequence[str]) -> dict[_Tags, str]:
    """Each gets the first tags that it takes to tell all apart."""
    telling: list[int] = []

    def distinct(chosen: list[int]) -> int:
        return len({tuple(each[i] for i in chosen) for each in tags})

    for i in range(len(wordings)):
        if distinct([*telling, i]) > distinct(telling):
            telling.append(i)
    words = {each: [wordings[i].format(each[i]) for i in telling if each[i]] for each in tags}
    return {each: f"{camera} ({', '.join(own)})" if own else camera for each, own in words.items()}
