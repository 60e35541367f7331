"""From a listed file to a capture and its counts. This runs inside tasks."""

import hashlib
import io
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import IO

import google_crc32c

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.sources import plain
from dndx.sources.description import describe
from dndx.sources.dng_tags import read_dng_layout
from dndx.sources.entry import Decoded, Entry, FrameError
from dndx.sources.locations import open_file
from dndx.sources.raw import decode_raw

# They complain of every maker's quirk; a file that matters gets a message of ours.
logging.getLogger("exifread").setLevel(logging.ERROR)
logging.getLogger("tifffile").setLevel(logging.CRITICAL)

HEADERLESS_SUFFIXES = (".raw", ".bin", ".dat")
_PIECE = 1 << 20


def read_capture(entry: Entry) -> tuple[Capture, Array]:
    """A capture and its counts (channel, y, x). Doubts about it go into `details["warnings"]`."""
    try:
        with open_file(entry.file.url) as file:
            checksum = file_checksum(file)
            decoded = decode(file, entry)
        capture = describe(decoded, entry)
    except FrameError as error:
        raise DndxError(f"{entry.file.url} {error}") from error
    rows = decoded.planes.reshape(-1, capture.shape[2])
    digest = _digest(rows[i : i + 64].tobytes() for i in range(0, len(rows), 64))
    details = capture.details | {"checksum": checksum}
    return replace(capture, digest=digest, details=details), decoded.planes


def file_checksum(file: IO[bytes]) -> str:
    file.seek(0)
    return _digest(iter(lambda: file.read(_PIECE), b""))


def decode(file: IO[bytes], entry: Entry) -> Decoded:
    if not file.seek(0, io.SEEK_END):
        raise FrameError("is empty. Copy it from the camera again.")
    file.seek(0)
    suffix, magic = entry.file.suffix, file.read(4)
    is_tiff = magic in (b"II*\0", b"MM\0*", b"IIU\0")
    # LibRaw would guess a camera for a bare dump, from nothing but its size.
    is_bare = not is_tiff and (suffix in HEADERLESS_SUFFIXES or "dtype" in entry.stated)
    if suffix in (".jpg", ".jpeg", ".heic", ".heif"):
        raise FrameError("is a developed picture, not sensor data. Use the raw file of that shot.")
    if is_bare or (suffix in plain.READERS and read_dng_layout(file) is None):
        return plain.decode_plain(file, suffix, entry.stated)
    return decode_raw(file, entry.stated)


def _digest(pieces: Iterable[bytes]) -> str:
    """A hardware checksum of each piece, ten times as fast as a hash, and a hash of those."""
    sums = [google_crc32c.value(piece) for piece in pieces]
    return hashlib.blake2b(str(sums).encode(), digest_size=12).hexdigest()
