"""A denoised frame as a DNG that develops as its source does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import IO

import numpy as np

from dndx import __version__
from dndx.capture import Capture
from dndx.evaluation.crops import on_sensor
from dndx.formats.dng import COLOUR_CODES, DENOISED_BY, DngTags, dng_directory, dng_head
from dndx.formats.tiff import EXIF, Directory, packed
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.scoring.export_writers import dng_tags
from dndx.sources.carried_tags import carried_tags, without, without_serials
from dndx.sources.decoders.dng_tags import read_dng_layout
from dndx.sources.decoders.patterns import continued
from dndx.sources.entry import SourceFrame

_WHITE = 65535
_BELOW_BLACK = (1 / 63, 1 / 3)  # the least and the most room, as an intensity
_SOFTWARE, _NOISE_REDUCTION_APPLIED, _LINEAR_RESPONSE_LIMIT = 305, 50935, 50734
_VERSION, _PLANE_COLOURS, _MATRIX, _NEUTRAL = 50706, 50710, 50721, 50728
_NAMES = (271, 272, 50708, 50709)
_WHITE_BALANCE = (_NEUTRAL, 50729)
# Matrices, their lights, and the profiles that build on them.
_CALIBRATION = (
    *(_PLANE_COLOURS, *range(_MATRIX, _NEUTRAL), 50778, 50779, *range(50831, 50835), 50931, 50932),
    *(50934, *range(50936, 50943), 50964, 50965, 50981, 50982, *range(52529, 52535), 52537, 52538),
)
# The source's tags that yield to what the user stated.
_OVERRULED = {
    "camera": _NAMES,
    "iso": (34855, *range(34864, 34870)),
    "exposure_time": (33434, 37377),
    "f_number": (33437, 37378),
    "white_balance": _WHITE_BALANCE,
    "xyz_to_camera": _CALIBRATION,
}


@dataclass(frozen=True)
class SourceTags:
    """What a frame's file adds to its capture. By default nothing, as for a file that is gone."""

    tags: Directory | None = None
    # A DNG's crop and opcodes are relative to these, in sensor pixels.
    sensor: Box | None = None
    active_area: Box | None = None

    @classmethod
    def of(cls, file: IO[bytes], entry: SourceFrame) -> "SourceTags":
        dng = read_dng_layout(file, entry)
        overruled = (code for name in entry.overrides for code in _OVERRULED.get(name, ()))
        tags = without(carried_tags(file, dng), overruled)
        if dng is None:
            return cls(tags)
        return cls(tags, Box(0, 0, dng.page.imagelength, dng.page.imagewidth), dng.active_area)


def _black_level(capture: Capture, gain: float) -> int:
    """With room for all that the source has below black: to cut that off lifts the shadows."""
    room = np.clip(gain * np.max(capture.black_level * capture.scale), *_BELOW_BLACK)
    return math.ceil(_WHITE * float(room / (1 + room)))


def as_counts(intensity: Array, capture: Capture, gain: float) -> Array:
    """A piece of the mosaic of a frame that was amplified by `gain`."""
    black = _black_level(capture, gain)
    counts = np.rint(intensity * (_WHITE - black) + black)
    return capture.colour_filter.merge(counts.clip(0, _WHITE).astype("<u2"))


def write_denoised_dng(
    path: Path, rows: Sequence[Sequence[Array]], capture: Capture, source: SourceTags, gain: float
) -> None:
    """`rows` hold blocks of `as_counts`."""
    period, black = capture.colour_filter.period, _black_level(capture, gain)
    sensor = picture = on_sensor(Box.whole(capture.shape), period)
    active = on_sensor(capture.active_area, period)
    if source.sensor and source.active_area:
        sensor, active = source.sensor, source.active_area
        picture = picture.moved(*capture.details.margins or active[:2])
    inset = active.top - picture.top, active.left - picture.left
    letters = continued(np.array([list(row) for row in capture.colour_filter.rows]), inset)
    own = replace(
        _own_tags(capture),
        cfa=ColourFilter(tuple(map("".join, letters))),
        black=black,
        white=_WHITE,
        active_area=None if active == sensor else active,
    )
    first = _merged(dng_directory(sensor.shape, own), source.tags or {}, capture)
    if gain != 1:
        first.pop(_LINEAR_RESPONSE_LIMIT, None)
    first[_SOFTWARE] = "ascii", f"{DENOISED_BY} {__version__}"
    first[_NOISE_REDUCTION_APPLIED] = "rational", 1
    with path.open("wb") as file:
        details = capture.details
        file.write(dng_head(without_serials(first, [details.body, details.lens_serial])))
        for strip in _strips(rows, picture, sensor, active, period, black):
            file.write(strip.data)


def _own_tags(capture: Capture) -> DngTags:
    time = capture.details.taken_at
    return replace(dng_tags(capture), timestamp=datetime.fromisoformat(time) if time else None)


def _merged(own: Directory, carried: Directory, capture: Capture) -> Directory:
    """The source's tags, and our own where it has none of their kind."""
    if _MATRIX not in own:  # monochrome, whatever the source said
        carried = without(carried, (*_CALIBRATION, *_WHITE_BALANCE))
    if _MATRIX in carried:
        own = without(own, _CALIBRATION)
    else:
        carried = without(carried, _CALIBRATION)
    if not carried.keys().isdisjoint(_NAMES):
        own = without(own, _NAMES[:2])
    merged = without(own, _WHITE_BALANCE) | carried
    merged[_VERSION] = max(own[_VERSION], merged[_VERSION], key=lambda entry: packed(*entry))
    if EXIF in own and EXIF in carried:
        merged[EXIF] = "directory", own[EXIF][1] | carried[EXIF][1]
    if capture.white_balance and merged.keys().isdisjoint(_WHITE_BALANCE):
        gains = dict(zip(capture.colour_filter.colours, capture.white_balance, strict=True))
        order = packed(*merged.get(_PLANE_COLOURS, ("byte", (0, 1, 2))))
        merged[_NEUTRAL] = "rational", [1 / gains.get(COLOUR_CODES[code], 1) for code in order]
    return merged


def _strips(
    rows: Sequence[Sequence[Array]],
    picture: Box,
    sensor: Box,
    active: Box,
    period: tuple[int, int],
    black: int,
) -> Iterator[Array]:
    """The sensor's rows, a few at a time. Outside the picture and the active area it is black.

    A capture lacks the lines that fill no period. They repeat the nearest of their colours.
    """
    shown = picture if active.overlap(picture) == active else active
    lines = []
    for start, stop, first, size, step in zip(
        shown[:2], shown[2:], picture[:2], picture.shape, period, strict=True
    ):
        wanted = np.arange(start, stop) - first
        lines.append((wanted // step).clip(0, size // step - 1) * step + wanted % step)
    ys, xs = lines
    sides = (0, 0), (shown.left, sensor.right - shown.right)
    yield np.full((shown.top, sensor.right), black, "<u2")
    top = 0
    for blocks in rows:
        strip = np.hstack(blocks)
        own = ys[(ys >= top) & (ys < top + len(strip))] - top
        yield np.pad(strip[own].take(xs, axis=1), sides, constant_values=black)
        top += len(strip)
    yield np.full((sensor.bottom - shown.bottom, sensor.right), black, "<u2")
