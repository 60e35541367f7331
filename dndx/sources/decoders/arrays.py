"""Frames that are not camera raws: TIFF, PNG, NumPy, MATLAB and headerless files."""

import io
import math
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from dndx.errors import DndxError
from dndx.formats.mat import mat_shapes, read_mat
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.sources.decoders.exif import read_exif
from dndx.sources.entry import DEMOSAICED, Decoded, FrameError, check_size, split
from dndx.sources.inspection.checks import shows_mosaic, sides_look_swapped

_BEST_PACKING = 1500  # bytes out for each byte in, of Deflate or LZW
_ORIENTATION = 274
_LOSSY_TIFF = (6, 7, 34892)


def _png(file: IO[bytes], size: int, overrides: dict[str, Any]) -> Array:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(file) as image:
        check_size(image.height, image.width, _BEST_PACKING * size)
        if image.mode not in ("L", "I", "I;16"):
            raise FrameError(DEMOSAICED if "RGB" in image.mode else "is no 8- or 16-bit grey PNG.")
        return np.asarray(image)


def _tiff(file: IO[bytes], size: int, overrides: dict[str, Any]) -> Array:
    import tifffile

    with tifffile.TiffFile(file, name="frame") as tiff:
        page, shape = tiff.pages.first, tiff.series[0].shape
        is_packed = page.compression != tifffile.COMPRESSION.NONE
        check_size(page.imagelength, page.imagewidth, size * (_BEST_PACKING if is_packed else 8))
        if page.samplesperpixel >= 3:
            raise FrameError(DEMOSAICED)
        frames = sum(p.shape == page.shape for p in tiff.pages[:2])
        if frames > 1 or math.prod(shape) > page.size:
            raise FrameError("holds several frames. Save each in a file of its own.")
        if page.compression in _LOSSY_TIFF or page.photometric in (0, 3):
            raise FrameError("has lossy compression, a palette or inverted values: save it plain.")
        if page.compression != tifffile.COMPRESSION.LZW:
            return page.asarray(maxworkers=1)
    # Many programs write LZW by default, for which tifffile would need a large package more.
    from PIL.TiffImagePlugin import TiffImageFile

    file.seek(0)
    with TiffImageFile(file) as image:
        image.getexif().pop(_ORIENTATION, None)  # or Pillow would turn the mosaic
        return np.asarray(image)


def _npy(file: IO[bytes], size: int, overrides: dict[str, Any]) -> Array:
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)[0]
    check_size(math.prod(shape[:-1]), math.prod(shape[-1:]), size)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _mat(file: IO[bytes], size: int, overrides: dict[str, Any]) -> Array:
    shapes = mat_shapes(file)
    images = [name for name, shape in shapes.items() if sum(n > 4 for n in shape) >= 2]
    chosen = [name for name in images if name == overrides.get("variable", name)]
    if not images:
        raise FrameError("holds no picture. Save the frame as one 2-D array, outside any struct.")
    if len(chosen) != 1:
        raise FrameError(
            f"holds these pictures: {', '.join(images)}. Name the frame with "
            "--variable or in a catalog's variable column."
        )
    height, *rest = shapes[chosen[0]]
    check_size(height, math.prod(rest), _BEST_PACKING * size)
    return np.asarray(read_mat(file, chosen)[chosen[0]])


def read_headerless(file: IO[bytes], size: int, overrides: dict[str, Any]) -> Array:
    if missing := [name for name in ("width", "height", "dtype") if name not in overrides]:
        raise FrameError(
            f"has no header that dndx knows. If it is a bare dump of pixels, state its "
            f"{', '.join(missing)} in a catalog or with the options of those names."
        )
    height, width, dtype = overrides["height"], overrides["width"], np.dtype(overrides["dtype"])
    check_size(height, width)
    offset = overrides.get("offset", 0)
    needed = offset + height * width * dtype.itemsize
    if needed != size:
        raise FrameError(
            f"has {size} bytes, but {width} x {height} pixels of {dtype.name} take {needed}. "
            "Check width, height and dtype, and give the bytes of any header as offset."
        )
    file.seek(offset)
    return np.frombuffer(file.read(), dtype).reshape(height, width)


READERS: dict[str, Callable[[IO[bytes], int, dict[str, Any]], Array]] = {
    ".png": _png,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".npy": _npy,
    ".mat": _mat,
}


def decode_array_file(file: IO[bytes], suffix: str, overrides: dict[str, Any]) -> Decoded:
    """What the file cannot say comes from `overrides`, or else is assumed with a warning."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        mosaic = _as_counts(READERS.get(suffix, read_headerless)(file, size, overrides))
    except DndxError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise FrameError(f"is truncated, damaged or no {suffix} file: {error}") from error
    wanted = overrides.get("height", mosaic.shape[0]), overrides.get("width", mosaic.shape[1])
    if wanted != mosaic.shape:
        raise FrameError(
            f"has {mosaic.shape[1]} x {mosaic.shape[0]} pixels, not the {wanted[1]} x {wanted[0]} "
            "stated as its width and height."
        )
    if "cfa" not in overrides and shows_mosaic(mosaic):
        raise FrameError(
            "shows a colour mosaic but does not say which. State it with --cfa or in a catalog's "
            "cfa column: RGGB, BGGR, GRBG, GBRG, xtrans, quad or mono."
        )
    cfa = ColourFilter.parse(overrides.get("cfa", "mono"))
    if suffix not in READERS and sides_look_swapped(mosaic, cfa.period[0]):
        raise FrameError(
            "makes a picture only with its width and height swapped. State them the other way "
            "round; width counts the pixels that follow each other in the file."
        )
    planes, trimmed = split(mosaic, cfa)
    levels = {"black_level": 0, "white_level": _full_scale(mosaic, overrides)}
    tags = (read_exif(file) if suffix in (".tif", ".tiff") else {}) | levels
    decoded = Decoded(planes, cfa, tags, {"trimmed": trimmed})
    guesses = {"cfa": "mono"} | (levels if mosaic.dtype.kind != "f" else {})
    if assumed := [f"{name} {value}" for name, value in guesses.items() if name not in overrides]:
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


def _full_scale(mosaic: Array, overrides: dict[str, Any]) -> int:
    if mosaic.dtype.kind == "f":
        return 1
    if mosaic.dtype.itemsize > 2 and "white_level" not in overrides:
        raise FrameError(f"holds {mosaic.dtype} counts. State its white_level.")
    return int(np.iinfo(mosaic.dtype).max)
