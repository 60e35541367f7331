"""Frames that are not camera raws: TIFF, PNG, NumPy, MATLAB and headerless files."""

import io
from typing import IO, Any

import numpy as np

from dndx.errors import DndxError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders.arrays import READERS, read_headerless
from dndx.sources.decoders.dng_tags import DEMOSAICED
from dndx.sources.decoders.exif import read_exif
from dndx.sources.entry import Decoded, FrameError, split
from dndx.sources.inspection.checks import shows_mosaic, sides_look_swapped


def decode_plain(file: IO[bytes], suffix: str, stated: dict[str, Any]) -> Decoded:
    """What the file cannot say comes from `stated`, or else is assumed with a warning."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        mosaic = _as_counts(READERS.get(suffix, read_headerless)(file, size, stated))
    except DndxError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise FrameError(f"is truncated, damaged or no {suffix} file: {error}") from error
    wanted = stated.get("height", mosaic.shape[0]), stated.get("width", mosaic.shape[1])
    if wanted != mosaic.shape:
        raise FrameError(
            f"has {mosaic.shape[1]} x {mosaic.shape[0]} pixels, not the {wanted[1]} x {wanted[0]} "
            "stated as its width and height."
        )
    if "cfa" not in stated and shows_mosaic(mosaic):
        raise FrameError(
            "shows a colour mosaic but does not say which. State it with --cfa or in a catalog's "
            "cfa column: RGGB, BGGR, GRBG, GBRG, xtrans, quad or mono."
        )
    cfa = ColourFilter.parse(stated.get("cfa", "mono"))
    if suffix not in READERS and sides_look_swapped(mosaic, cfa.period[0]):
        raise FrameError(
            "makes a picture only with its width and height swapped. State them the other way "
            "round; width counts the pixels that follow each other in the file."
        )
    planes, trimmed = split(mosaic, cfa)
    levels = {"black_level": 0, "white_level": _full_scale(mosaic, stated)}
    tags = (read_exif(file) if suffix in (".tif", ".tiff") else {}) | levels
    decoded = Decoded(planes, cfa, tags, {"trimmed": trimmed})
    guesses = {"cfa": "mono"} | (levels if mosaic.dtype.kind != "f" else {})
    if assumed := [f"{name} {value}" for name, value in guesses.items() if name not in stated]:
        decoded.warnings.append(
            f"is taken to have {', '.join(assumed)}. If that is wrong, state it in a catalog or "
            "with the option of that name."
        )
    return decoded


def _as_counts(array: Array) -> Array:
    array = np.squeeze(array)
    if array.ndim == 3 and 3 in (array.shape[0], array.shape[2]):
        raise FrameError(DEMOSAICED)
    if array.ndim != 2 or array.dtype.kind not in "uif":
        raise FrameError(
            f"holds {array.dtype} values of shape {array.shape}. Save each frame as one 2-D "
            "mosaic of numbers, in a file of its own."
        )
    if array.dtype.kind == "f":
        return array.astype(np.float32, copy=False)
    if array.dtype.itemsize > 2 and array.min() >= 0 and array.max() <= 65535:
        return array.astype(np.uint16)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _full_scale(mosaic: Array, stated: dict[str, Any]) -> int:
    if mosaic.dtype.kind == "f":
        return 1
    if mosaic.dtype.itemsize > 2 and "white_level" not in stated:
        raise FrameError(f"holds {mosaic.dtype} counts. State its white_level.")
    return int(np.iinfo(mosaic.dtype).max)
