"""What TIFF and DNG files share: numeric tags, and the checked decoding of one image."""

import itertools
import math
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import tifffile

from dndx.formats.mat_budget import BEST_PACKING
from dndx.kernels.types import Array
from dndx.sources.entry import MAX_FRAMES, FrameError, check_end, check_size

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # classic and BigTIFF, in either byte order
UNCOMPRESSED, JPEG = 1, 7

_LOSSLESS = ("LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD", "PNG")
_COMPRESSION_NAMES = {9: "VC-5", 50002: "JPEG XL", 52546: "JPEG XL"}
_LOSSY_JPEG = (6, 34892)
# The markers that start a JPEG frame; C4, C8 and CC among them mean something else.
_START_OF_FRAME = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_START_OF_LOSSLESS_FRAME = 0xC3
_END_OF_JPEG = b"\xff\xd9"
_JPEG_HEAD = 1 << 16  # bytes within which a tile's frame starts
_MOST_PAGES = 3 * MAX_FRAMES  # a frame may have a thumbnail and a preview
_MAX_TAG_VALUES = 1 << 20  # the longest tags that are read have a value for each row or count


def open_tiff(file: IO[bytes]) -> Any:
    file.seek(0)
    # For these microscopes tifffile would follow every directory at once, in a ring for ever.
    return tifffile.TiffFile(file, name="frame", is_lsm=False, is_ndpi=False, is_scanimage=False)


def all_pages(opened: Any) -> Iterator[Any]:
    """Each directory, and after it those that it names as its own."""
    seen: set[int] = set()
    for outer in opened.pages:
        for page in itertools.chain([outer], outer.pages or ()):
            if page.offset in seen:
                raise FrameError("is damaged: its directories form a ring. Copy it again.")
            if len(seen) == _MOST_PAGES:
                raise FrameError(f"holds more than the limit of {MAX_FRAMES} frames. Split it.")
            seen.add(page.offset)
            yield page


def check_last_directory(opened: Any) -> None:
    """tifffile ends the list of pages without a word where the file was cut off."""
    file, form = opened.filehandle, opened.tiff
    file.seek(opened.pages.next_page_offset)
    (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
    if following:
        check_end(file.size, max(following, file.size + 1))


def page_at(opened: Any, offset: int) -> Any:
    """Without a walk through all the pages before it."""
    opened.filehandle.seek(offset)
    return tifffile.TiffPage(opened, index=0)


def tag_numbers(page: Any, name: str) -> Array | None:
    """A tag's values as floats, read from its bytes, since tifffile miscounts some rationals."""
    tag = page.tags.get(name)
    if tag is None:
        return None
    form = tifffile.TIFF.DATA_FORMATS[tag.dtype]  # as "2I", for the two parts of a rational
    parts, code = int(form[0]), form[1]
    if code == "s" or not 0 < tag.count <= _MAX_TAG_VALUES:
        raise bad_tag(name)
    dtype = np.dtype(page.parent.byteorder + code)
    page.parent.filehandle.seek(tag.valueoffset)
    content = page.parent.filehandle.read(tag.count * parts * dtype.itemsize)
    with np.errstate(all="ignore"):  # cameras write 0/0 for "unknown"
        values = np.frombuffer(content, dtype).astype(float)
        return values[::2] / values[1::2] if parts == 2 else values


def bad_tag(name: str) -> FrameError:
    return FrameError(f"is damaged: its {name} tag makes no sense. Copy or convert it again.")


def check_page(page: Any) -> None:
    """Refuse an image that is absurdly large or cut short, before any of it is decoded."""
    file = page.parent.filehandle
    height, width = page.imagelength * page.imagedepth, page.imagewidth
    check_size(height, width)
    check_size(page.tilelength, page.tilewidth)
    most_bits = 8 * file.size * (1 if page.compression == UNCOMPRESSED else BEST_PACKING)
    # A sound header at the start of a file that was cut off claims at most this much too many.
    check_size(height, width, max(BEST_PACKING * file.size, 1 << 22))
    start, length = max(zip(page.dataoffsets, segment_sizes(page), strict=False))
    if start + length > file.size and not _may_be_whole(page, start):
        check_end(file.size, start + length)
    check_size(height, width, most_bits / (page.samplesperpixel * page.bitspersample))
    check_size(height, width * max(page.samplesperpixel // 3, 1))


def segment_sizes(page: Any) -> list[int]:
    """The bytes of each strip or tile. Writers get them wrong, so geometry decides if it can."""
    if page.compression != UNCOMPRESSED:
        return list(page.databytecounts)
    samples = page.samplesperpixel if page.planarconfig == 1 else 1
    row = math.ceil((page.tilewidth or page.imagewidth) * samples * page.bitspersample / 8)
    if page.is_tiled:
        return [row * page.tilelength] * len(page.dataoffsets)
    rows = page.rowsperstrip or page.imagelength
    strips = math.ceil(page.imagelength / rows)
    tops = (n % strips * rows for n in range(len(page.dataoffsets)))
    return [row * min(rows, page.imagelength - top) for top in tops]


def _may_be_whole(page: Any, start: int) -> bool:
    """Whether the last strip's byte count may be what is wrong. Its decoder will then tell."""
    file = page.parent.filehandle
    if page.compression == UNCOMPRESSED or start >= file.size:
        return False
    file.seek(start)
    return page.compression != JPEG or _END_OF_JPEG in file.read()  # its decoders go on regardless


def check_lossless(page: Any) -> None:
    if page.compression in _LOSSY_JPEG or (page.compression == JPEG and _is_lossy_jpeg(page)):
        raise FrameError(
            "has lossy JPEG compression, which alters noise. Use a losslessly compressed or an "
            "uncompressed original."
        )
    name = getattr(page.compression, "name", f"method {page.compression}")
    if page.compression not in (UNCOMPRESSED, JPEG) and name not in _LOSSLESS:
        raise FrameError(
            f"is compressed as {_COMPRESSION_NAMES.get(page.compression, name)}, which may be "
            "lossy. Use the camera's own file, or save it with lossless JPEG, Deflate or no "
            "compression."
        )


def _is_lossy_jpeg(page: Any) -> bool:
    """The Compression tag is 7 for either kind; only the stream's frame marker tells."""
    page.parent.filehandle.seek(page.dataoffsets[0])
    head = page.parent.filehandle.read(_JPEG_HEAD)
    position = 2  # after the marker that starts the image
    while position + 4 <= len(head) and head[position] == 0xFF:
        marker, length = struct.unpack_from(">BH", head, position + 1)
        if marker in _START_OF_FRAME:
            return bool(marker != _START_OF_LOSSLESS_FRAME)
        position += 2 + length
    return False


def read_page(page: Any) -> Array:
    """The samples of an image that has passed the checks."""
    if len(page.dataoffsets) < math.prod(page.chunked) or not all(page.dataoffsets):
        raise bad_tag("TileOffsets" if page.is_tiled else "StripOffsets")  # tifffile fills in zeros
    page.databytecounts = tuple(segment_sizes(page))
    if not all(page.databytecounts):
        raise bad_tag("TileByteCounts" if page.is_tiled else "StripByteCounts")
    return np.asarray(page.asarray(maxworkers=1))
