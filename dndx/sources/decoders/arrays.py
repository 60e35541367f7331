"""Frames that are not camera raws: arrays and bare dumps, which say little about themselves."""

import io
from typing import IO, Any

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders.array_files import OPENERS, open_array_file
from dndx.sources.decoders.axes import as_mosaic, frames_of
from dndx.sources.decoders.dumps import read_dump, width_of
from dndx.sources.entry import (
    Decoded,
    FrameError,
    SourceFrame,
    as_counts,
    chosen_frame,
    split,
    wording_damage,
)
from dndx.sources.inspection.checks import (
    has_swapped_bytes,
    packed_type,
    shows_mosaic,
    sides_look_swapped,
)
from dndx.sources.values import MIPI_BITS


def decode_array_file(file: IO[bytes], entry: SourceFrame) -> Decoded:
    """What the file cannot say comes from the overrides, or else is assumed with a warning."""
    overrides, is_dump = entry.overrides, entry.file.suffix not in OPENERS
    with wording_damage(entry.file.suffix):
        mosaic, tags, warnings, assumed = _read(file, entry)
    mosaic = as_counts(mosaic)
    stated = tags | overrides
    _check_bytes(mosaic, entry)
    _check_shape(mosaic, overrides)
    if "cfa" not in stated and shows_mosaic(mosaic):
        raise FrameError(
            "shows a colour mosaic but does not say which. State it with --cfa or in a catalog's "
            "cfa column: RGGB, BGGR, GRBG, GBRG, xtrans, quad or mono."
        )
    cfa = ColourFilter.parse(stated.get("cfa", "mono"))
    if is_dump and "stride" not in overrides and sides_look_swapped(mosaic, cfa.period[0]):
        raise FrameError(
            "makes a picture only with its width and height swapped. State them the other way "
            "round; width counts the pixels that follow each other in the file."
        )
    planes, trimmed = split(mosaic, cfa)
    levels = {"black_level": 0, "white_level": _full_scale(mosaic, stated)}
    guesses = {"cfa": "mono"} | (levels if mosaic.dtype.kind != "f" else {}) | assumed
    if listed := [f"{name} {value}" for name, value in guesses.items() if name not in stated]:
        warnings.append(
            f"is taken to have {', '.join(listed)}. If that is wrong, state it in a catalog or "
            "with the option of that name."
        )
    return Decoded(planes, cfa, levels | tags, {"trimmed": trimmed}, warnings)


def count_array_frames(file: IO[bytes], entry: SourceFrame) -> int:
    array = open_array_file(file, entry.file.suffix, entry.overrides)
    return frames_of(array, entry.overrides, _array_key(entry)).count


def _array_key(entry: SourceFrame) -> object:
    return entry.file, "array", entry.overrides.get("variable")


def _read(
    file: IO[bytes], entry: SourceFrame
) -> tuple[Array, dict[str, Any], list[str], dict[str, Any]]:
    """The mosaic, the file's tags, warnings, and what had to be assumed."""
    overrides = entry.overrides
    if entry.file.suffix not in OPENERS:
        return read_dump(file, overrides), {}, [], {}
    array = open_array_file(file, entry.file.suffix, overrides)
    frames = frames_of(array, overrides, _array_key(entry))
    frame = frames.read(chosen_frame(overrides.get("stack_index"), frames.count))
    if _is_buffer(frame := np.squeeze(frame), overrides):
        return _unpacked(frame, overrides), array.tags, array.warnings, {}
    cfa = overrides.get("cfa", array.tags.get("cfa"))
    mosaic, order = as_mosaic(frame, cfa, overrides.get("third_axis"))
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
    if mosaic.dtype.itemsize == 2 and has_swapped_bytes(mosaic):
        remedy = (
            "It was saved so; swap the bytes back, as NumPy's byteswap does."
            if entry.file.suffix in OPENERS
            else "State the other one: the dtype uint16 is little-endian, and uint16be big-endian."
        )
        raise FrameError(f"is noise, but makes a picture in the other byte order. {remedy}")
    if mosaic.dtype == np.uint8 and (dtype := packed_type(mosaic)):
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
