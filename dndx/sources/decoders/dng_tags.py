"""The tags of a DNG that say what its counts mean. Each is taken up, or refused by its name.

LibRaw drops or misreads many of them, so they are read here for every DNG.
"""

import itertools
import logging
import math
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from dndx.formats.dng import COLOUR_CODES, DENOISED_BY
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.sources.decoders import tiff
from dndx.sources.decoders.tiff import bad_tag, tag_numbers
from dndx.sources.entry import DEMOSAICED, FrameError, SourceFrame, chosen_frame, wording_damage

logger = logging.getLogger(__name__)

_NEWEST_VERSION = (1, 7, 1, 0)
_CFA, _LINEAR_RAW = 32803, 34892  # values of PhotometricInterpretation
_UNSIGNED, _FLOAT = 1, 3  # values of SampleFormat
_MAX_PERIOD = 16  # of a colour filter or a black pattern; the specification's own limit is 8
_MAX_MASKED_AREAS = 8

_OPCODES = (
    *("WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant"),
    *("FixBadPixelsList", "TrimBounds", "MapTable", "MapPolynomial", "GainMap", "DeltaPerRow"),
    *("DeltaPerColumn", "ScalePerRow", "ScalePerColumn", "WarpRectilinear2"),
)
# Corrections of the lens. Without them a count still means what the sensor measured.
_SHADING = ("GainMap", "FixVignetteRadial")
_WARPS = ("WarpRectilinear", "WarpFisheye", "WarpRectilinear2")
_OPTIONAL = 1  # a bit of an opcode's flags
_OPCODE_HEADER = struct.Struct(">4I")  # id, DNG version, flags, bytes of parameters
# The lists act on the stored samples, on the linear active area, and on the demosaiced image.
_ON_STORED, _ON_LINEAR, _ON_DEMOSAICED = 1, 2, 3


class Opcodes:
    """What dndx takes from the steps that a DNG asks of a converter. It applies none of them.

    A file whose counts are right only after a required opcode is refused.
    """

    def __init__(self, page: Any, active: Box) -> None:
        self.bad_sample: int | None = None  # the stored value that marks a bad pixel
        # Arrays of (top, left, bottom, right) in the full frame, ends excluded.
        self.bad_boxes: list[Array] = []
        self.shading: dict[str, bool] = {}  # by name: whether it is required
        for stage in (_ON_STORED, _ON_LINEAR, _ON_DEMOSAICED):
            tag = f"OpcodeList{stage}"
            try:
                for name, is_required, parameters in _listed_opcodes(page.tags.valueof(tag, b"")):
                    if name == "FixBadPixelsConstant" and stage == _ON_STORED:
                        (self.bad_sample,) = struct.unpack_from(">I", parameters)
                    elif name == "FixBadPixelsList":
                        corner = (0, 0) if stage == _ON_STORED else (active.top, active.left)
                        self.bad_boxes.append(_bad_boxes(parameters) + np.tile(corner, 2))
                    elif name in _SHADING:
                        self.shading[name] = is_required or self.shading.get(name, False)
                    elif name in _WARPS or (name == "TrimBounds" and stage == _ON_DEMOSAICED):
                        continue
                    elif is_required:
                        raise FrameError(
                            f"requires the opcode {name} of its {tag}, which changes what a count "
                            "means and which dndx does not apply. Use the camera's own file."
                        )
            except (struct.error, ValueError, TypeError):
                raise bad_tag(tag) from None


