"""The tags of a DNG that LibRaw drops or misreads: large patterns, and fractional black levels."""

import io
import logging
import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import tifffile

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.sources.entry import Decoded, FrameError, check_size

logger = logging.getLogger(__name__)

COLOUR_CODES = "RGBCMYWE"
_DNG_VERSION, _UNIQUE_MODEL = 50706, 50708
_CFA, _LINEAR_RAW = 32803, 34892
_RATIONAL_TYPES = (5, 10)
_LOSSY_JPEG = 34892
_UNDECODABLE = {8: "Deflate", 52546: "JPEG XL"}
DEMOSAICED = (
    "is demosaiced: it has three colours at every pixel, and interpolation has mixed the noise of "
    "neighbours, so it can be neither calibrated nor scored. Use the camera's own raw file."
)


@dataclass(frozen=True)
class DngLayout:
    """Patterns start at `origin`, the corner of the active area in the full frame."""

    origin: tuple[int, int]
    pattern: Array | None  # colour letters; None for monochrome
    plane_colours: str  # the order of the colours in matrices and gains
    black: Array | None  # None where LibRaw's is the one to use
    black_by_row: Array | None
    black_by_column: Array | None
    camera: str
    undecodable: str | None  # the name of a compression that LibRaw may lack


def read_dng_layout(file: IO[bytes]) -> DngLayout | None:
    """None for anything but a DNG. Refuses one that is cut short, absurd or demosaiced."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if file.read(4) not in (b"II*\0", b"MM\0*"):
        return None
    file.seek(0)
    try:
        with tifffile.TiffFile(file, name="raw") as tiff:
            first = tiff.pages.first
            page = _raw_page(first) if _DNG_VERSION in first.tags else None
            if page is None:
                return None
            _check(page, size)
            return _layout(page, str(first.tags.valueof(_UNIQUE_MODEL, "")))
    except FrameError:
        raise
    except Exception:  # not a sound TIFF, which is LibRaw's to judge
        logger.debug("unreadable DNG tags", exc_info=True)
        return None


def _raw_page(first: Any) -> Any:
    pages = (first, *(first.pages or ()))
    is_raw = (p for p in pages if p.photometric in (_CFA, _LINEAR_RAW) and not p.subfiletype)
    return next(is_raw, None)


def _check(page: Any, size: int) -> None:
    check_size(page.imagelength, page.imagewidth)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if ends.max() > size:
        raise FrameError(
            f"is truncated: it ends at byte {size}, and its image data at byte {ends.max()}. Copy "
            "it from the camera again."
        )
    check_size(page.imagelength, page.imagewidth, 200 * sum(page.databytecounts))
    if page.samplesperpixel >= 3:
        raise FrameError(DEMOSAICED)
    if page.compression == _LOSSY_JPEG:
        raise FrameError("has lossy JPEG compression, which alters noise. Use the original file.")


def _layout(page: Any, camera: str) -> DngLayout:
    def numbers(code: int, default: Any = None) -> Any:
        tag = page.tags.get(code)
        if tag is None:
            return default
        values = np.array(list(tag.value) if isinstance(tag.value, bytes) else tag.value, float)
        return values[::2] / values[1::2] if tag.dtype in _RATIONAL_TYPES else values.ravel()

    def table(code: int, shape_code: int, shape: tuple[int, int]) -> Any:
        values = numbers(code)
        rows, columns = map(int, numbers(shape_code, shape))
        return None if values is None else values[: rows * columns].reshape(rows, columns)

    codes = table(33422, 33421, (2, 2)) if page.photometric == _CFA else None
    top, left = map(int, numbers(50829, (0, 0))[:2])
    is_float = page.sampleformat == tifffile.SAMPLEFORMAT.IEEEFP  # LibRaw rescales those
    return DngLayout(
        origin=(top, left),
        pattern=None if codes is None else np.array(list(COLOUR_CODES))[codes.astype(int)],
        plane_colours="".join(COLOUR_CODES[int(code)] for code in numbers(50710, ())),
        black=None if is_float else table(50714, 50713, (1, 1)),
        black_by_row=numbers(50716),
        black_by_column=numbers(50715),
        camera=camera,
        undecodable=_UNDECODABLE.get(page.compression),
    )


def continued(pattern: Array, corner: tuple[int, int]) -> Array:
    """A repeating pattern as it goes on from `corner`."""
    return np.roll(pattern, (-corner[0], -corner[1]), axis=(0, 1))


def colour_filter(
    raw: Any, indices: Array, dng: DngLayout | None, inset: tuple[int, int]
) -> ColourFilter:
    if dng and dng.pattern is not None:
        return shortest_period(continued(dng.pattern, inset))
    if raw.num_colors == 1:
        return ColourFilter.parse("mono")
    return shortest_period(np.array(list(raw.color_desc.decode()))[indices])


def shortest_period(letters: Array) -> ColourFilter:
    for axis in (0, 1):
        repeats = (n for n in range(1, 257) if (np.roll(letters, n, axis) == letters).all())
        letters = letters.take(range(next(repeats)), axis)
    if letters.size == 1:
        return ColourFilter.parse("mono")
    return ColourFilter(tuple("".join(row) for row in letters))


def dng_black(
    dng: DngLayout, table: Array, inset: tuple[int, int], shape: tuple[int, int]
) -> Array:
    """Black levels that repeat from the visible corner; with DNG's deltas, the whole frame's."""
    black = continued(table, inset)
    for axis, deltas in enumerate((dng.black_by_row, dng.black_by_column)):
        if deltas is not None and deltas.any():
            positions = np.arange(shape[axis])
            along = deltas.take(positions + inset[axis], mode="clip").astype(np.float32)
            black = black.astype(np.float32).take(positions, axis, mode="wrap")
            black += np.expand_dims(along, 1 - axis)
    return black


def set_black(decoded: Decoded, black: Array) -> None:
    """One level a channel, and the rest of the pattern if that is not all of it."""
    for axis, period in enumerate(decoded.cfa.period):
        size = min(math.lcm(black.shape[axis], period), decoded.planes.shape[1 + axis] * period)
        black = black.take(range(size), axis, mode="wrap")
    by_channel = decoded.cfa.split(black)
    levels = by_channel.mean(axis=(1, 2), dtype=float)
    decoded.tags["black_level"] = tuple(levels.tolist())
    if np.ptp(by_channel, axis=(1, 2)).any():
        decoded.black_pattern = (by_channel - levels[:, None, None]).astype(np.float32)
