"""Camera, body and exposure from Exif tags. LibRaw gives no names, and misses some ISOs."""

import io
import logging
import re
import struct
from datetime import datetime
from typing import IO, Any, cast

import exifread

logger = logging.getLogger(__name__)

# The tags that are kept in a capture's details.
DETAILS = ("body", "taken_at", "lens", "lens_serial", "focal_length", "shutter_type")

_HEAD = 1 << 16  # bytes within which a CR3 has its directories
_ISO_OVERFLOW = 65535
_ISO_TAGS = (
    *("ISOSpeedRatings", "RecommendedExposureIndex", "StandardOutputSensitivity", "Tag 0x8831"),
    *("ISOSpeed", "Tag 0x8832", "Tag 0x8833"),
)
_MECHANICAL, _ELECTRONIC, _FRONT_CURTAIN = "mechanical", "electronic", "electronic front curtain"
_FUJIFILM_SHUTTERS = {0: _MECHANICAL, 1: _ELECTRONIC, 2: _ELECTRONIC, 3: _FRONT_CURTAIN}
_NIKON_SHUTTERS = {0: _MECHANICAL, 80: _MECHANICAL, 48: _FRONT_CURTAIN, 81: _FRONT_CURTAIN}
_NIKON_SHUTTERS |= dict.fromkeys((16, 64, 96), _ELECTRONIC)
# What stands before the directory of a maker's notes, the tag in it, and what its values mean.
_SHUTTER_TYPES = (
    (rb"FUJIFILM\x0c\0\0\0", 0x1050, _FUJIFILM_SHUTTERS),
    (rb"Nikon\0\x02...(II\*\0\x08\0\0\0|MM\0\*\0\0\0\x08)", 0x0034, _NIKON_SHUTTERS),
)
_ENTRY = 12  # bytes of a tag in a directory
_MOST_READS = 300_000  # a camera's directories take a few thousand
_COMPANY_WORDS = re.compile(r"(?i)\b(corporation|corp|company|co|ltd|inc|imaging|optical)\b|[.,]")


def read_exif(file: IO[bytes]) -> dict[str, Any]:
    """Whichever of camera, iso, exposure_time, f_number and `DETAILS` the file has.

    A tag that is there but 0 gives None, which tells it from one that is missing.
    """
    tags: dict[str, Any] = {}
    try:
        for block in exif_blocks(file):
            found = exifread.process_file(
                cast(Any, _FewReads(block)), details=False, extract_thumbnail=False
            )
            for key, tag in found.items():
                tags.setdefault(key.partition(" ")[2], getattr(tag, "values", None))
    except Exception:  # ExifRead trips in many ways; LibRaw then judges the file
        logger.debug("unreadable Exif tags", exc_info=True)
    isos = (_number(tags.get(name)) for name in _ISO_TAGS)
    known = {
        "camera": camera_name(_text(tags, "Make"), _text(tags, "Model")) or _ciff_camera(file),
        "body": _text(tags, "BodySerialNumber") or _text(tags, "Tag 0xC62F"),
        "iso": next((round(iso) for iso in isos if iso and iso != _ISO_OVERFLOW), None),
        "lens": _text(tags, "LensModel"),
        "lens_serial": _text(tags, "LensSerialNumber"),
        "focal_length": _number(tags.get("FocalLength")),
        "shutter_type": _shutter_type(file),
        "taken_at": _time(_text(tags, "DateTimeOriginal"), _text(tags, "SubSecTimeOriginal")),
    }
    settings = {"exposure_time": "ExposureTime", "f_number": "FNumber"}
    return {name: value for name, value in known.items() if value} | {
        name: _number(tags[tag]) for name, tag in settings.items() if tag in tags
    }


def camera_name(make: str, model: str) -> str:
    """The model, with the maker before it unless it names the maker itself.

    >>> camera_name("NIKON CORPORATION", "NIKON D5000"), camera_name("SONY", "ILCE-7R")
    ('NIKON D5000', 'SONY ILCE-7R')
    """
    maker = _COMPANY_WORDS.sub(" ", make).split()
    is_named = any(word.lower() in model.lower().split() for word in maker)
    return " ".join(model.split() if is_named else [*maker, *model.split()])


def exif_blocks(file: IO[bytes]) -> list[Any]:
    """The parts of the file that ExifRead can parse."""
    file.seek(0)
    head = file.read(_HEAD)
    if head.startswith(b"FUJIFILM"):
        file.seek(struct.unpack_from(">I", head, 84)[0])  # the preview, a JPEG with Exif
        return [io.BytesIO(file.read(4 * _HEAD))]
    if head[4:8] == b"ftyp":  # CR3 keeps each directory as a small TIFF in a box
        return [io.BytesIO(head[box.end() :]) for box in re.finditer(b"CMT[12]", head)]
    file.seek(0)
    return [file] if head[:2] in (b"II", b"MM") and b"HEAPCCDR" not in head[:16] else []


def _shutter_type(file: IO[bytes]) -> str | None:
    """Exif has no tag for it, and only some makers' notes do."""
    file.seek(0)
    head = file.read(4 * _HEAD)
    for start, number, kinds in _SHUTTER_TYPES:
        if (found := re.search(start, head, re.DOTALL)) is None:
            continue
        order = ">" if b"MM" in found[0] else "<"
        directory = head[found.end() :][:_HEAD].ljust(_HEAD, b"\0")
        (count,) = struct.unpack_from(f"{order}H", directory)
        for place in range(2, min(2 + _ENTRY * count, _HEAD - _ENTRY), _ENTRY):
            tag, _, _, value = struct.unpack_from(f"{order}HHIH", directory, place)
            if tag == number:
                return kinds.get(value)
    return None


class _FewReads:
    """ExifRead follows any count that a damaged directory gives, one value at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._left = file, _MOST_READS
        self.seek, self.tell = file.seek, file.tell

    def read(self, size: int = -1) -> bytes:
        self._left -= 1 + size // _HEAD
        if self._left < 0 or size > 64 * _HEAD:
            raise ValueError("the directories claim too many values")
        return self._file.read(size)


def _ciff_camera(file: IO[bytes]) -> str:
    """Canon's old CRW files have no Exif; their names stand near the end."""
    file.seek(max(file.seek(0, io.SEEK_END) - _HEAD, 0))
    found = re.search(rb"Canon\0(Canon [ -~]+)\0", file.read())
    return found[1].decode() if found else ""


def _text(tags: dict[str, Any], name: str) -> str:
    value = tags.get(name)
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return value.strip(" \0") if isinstance(value, str) else ""


def _number(values: Any) -> float | None:
    try:
        number = float(values[0])
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        return None
    return number if number > 0 else None


def _time(text: str, fraction: str) -> str | None:
    try:
        time = datetime.strptime(text, "%Y:%m:%d %H:%M:%S")
    except ValueError:
        return None
    if fraction.isdecimal():
        time = time.replace(microsecond=int(fraction[:6].ljust(6, "0")))
    return time.isoformat()