class DngLayout:
    """One raw image of a DNG. Patterns start at the corner of the active area.

    `first` is tifffile's page with the tags of the whole file, and `page` that of this image.
    """

    def __init__(self, first: Any, page: Any, *, is_alone: bool) -> None:
        self.first, self.page = first, page
        self.unique_model = str(first.tags.valueof("UniqueCameraModel", "")).strip()
        self.is_denoised = str(first.tags.valueof("Software", "")).startswith(DENOISED_BY)
        whole = Box(0, 0, page.imagelength, page.imagewidth)
        self.active_area = active = Box(*_whole_numbers(page, "ActiveArea", 4, whole))
        if active.is_empty or active.overlap(whole) != active:
            raise bad_tag("ActiveArea")
        self.masked_areas = _masked_areas(page, whole)
        (rows,) = _whole_numbers(page, "RowInterleaveFactor", 1, [1])
        (columns,) = _whole_numbers(page, "ColumnInterleaveFactor", 1, [1])
        self.interleave = rows, columns  # the numbers of fields
        self.pattern = _pattern(page)  # colour letters; None for monochrome
        self.plane_colours = "".join(_letters(page, "CFAPlaneColor"))  # of matrices and gains
        self.linearisation = tag_numbers(page, "LinearizationTable")
        self.black = _black(page)  # None if the file has no tag for it
        self.black_by_row = _deltas(page, "BlackLevelDeltaV", active.shape[0])
        self.black_by_column = _deltas(page, "BlackLevelDeltaH", active.shape[1])
        full_scale = 1 if page.sampleformat == _FLOAT else 2**page.bitspersample - 1
        self.white = float(_numbers(page, "WhiteLevel", 1, [full_scale])[0])
        limit = tag_numbers(first, "LinearResponseLimit")  # the intensity up to which it is linear
        self.linear_limit = float(limit[0]) if limit is not None and 0 < limit[0] < 1 else 1
        self.opcodes = Opcodes(page, active)
        # Whether LibRaw is known to give its samples exactly.
        self.suits_libraw = is_alone and max(rows, columns) <= 1 and _is_stored_plainly(page)


def read_dng_layout(file: IO[bytes], entry: SourceFrame) -> DngLayout | None:
    """The layout of a DNG's only raw image, or of that at `stack_index`. None for other files."""
    offsets = raw_pages(file, entry)
    if not offsets:
        return None
    with wording_damage("DNG"):
        opened, index = tiff.open_tiff(file), entry.overrides.get("stack_index")
        first = opened.pages.first
        page = tiff.page_at(opened, offsets[chosen_frame(index, len(offsets))])
        _check_version(first)
        tiff.check_page(page)
        if page.samplesperpixel >= 3:
            raise FrameError(DEMOSAICED)
        tiff.check_lossless(page)
        _check_grid(page)
        return DngLayout(first, page, is_alone=len(offsets) == 1)


def raw_pages(file: IO[bytes], entry: SourceFrame) -> list[int]:
    """The offsets of the full-size raw images. A file that is no DNG has none."""
    offsets: list[int] = entry.once("raw pages", lambda: _raw_pages(file, entry))
    return offsets


def _raw_pages(file: IO[bytes], entry: SourceFrame) -> list[int]:
    file.seek(0)
    pages: list[int] = []
    if file.read(4) not in tiff.MAGIC:
        return pages
    try:
        opened = tiff.open_tiff(file)
        for page in tiff.all_pages(opened) if "DNGVersion" in opened.pages.first.tags else ():
            if page.photometric in (_CFA, _LINEAR_RAW) and not int(page.subfiletype) & ~2:
                if pages and entry.is_whole_file:
                    tiff.check_page(page)
                pages.append(page.offset)
        if len(pages) > 1 and entry.is_whole_file:
            tiff.check_last_directory(opened)
    except FrameError:
        raise
    except Exception:  # tifffile trips in many ways; what it cannot parse is LibRaw's to judge
        logger.debug("unreadable directories", exc_info=True)
    return pages


def _check_version(first: Any) -> None:
    needed = tag_numbers(first, "DNGBackwardVersion")
    if needed is None:
        needed = _numbers(first, "DNGVersion", 4)[:2]
    if tuple(needed) > _NEWEST_VERSION:
        raise FrameError(
            f"has the DNGBackwardVersion {'.'.join(f'{n:g}' for n in needed)}, and dndx knows DNG "
            f"up to {'.'.join(map(str, _NEWEST_VERSION))}. Convert it to an older version."
        )


def _check_grid(page: Any) -> None:
    if _numbers(page, "CFALayout", 1, [1])[0] != 1:
        raise FrameError(
            "has a CFALayout whose rows or columns are staggered, so its pixels lie on no "
            "rectangular grid. dndx cannot use such sensors."
        )
    if (_numbers(page, "SubTileBlockSize", 2, [1, 1]) != 1).any():
        raise FrameError("has a SubTileBlockSize, which dndx does not undo. Convert it again.")


