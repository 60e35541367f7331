"""TIFF directories, read and written tag for tag.

tifffile writes no Exif directory, and gives the tags of one only by name and without their types.
"""

import struct
from fractions import Fraction
from typing import IO, Any, Literal

import numpy as np

TagType = Literal[
    "byte", "ascii", "short", "long", "rational", "sbyte", "undefined", "sshort", "slong",
    "srational", "float", "double", "directory",
]  # fmt: skip
# By tag: its type, and numbers, a text, a directory, or bytes that are packed as little-endian.
Directory = dict[int, tuple[TagType, Any]]

EXIF, GPS = 34665, 34853
HEADER = struct.pack("<2sHI", b"II", 42, 8)  # the first directory follows it

# TIFF's number for each type, and the NumPy type of a value.
_TYPES: dict[TagType, tuple[int, str]] = {
    "byte": (1, "u1"),
    "ascii": (2, "u1"),
    "short": (3, "<u2"),
    "long": (4, "<u4"),
    "rational": (5, "<2u4"),
    "sbyte": (6, "i1"),
    "undefined": (7, "u1"),
    "sshort": (8, "<i2"),
    "slong": (9, "<i4"),
    "srational": (10, "<2i4"),
    "float": (11, "<f4"),
    "double": (12, "<f8"),
}
_BY_NUMBER = {number: (kind, np.dtype(dtype)) for kind, (number, dtype) in _TYPES.items()}
_POINTERS = {4: "I", 13: "I", 16: "Q", 18: "Q"}  # by the number of their type
_BIG_TIFF = 43
_MOST_TAGS = 4096
_MOST_BYTES = 1 << 26  # in one directory; a fine gain table takes a few megabytes


def read_directory(file: IO[bytes], offset: int | None = None, *, nested: bool = True) -> Directory:
    """The directory at `offset`, or the first, with its Exif and GPS directories.

    What lies beyond the file's end is left out, as readers of photographs do.
    """
    file.seek(0)
    head = file.read(16).ljust(16, b"\0")
    order: Literal["<", ">"] = ">" if head.startswith(b"MM") else "<"
    is_big = struct.unpack_from(f"{order}H", head, 2)[0] == _BIG_TIFF
    count, pointer = (struct.Struct(order + code) for code in ("QQ" if is_big else "HI"))
    entry = struct.Struct(f"{order}HH{pointer.format[1]}{pointer.size}s")

    def read(start: int, size: int) -> bytes:
        file.seek(min(start, file.seek(0, 2)))
        return file.read(size)

    offset = pointer.unpack_from(head, pointer.size)[0] if offset is None else offset
    (tags,) = count.unpack(read(offset, count.size).ljust(count.size, b"\0"))
    table = file.read(min(tags, _MOST_TAGS) * entry.size)
    directory: Directory = {}
    bytes_left = _MOST_BYTES
    for code, number, length, data in entry.iter_unpack(
        table[: len(table) - len(table) % entry.size]
    ):
        if code in (EXIF, GPS):
            if nested and number in _POINTERS:
                (start,) = struct.unpack_from(order + _POINTERS[number], data.ljust(8, b"\0"))
                directory[code] = "directory", read_directory(file, start, nested=False)
        elif number in _BY_NUMBER:
            kind, dtype = _BY_NUMBER[number]
            size = length * dtype.itemsize
            if pointer.size < size <= bytes_left:
                data, bytes_left = read(pointer.unpack(data)[0], size), bytes_left - size
            if 0 < size <= len(data):
                values = np.frombuffer(data[:size], dtype.base.newbyteorder(order))
                directory[code] = kind, values.astype(dtype.base).tobytes()
    return directory


def pack_directory(directory: Directory, offset: int) -> bytes:
    """A directory that starts at `offset`, followed by the values too long for an entry."""
    entries, values = b"", b""
    values_at = offset + 2 + 12 * len(directory) + 4
    for code, (kind, value) in sorted(directory.items()):
        if kind == "directory":
            kind, count, data = "long", 1, pack_directory(value, values_at + len(values))
        else:
            data = packed(kind, value)
            count = len(data) // np.dtype(_TYPES[kind][1]).itemsize
        if len(data) > 4:
            pointer = struct.pack("<I", values_at + len(values))
            values += data + b"\0" * (len(data) % 2)
            data = pointer
        entries += struct.pack("<HHI4s", code, _TYPES[kind][0], count, data)
    return struct.pack("<H", len(directory)) + entries + bytes(4) + values


def packed(kind: TagType, value: Any) -> bytes:
    if isinstance(value, str):
        return value.encode() + b"\0"
    if isinstance(value, bytes):
        return value
    numbers = np.ravel(value)
    parts: Any = [_ratio(float(n)) for n in numbers] if kind.endswith("rational") else numbers
    return np.asarray(parts).astype(np.dtype(_TYPES[kind][1]).base).tobytes()


def _ratio(number: float) -> tuple[int, int]:
    largest = min(10**6, (2**31 - 1) // (int(abs(number)) + 1))
    return Fraction(number).limit_denominator(largest).as_integer_ratio()
