"""From a listed file to a capture and its counts. This runs inside tasks."""

import hashlib
import io
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

import google_crc32c

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.sources.decoders.arrays import READERS
from dndx.sources.decoders.dng_tags import read_dng_layout
from dndx.sources.decoders.header import Header, raw_header
from dndx.sources.decoders.plain import decode_plain
from dndx.sources.decoders.raw import decode_raw
from dndx.sources.description import describe
from dndx.sources.entry import Entry, FrameError
from dndx.sources.folder import RAW_SUFFIXES
from dndx.sources.locations import open_file

# They complain of every maker's quirk; a file that matters gets a message of ours.
logging.getLogger("exifread").setLevel(logging.ERROR)
logging.getLogger("tifffile").setLevel(logging.CRITICAL)

_HEADERLESS_SUFFIXES = (".raw", ".bin", ".dat")
_PIECE = 1 << 20


def read_capture(entry: Entry) -> tuple[Capture, Array]:
    """A capture and its counts (channel, y, x). Doubts about it go into `details["warnings"]`."""
    with _naming(entry):
        with open_file(entry.file.url) as file:
            checksum = file_checksum(file)
            if _is_plain(file, entry):
                decoded = decode_plain(file, entry.file.suffix, entry.stated)
            else:
                decoded = decode_raw(file, entry.stated)
        capture = describe(decoded, entry)
    rows = decoded.planes.reshape(-1, capture.shape[2])
    digest = _digest(rows[i : i + 64].tobytes() for i in range(0, len(rows), 64))
    details = capture.details | {"checksum": checksum}
    return replace(capture, digest=digest, details=details), decoded.planes


def read_header(entry: Entry) -> Header | None:
    """The frame's shape and labels, if they can be had without decoding it."""
    with _naming(entry), open_file(entry.file.url) as file:
        return None if _is_plain(file, entry) else raw_header(file, entry.stated)


def file_checksum(file: IO[bytes]) -> str:
    file.seek(0)
    return _digest(iter(lambda: file.read(_PIECE), b""))


@contextmanager
def _naming(entry: Entry) -> Iterator[None]:
    try:
        yield
    except FrameError as error:
        raise DndxError(f"{entry.file.url} {error}") from error


def _is_plain(file: IO[bytes], entry: Entry) -> bool:
    """Whether the file is an array of some kind, and not one for LibRaw."""
    if not file.seek(0, io.SEEK_END):
        raise FrameError("is empty. Copy it from the camera again.")
    file.seek(0)
    suffix, magic = entry.file.suffix, file.read(4)
    is_tiff = magic in (b"II*\0", b"MM\0*", b"IIU\0")
    # LibRaw would guess a camera for a bare dump, from nothing but its size.
    may_be_bare = "dtype" in entry.stated and suffix not in RAW_SUFFIXES
    is_bare = not is_tiff and (suffix in _HEADERLESS_SUFFIXES or may_be_bare)
    if suffix in (".jpg", ".jpeg", ".heic", ".heif"):
        raise FrameError("is a developed picture, not sensor data. Use the raw file of that shot.")
    return is_bare or (suffix in READERS and read_dng_layout(file) is None)


def _digest(pieces: Iterable[bytes]) -> str:
    """A hardware checksum of each piece, ten times as fast as a hash, and a hash of those."""
    sums = [google_crc32c.value(piece) for piece in pieces]
    return hashlib.blake2b(str(sums).encode(), digest_size=12).hexdigest()
