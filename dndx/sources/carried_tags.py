"""The tags of a source that stay true of the same photograph with other pixels."""

import io
import re
from collections.abc import Iterable
from typing import IO

from dndx.formats.tiff import EXIF, GPS, Directory, packed, read_directory
from dndx.sources.decoders.dng_tags import DngLayout
from dndx.sources.decoders.exif import exif_blocks

_XMP = 700
# Names, times, authors, the resolution and keywords, and the directories about the shot.
_DESCRIPTION = {269, 270, 271, 272, 282, 283, 285, 296, 306, 315, 33432, 33723, _XMP, EXIF, GPS}
_OF_THE_OLD_PIXELS = {
    *range(254, 533),  # TIFF's layout of an image
    *(33421, 33422, 41730, 50711, 50752, 50974, 50975, 52547),  # the colour filter, interleaving
    *(37121, 37122, 40962, 40963, *range(52553, 52556)),  # the size and the compression
    *range(50712, 50718),  # linearisation, black and white
    50830,  # MaskedAreas
    51008,  # OpcodeList1, which acts on the stored counts
    *(50731, 50935, 51041, 52550),  # the noise, and statistics
    *(42016, 50781, 50828, 50972, 50973, 51111),  # identifiers, digests, the original file
    *(*range(50966, 50972), 51112, 51113, 51114),  # previews
}
# They point into the source, and the makers' own hold its serial number too.
_POINTERS = {37500, 40965, 50740, 50741, 50933}
_SERIALS = (42033, 42037, 50735)  # of the body and the lens
_XMP_SERIAL = re.compile(
    rb"""\s[\w.-]+:\w*Serial\w*\s*=\s*("[^"]*"|'[^']*')|<([\w.-]+:\w*Serial\w*)>[^<]*</\2>"""
)
_SHORTEST_SERIAL = 5  # characters; a shorter one may as well be a year


def carried_tags(file: IO[bytes], dng: DngLayout | None) -> Directory:
    """All of a DNG's, as one directory. In other files, what is not standard is the maker's."""
    if dng:
        tags = read_directory(file) | read_directory(file, dng.page.offset)
    else:
        first, *others = [_first_directory(block) for block in exif_blocks(file)] or [{}]
        tags = {code: entry for code, entry in first.items() if code in _DESCRIPTION}
        tags |= {EXIF: ("directory", others[0])} if others else {}  # a CR3 has it apart
    return without(tags, (_OF_THE_OLD_PIXELS | _POINTERS) - _DESCRIPTION)


def _first_directory(block: IO[bytes]) -> Directory:
    block.seek(0)
    if block.read(2) not in (b"II", b"MM"):  # a JPEG
        block = io.BytesIO(block.read().partition(b"Exif\0\0")[2])
    return read_directory(block)


def without(tags: Directory, codes: Iterable[int]) -> Directory:
    """Less these tags, in the Exif directory too."""
    codes = set(codes)
    return {
        code: (kind, without(value, codes) if code == EXIF else value)
        for code, (kind, value) in tags.items()
        if code not in codes
    }


def without_serials(tags: Directory, known: Iterable[str | None]) -> Directory:
    """Less the serial numbers' tags, and the same numbers wherever else they stand."""
    stated = tags | (tags[EXIF][1] if EXIF in tags else {})
    serials = [packed(*stated[code]) for code in _SERIALS if code in stated]
    serials += [serial.encode() for serial in known if serial]
    serials = [s for serial in serials if len(s := serial.strip(b" \0")) >= _SHORTEST_SERIAL]
    return _blanked(without(tags, _SERIALS), serials)


def _blanked(tags: Directory, serials: list[bytes]) -> Directory:
    kept: Directory = {}
    for code, (kind, value) in tags.items():
        if kind == "directory":
            value = _blanked(value, serials)
        elif kind in ("ascii", "byte", "undefined"):
            value = packed(kind, value)
            value = _XMP_SERIAL.sub(b"", value) if code == _XMP else value
            for serial in serials:
                value = value.replace(serial, b"x" * len(serial))  # which moves nothing
        kept[code] = kind, value
    return kept
