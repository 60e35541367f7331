"""Frames that are not camera raws: arrays and bare dumps, which say little about themselves."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders.array_files import OPENERS, ArrayFile, open_array_file
from dndx.sources.decoders.dumps import MIPI_BITS, read_dump, width_of
from dndx.sources.entry import (
    DEMOSAICED,
    MAX_PIXELS,
    Decoded,
    FrameError,
    SourceFrame,
    as_counts,
    check_size,
    chosen_frame,
    split,
    wording_damage,
)
from dndx.sources.inspection import checks
from dndx.sources.inspection.white_level import shown_white_level, white_evidence
from dndx.sources.recent import recent

_IF_FRAMES = "If they are frames, state the third_axis frames."
# Where other programs put the two greens: RGBG is the order of SID's code.
_OTHER_ORDERS = {(1, 3): "RGBG", (0, 3): "GRBG or GBRG"}


@dataclass(frozen=True)
class Frames:
    count: int
    read: Callable[[int], Array]  # one frame, which may still have planes or colours


def decode_array_file(file: IO[bytes], entry: SourceFrame) -> Decoded:
    """What the file cannot say comes from the overrides, or else is assumed with a warning."""
    overrides, is_dump = entry.overrides, entry.file.suffix not in OPENERS
    with wording_damage(entry.file.suffix):
        mosaic, tags, warnings, assumed = _read(file, entry)
    mosaic = as_counts(mosaic)
    stated = tags | overrides
    _check_bytes(mosaic, entry)
    _check_shape(mosaic, overrides)
    if "cfa" not in stated and checks.shows_mosaic(mosaic):
        raise FrameError(
            "shows a colour mosaic but does not say which. State it with --cfa or in a catalog's "
            "cfa column: RGGB, BGGR, GRBG, GBRG, xtrans, quad or mono."
        )
    cfa = ColourFilter.parse(stated.get("cfa", "mono"))
    if is_dump and "stride" not in overrides and checks.sides_look_swapped(mosaic, cfa.period[0]):
        raise FrameError(
            "makes a picture only with its width and height swapped. State them the other way "
            "round; width counts the pixels that follow each other in the file."
        )
    planes, trimmed = split(mosaic, cfa)
    levels = {"black_level": 0, "white_level": _full_scale(mosaic, stated)}
    details: dict[str, Any] = {"trimmed": trimmed}
    if mosaic.dtype.kind != "f" and "white_level" not in stated:
        details |= white_evidence(mosaic, levels["white_level"])
        levels["white_level"] = shown_white_level([details]) or levels["white_level"]
    guesses = {"cfa": "mono"} | (levels if mosaic.dtype.kind != "f" else {}) | assumed
    if listed := [f"{name} {value}" for name, value in guesses.items() if name not in stated]:
        warnings.append(
            f"is taken to have {', '.join(listed)}. If that is wrong, state it in a catalog or "
            "with the option of that name."
        )
    return Decoded(planes, cfa, levels | tags, details, warnings)


def _read(
    file: IO[bytes], entry: SourceFrame
) -> tuple[Array, dict[str, Any], list[str], dict[str, Any]]:
    """The mosaic, the file's tags, warnings, and what had to be assumed."""
    overrides = entry.overrides
    if entry.file.suffix not in OPENERS:
        return read_dump(file, overrides), {}, [], {}
    array = open_array_file(file, entry)
    frames = frames_of(array, entry)
    frame = frames.read(chosen_frame(overrides.get("stack_index"), frames.count))
    if _is_buffer(frame := np.squeeze(frame), overrides):
        return _unpacked(frame, overrides), array.tags, array.warnings, {}
    cfa = overrides.get("cfa", array.tags.get("cfa"))
    mosaic, order = _as_mosaic(frame, cfa, overrides.get("third_axis"))
    return mosaic, array.tags, array.warnings, {"third_axis": order} if order else {}


def _is_buffer(frame: Array, overrides: dict[str, Any]) -> bool:
    """Whether an array holds the bytes of a dump, as a camera's driver hands them over."""
    is_wider = not overrides.get("dtype", "u1").endswith("u1")
    return frame.dtype == np.uint8 and frame.ndim <= 2 and is_wider


def _unpacked(buffer: Array, overrides: dict[str, Any]) -> Array:
    described = {name: value for name, value in overrides.items() if name != "stack_index"}
    if buffer.ndim == 2:
        height, stride = buffer.shape
        width = width_of(stride, overrides["dtype"])
        described = {"height": height, "stride": stride, "width": width} | described
    return read_dump(io.BytesIO(buffer.tobytes()), described)


def _check_bytes(mosaic: Array, entry: SourceFrame) -> None:
    if mosaic.dtype.itemsize == 2 and checks.has_swapped_bytes(mosaic):
        remedy = (
            "It was saved so; swap the bytes back, as NumPy's byteswap does."
            if entry.file.suffix in OPENERS
            else "State the other one: the dtype uint16 is little-endian, and uint16be big-endian."
        )
        raise FrameError(f"is noise, but makes a picture in the other byte order. {remedy}")
    if mosaic.dtype == np.uint8 and (dtype := checks.packed_type(mosaic)):
        raise FrameError(
            f"looks like a buffer of {dtype.upper()} pixels, and not like 8-bit ones. State the "
            f"dtype {dtype}, and the width in pixels if its rows are padded."
        )


def _check_shape(mosaic: Array, overrides: dict[str, Any]) -> None:
    wanted = overrides.get("height", mosaic.shape[0]), overrides.get("width", mosaic.shape[1])
    if wanted != mosaic.shape:
        raise FrameError(
            f"has {mosaic.shape[1]} x {mosaic.shape[0]} pixels, not the {wanted[1]} x {wanted[0]} "
            "stated as its width and height."
        )


