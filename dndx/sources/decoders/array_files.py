"""The arrays in TIFF, PNG, NumPy, MATLAB and FITS files. Opening one reads only its header."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from dndx.formats.mat import mat_shapes, read_mat
from dndx.formats.mat_budget import BEST_PACKING
from dndx.formats.npy import read_header
from dndx.kernels.types import Array
from dndx.sources.decoders import fits, tiff
from dndx.sources.decoders.exif import read_exif
from dndx.sources.entry import FrameError, SourceFrame, check_end, check_size

_MIN_IS_WHITE, _PALETTE = 0, 3  # values of TIFF's PhotometricInterpretation
_SMALLEST_IMAGE = 5  # pixels a side; smaller arrays in a MAT file are matrices and levels


@dataclass
class ArrayFile:
    shape: tuple[int, ...]
    most_values: float  # that a file of this size can hold
    read: Callable[[], Array]
    read_slice: Callable[[int], Array] | None = None  # along the first axis, without the rest
    stack_axis: int = 0  # where this format's users put the frames of a stack
    has_pages: bool = False  # its first axis is known to count images
    tags: dict[str, Any] = field(default_factory=dict)  # fields of a capture, and `full_scale`
    warnings: list[str] = field(default_factory=list)


def _png(file: IO[bytes], size: int, entry: SourceFrame) -> ArrayFile:
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    def read() -> Array:
        file.seek(0)  # Pillow would cut 16-bit colour to 8 bits
        return _without_alpha(imagecodecs.png_decode(file.read()))

    image = PngImageFile(file)
    if image.mode in ("1", "P") or image.n_frames > 1:
        raise FrameError("is a PNG of 1 bit, with a palette or animated. Save it as plain grey.")
    return ArrayFile((image.height, image.width), BEST_PACKING * size, read)


def _without_alpha(image: Array) -> Array:
    has_alpha = image.ndim == 3 and image.shape[2] in (2, 4) and not np.ptp(image[..., -1])
    return image[..., :-1] if has_alpha else image


def _tiff(file: IO[bytes], size: int, entry: SourceFrame) -> ArrayFile:
    opened = tiff.open_tiff(file)
    first, offsets = opened.pages.first, entry.once("pages", lambda: _full_pages(opened, entry))

    def read_page(index: int) -> Array:
        _check_page(page := tiff.page_at(opened, offsets[index]))
        return _without_alpha(tiff.read_page(page))

    most = 8 * size if first.compression == tiff.UNCOMPRESSED else BEST_PACKING * size
    tags = dict(entry.once("exif", lambda: read_exif(file)))
    found = ArrayFile(first.shape, most, lambda: read_page(0), tags=tags)
    if first.sampleformat == 1 and first.bitspersample < 16:
        found.tags["full_scale"] = 2**first.bitspersample - 1
    if len(offsets) > 1:
        found.shape, found.read_slice = (len(offsets), *first.shape), read_page
        found.read = lambda: np.stack([read_page(n) for n in range(len(offsets))])
        found.has_pages = (opened.imagej_metadata or {}).get("channels", 1) == 1
    elif (claimed := _claimed_values(opened)) > first.size:
        # ImageJ writes one directory for all the frames of a very large stack.
        check_end(size, first.dataoffsets[0] + claimed * first.dtype.itemsize)
        series = opened.series[0]
        found.shape, found.read, found.has_pages = series.shape, series.asarray, True
    elif first.samplesperpixel in (2, 4) and first.planarconfig == 1:
        found.shape = found.read().shape  # only the values tell alpha from a plane
    return found


def _claimed_values(opened: Any) -> int:
    """By the description that ImageJ or tifffile wrote, if that is of more than the first page."""
    first = opened.pages.first
    if first.is_contiguous and (described := opened.imagej_metadata):
        return int(described.get("images", 1) * first.size)
    if first.is_contiguous and first.is_shaped:
        return int(opened.series[0].size)
    return 0


def _full_pages(opened: Any, entry: SourceFrame) -> list[int]:
    """The offsets of the pages that are no thumbnails."""
    first, offsets = opened.pages.first, []
    for page in tiff.all_pages(opened):
        if page.shape == first.shape:
            if entry.is_whole_file:
                _check_page(page)
            offsets.append(page.offset)
        elif not page.subfiletype and page.imagewidth > first.imagewidth / 2:
            raise FrameError("holds frames of different sizes. Save each size in its own file.")
    if entry.is_whole_file:
        tiff.check_last_directory(opened)
    return offsets


def _check_page(page: Any) -> None:
    tiff.check_page(page)
    tiff.check_lossless(page)
    if page.photometric in (_MIN_IS_WHITE, _PALETTE) and "PhotometricInterpretation" in page.tags:
        raise FrameError("has a palette or inverted values. Save it as plain grey.")


def _npy(file: IO[bytes], size: int, entry: SourceFrame) -> ArrayFile:
    (shape, is_fortran, dtype), start = read_header(file), file.tell()
    if dtype.kind not in "uif":
        raise FrameError(f"holds {dtype} values. Save the frame as an array of real numbers.")

    def read(part: tuple[int, ...] = shape, index: int = 0) -> Array:
        length = math.prod(part) * dtype.itemsize
        file.seek(start + index * length)
        values = np.frombuffer(file.read(length), dtype)
        return values.reshape(part, order="F" if is_fortran else "C")

    read_slice = None if is_fortran else lambda index: read(shape[1:], index)
    return ArrayFile(shape, size / dtype.itemsize, read, read_slice)


def _mat(file: IO[bytes], size: int, entry: SourceFrame) -> ArrayFile:
    shapes = mat_shapes(file)
    images = [n for n, shape in shapes.items() if sum(s >= _SMALLEST_IMAGE for s in shape) >= 2]
    name = _chosen(images, entry.overrides)
    most = BEST_PACKING * size
    return ArrayFile(shapes[name], most, lambda: read_mat(file, [name])[name], stack_axis=-1)


def _fits(file: IO[bytes], size: int, entry: SourceFrame) -> ArrayFile:
    images, overrides = fits.images(file, entry), entry.overrides
    name = "PRIMARY" if "PRIMARY" in images and "variable" not in overrides else None
    image = images[name or _chosen(list(images), overrides)]
    found = ArrayFile(image.unit.shape, BEST_PACKING * size, image.read, image.read)
    found.tags, found.warnings = image.tags(overrides)
    return found


def _chosen(images: list[str], overrides: dict[str, Any]) -> str:
    chosen = [name for name in images if name == overrides.get("variable", name)]
    if not images:
        raise FrameError("holds no picture. Save the frame as one 2-D array, outside any struct.")
    if len(chosen) != 1:
        raise FrameError(
            f"holds these pictures: {', '.join(images)}. Name the frame with --variable or in a "
            "catalog's variable column."
        )
    return chosen[0]


OPENERS: dict[str, Callable[[IO[bytes], int, SourceFrame], ArrayFile]] = {
    ".png": _png,
    ".npy": _npy,
    ".mat": _mat,
    **dict.fromkeys((".tif", ".tiff"), _tiff),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fz"), _fits),
}


def open_array_file(file: IO[bytes], entry: SourceFrame) -> ArrayFile:
    """Refuses a shape that is absurd, or that the file is too small for."""
    size = file.seek(0, 2)
    file.seek(0)
    found = OPENERS[entry.file.suffix](file, size, entry)
    *others, height, width = sorted([1, 1, *found.shape])
    check_size(height, width, found.most_values / max(math.prod(others), 1))
    return found