def _numbers(page: Any, name: str, count: int, default: Any = None) -> Array:
    values = tag_numbers(page, name)
    values = np.array(default, float, ndmin=1) if values is None else values
    if len(values) < count or not np.isfinite(values).all():
        raise bad_tag(name)
    return values[:count]


def _whole_numbers(page: Any, name: str, count: int, default: Any) -> list[int]:
    return [int(value) for value in _numbers(page, name, count, default)]


def _period(page: Any, name: str, default: tuple[int, int]) -> tuple[int, int]:
    rows, columns = _whole_numbers(page, name, 2, default)
    if not (0 < rows <= _MAX_PERIOD and 0 < columns <= _MAX_PERIOD):
        raise bad_tag(name)
    return rows, columns


def _letters(page: Any, name: str) -> list[str]:
    codes = tag_numbers(page, name)
    if codes is not None and not np.isin(codes, range(len(COLOUR_CODES))).all():
        raise bad_tag(name)
    return [] if codes is None else [COLOUR_CODES[int(code)] for code in codes]


def _pattern(page: Any) -> Array | None:
    if page.photometric != _CFA or not (letters := _letters(page, "CFAPattern")):
        return None
    period = _period(page, "CFARepeatPatternDim", (2, 2))
    if len(letters) < math.prod(period):
        raise bad_tag("CFAPattern")
    return np.reshape(letters[: math.prod(period)], period)


def _black(page: Any) -> Array | None:
    """That of the first sample. Some writers give one level for all, or four without a period."""
    levels = tag_numbers(page, "BlackLevel")
    if levels is None:
        return None
    samples = page.samplesperpixel
    period = _period(page, "BlackLevelRepeatDim", (2, 2) if len(levels) == 4 * samples else (1, 1))
    if not np.isfinite(levels).all():
        raise bad_tag("BlackLevel")
    if not np.ptp(levels):
        return levels[:1, None]
    if len(levels) != math.prod(period) * samples:
        raise bad_tag("BlackLevel")
    return levels[::samples].reshape(period)


def _deltas(page: Any, name: str, count: int) -> Array | None:
    deltas = tag_numbers(page, name)
    return None if deltas is None or not deltas.any() else _numbers(page, name, count)


def _masked_areas(page: Any, whole: Box) -> list[Box]:
    corners = tag_numbers(page, "MaskedAreas")
    if corners is None or len(corners) % 4 or not np.isfinite(corners).all():
        return []
    boxes = corners.reshape(-1, 4)[:_MAX_MASKED_AREAS]
    return [Box(*map(int, box)).overlap(whole) for box in boxes]


def _is_stored_plainly(page: Any) -> bool:
    """LibRaw rescales floats, and reads on from the first strip wherever the others lie."""
    starts, sizes = page.dataoffsets, tiff.segment_sizes(page)
    is_in_one_piece = list(itertools.accumulate([starts[0], *sizes[:-1]])) == list(starts)
    has_simple_samples = page.sampleformat == _UNSIGNED and page.bitspersample <= 16
    if page.compression == tiff.JPEG:
        is_in_order = page.is_tiled or len(starts) == 1
    else:
        is_in_order = (
            page.compression == tiff.UNCOMPRESSED and not page.is_tiled and is_in_one_piece
        )
    is_classic = not page.parent.is_bigtiff and page.fillorder == page.predictor == 1
    return bool(has_simple_samples and page.samplesperpixel == 1 and is_in_order and is_classic)


def _listed_opcodes(content: bytes) -> Iterator[tuple[str, bool, bytes]]:
    position = 4
    for _ in range(int.from_bytes(content[:position], "big")):
        number, _, flags, size = _OPCODE_HEADER.unpack_from(content, position)
        position += _OPCODE_HEADER.size + size
        name = _OPCODES[number - 1] if 0 < number <= len(_OPCODES) else f"number {number}"
        yield name, not flags & _OPTIONAL, content[position - size : position]


def _bad_boxes(parameters: bytes) -> Array:
    _, points, rectangles = struct.unpack_from(">3I", parameters)
    numbers = np.frombuffer(parameters, ">i4", 2 * points + 4 * rectangles, offset=12).astype(int)
    corners = numbers[: 2 * points].reshape(-1, 2)
    return np.vstack([np.hstack([corners, corners + 1]), numbers[2 * points :].reshape(-1, 4)])