def _full_scale(mosaic: Array, stated: dict[str, Any]) -> int:
    if mosaic.dtype.kind == "f":
        return 1
    if mosaic.dtype.itemsize > 2 and "white_level" not in stated:
        raise FrameError(f"holds {mosaic.dtype} counts. State its white_level.")
    if stated.get("dtype") in MIPI_BITS:
        return int(2 ** MIPI_BITS[stated["dtype"]] - 1)
    return int(stated.get("full_scale", np.iinfo(mosaic.dtype).max))


def frames_of(array: ArrayFile, entry: SourceFrame) -> Frames:
    """What the axes of an array are: frames of a stack, planes of a colour filter, or colours."""
    shape, overrides = tuple(n for n in array.shape if n != 1), entry.overrides
    key = entry.file, "array", overrides.get("variable")  # a stack's frames share one reading
    third_axis = overrides.get("third_axis")

    def whole() -> Array:
        if math.prod(shape) > MAX_PIXELS:
            raise FrameError(
                f"must be read whole, and has more than the limit of {MAX_PIXELS // 10**6} million "
                "values. Split it, or save it as a TIFF with a page for each frame."
            )
        return np.squeeze(array.read())

    def along(axis: int) -> Frames:
        if axis == 0 and array.read_slice and array.shape[0] > 1:
            check_size(math.prod(shape[1:-1]), shape[-1])
            return Frames(shape[0], array.read_slice)
        return Frames(shape[axis], lambda n: np.moveaxis(recent(key, whole), axis, 0)[n])

    if len(shape) == 4 and third_axis == "frames":
        return Frames(shape[0] * shape[1], lambda n: recent(key, whole)[divmod(n, shape[1])])
    if len(shape) == 4 and {shape[1], shape[3]} & {3, 4}:
        return along(0)
    if len(shape) == 3 and third_axis in (None, "frames"):
        slices = along(0 if array.has_pages else _short_axis(shape, array.stack_axis))
        if third_axis or _is_stack(slices, array, overrides):
            return slices
    return Frames(1, lambda _: whole())


def _short_axis(shape: tuple[int, ...], usual: int) -> int:
    """Whether the first or the last of three axes is not the picture's."""
    first, middle, last = shape
    if 3 * first <= min(middle, last) or first != middle == last:
        return 0
    return -1 if 3 * last <= min(first, middle) or first == middle != last else usual


def _is_stack(slices: Frames, array: ArrayFile, overrides: dict[str, Any]) -> bool:
    cfa = overrides.get("cfa", array.tags.get("cfa"))
    if cfa:
        may_be_planes = slices.count == len(ColourFilter.parse(cfa).channels)
    else:
        may_be_planes = slices.count == 4 and not array.has_pages
    may_be_colours = slices.count == 3 and not array.has_pages
    if not (may_be_planes or may_be_colours):
        return True
    first = np.squeeze(slices.read(0))
    if may_be_colours and np.array_equal(first, np.squeeze(slices.read(1))):
        return False
    return checks.shows_mosaic(first)  # which neither a plane nor a colour does


def _as_mosaic(frame: Array, cfa: str | None, order: str | None) -> tuple[Array, str | None]:
    """One frame as (y, x), and the order of its planes if that had to be assumed."""
    if frame.ndim not in (2, 3) or frame.dtype.kind not in "uif" or not frame.size:
        raise FrameError(
            f"holds {frame.dtype} values of shape {frame.shape}. Save each frame as one 2-D "
            "mosaic of numbers, or several as a 3-D stack."
        )
    if frame.ndim == 2:
        return frame, None
    colour_filter = ColourFilter.parse(cfa or "RGGB")
    sizes = (3, len(colour_filter.channels))
    is_last = frame.shape[0] not in sizes or (frame.shape[2] in sizes and frame.shape[2] <= 4)
    planes = np.moveaxis(frame, 2, 0) if is_last else frame
    if len(planes) == 3:
        if all(np.array_equal(planes[0], plane, equal_nan=True) for plane in planes[1:]):
            return planes[0], None  # grey, saved as colour
        raise FrameError(f"{DEMOSAICED} {_IF_FRAMES.replace('they', 'its three slices')}")
    if cfa is None or len(planes) != len(colour_filter.channels):
        raise FrameError(
            f"holds {len(planes)} slices. If they are the planes of a colour filter, state the cfa "
            f"that has as many. {_IF_FRAMES}"
        )
    if order in (None, "frames"):
        _check_greens(planes, colour_filter)
        return colour_filter.merge(planes), "".join(colour_filter.colours)
    return colour_filter.merge(planes[_channel_order(str(order), colour_filter)]), None


def _channel_order(letters: str, cfa: ColourFilter) -> list[int]:
    """For each channel, its plane. The filter's own letters mean its sites, row by row."""
    if letters == "".join(cfa.rows):
        return [row * cfa.period[1] + column for row, column in cfa.sites]
    if sorted(letters) != sorted(cfa.colours):
        raise FrameError(f"has the colours {''.join(cfa.colours)}, not the third_axis {letters}.")
    return sorted(range(len(letters)), key=lambda n: cfa.colours.index(letters[n]))


def _check_greens(planes: Array, cfa: ColourFilter) -> None:
    if not cfa.is_bayer:
        return
    means = planes[:, :: max(planes.shape[1] // 64, 1)].mean(axis=(1, 2), dtype=float)
    for (a, b), order in _OTHER_ORDERS.items():
        apart = abs(means[1] - means[2])
        if apart > max(10 * abs(means[a] - means[b]), 0.03 * means[1]):
            raise FrameError(
                f"has four planes, of which numbers {a + 1} and {b + 1} look like the greens. "
                f"State their order as third_axis, such as {order}; the default is RGGB."
            )
