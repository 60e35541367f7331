"""The one array in a PNG, TIFF, NumPy, MATLAB or headerless file. Sizes are checked first."""

import math
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from dndx.formats.mat import mat_shapes, read_mat
from dndx.kernels.types import Array
from dndx.sources.decoders.dng_tags import DEMOSAICED
from dndx.sources.entry import FrameError, check_size

_BEST_PACKING = 1500  # bytes out for each byte in, of Deflate or LZW
_ORIENTATION = 274
_LOSSY_TIFF = (6, 7, 34892)


def _png(file: IO[bytes], size: int, stated: dict[str, Any]) -> Array:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(file) as image:
        check_size(image.height, image.width, _BEST_PACKING * size)
        if image.mode not in ("L", "I", "I;16"):
            raise FrameError(DEMOSAICED if "RGB" in image.mode else "is no 8- or 16-bit grey PNG.")
        return np.asarray(image)


def _tiff(file: IO[bytes], size: int, stated: dict[str, Any]) -> Array:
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


def _npy(file: IO[bytes], size: int, stated: dict[str, Any]) -> Array:
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)[0]
    check_size(math.prod(shape[:-1]), math.prod(shape[-1:]), size)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _mat(file: IO[bytes], size: int, stated: dict[str, Any]) -> Array:
    shapes = mat_shapes(file)
    pictures = [name for name, shape in shapes.items() if sum(n > 4 for n in shape) >= 2]
    chosen = [name for name in pictures if name == stated.get("variable", name)]
    if not pictures:
        raise FrameError("holds no picture. Save the frame as one 2-D array, outside any struct.")
    if len(chosen) != 1:
        raise FrameError(
            f"holds these pictures: {', '.join(pictures)}. Name the frame with "
            "--variable or in a catalog's variable column."
        )
    height, *rest = shapes[chosen[0]]
    check_size(height, math.prod(rest), _BEST_PACKING * size)
    return np.asarray(read_mat(file, chosen)[chosen[0]])


def read_headerless(file: IO[bytes], size: int, stated: dict[str, Any]) -> Array:
    if missing := [name for name in ("width", "height", "dtype") if name not in stated]:
        raise FrameError(
            f"has no header that dndx knows. If it is a bare dump of pixels, state its "
            f"{', '.join(missing)} in a catalog or with the options of those names."
        )
    height, width, dtype = stated["height"], stated["width"], np.dtype(stated["dtype"])
    check_size(height, width)
    offset = stated.get("offset", 0)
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
