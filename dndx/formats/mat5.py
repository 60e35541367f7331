"""A reader of MAT files of version 5, which MATLAB also writes as -v6 and -v7.

SciPy's allocates whatever a header claims and can crash on a damaged file. Submissions come from
strangers, so every size is checked here first.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from dndx.formats.mat_budget import Budget
from dndx.kernels.types import Array

_FILE_HEADER = 128  # bytes; the last two give the byte order
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_TAG = 8  # bytes before each element, and the multiple to which it is padded
_ARRAY_HEADER = 1024  # bytes within which an array has its flags, shape and name
_PIECE = 1 << 20

# How an element's values are stored. MATLAB picks the smallest type that holds them.
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_UINT16, _ARRAY, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 4, 14, 15, 16, 17, 18
# What the values are.
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_LOGICAL, _COMPLEX = 0x200, 0x800  # flags beside the class
_REFERENCE = 8  # bytes of memory for a place in a list


def variable_shapes(file: IO[bytes]) -> dict[str, tuple[int, ...]]:
    return {variable.header.name: variable.header.shape for variable in _variables(file)}


def read_variables(
    file: IO[bytes], names: Collection[str] | None, budget: Budget
) -> dict[str, Any]:
    """Sparse arrays and objects come as None."""
    found = {}
    for variable in _variables(file):
        if names is None or variable.header.name in names:
            content = variable.content(budget)
            found[variable.header.name] = _value(_Elements(content, variable.order), budget, 0)
    return found


class _Elements:
    """The elements of one array, taken in turn."""

    def __init__(self, content: bytes | bytearray | memoryview, order: str) -> None:
        self.rest, self.order = memoryview(content), order

    def take(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack_from(f"{self.order}II", self.rest)
        start, end = _TAG, _TAG + size + -size % _TAG
        if kind >> 16:  # up to four bytes stand within the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, _TAG
        if start + size > min(end, len(self.rest)):
            raise ValueError("an element is longer than its place")
        content, self.rest = self.rest[start : start + size], self.rest[end:]
        return kind, content

    def numbers(self) -> Array:
        kind, content = self.take()
        return np.frombuffer(content, self.order + _STORED[kind])

    def array(self) -> "_Elements":
        kind, content = self.take()
        if kind != _ARRAY:
            raise ValueError("a cell or a field holds no array")
        return _Elements(content, self.order)


@dataclass(frozen=True)
class _Header:
    matlab_class: int
    flags: int
    shape: tuple[int, ...]
    name: str

    @classmethod
    def of(cls, elements: _Elements) -> "_Header":
        flags = int(elements.numbers()[0])
        shape = (1, 1) if flags & 0xFF == _OPAQUE else tuple(map(int, elements.numbers()[:64]))
        if min(shape) < 0:
            raise ValueError("an array has a negative size")
        return cls(flags & 0xFF, flags, shape, str(elements.take()[1], "latin-1"))


class _Variable:
    """One array at the top of the file. Only its header has been read."""

    def __init__(self, file: IO[bytes], order: str) -> None:
        self._file, self.order = file, order
        kind, stored = struct.unpack(f"{order}II", file.read(_TAG))
        self._start, self.end = file.tell(), file.tell() + stored
        self._is_compressed, self._size = kind == _COMPRESSED, stored
        head = self._read(_ARRAY_HEADER)
        if self._is_compressed:
            (kind, self._size), head = struct.unpack_from(f"{order}II", head), head[_TAG:]
        if kind != _ARRAY:
            raise ValueError("a variable is no array")
        self.header = _Header.of(_Elements(head, order))

    def content(self, budget: Budget) -> memoryview:
        if self._size > budget.limit:
            budget.spend(self.header.shape, 1, 0)  # which names the shape, if that is the cause
            budget.spend((self._size,), 1, 0)
        skipped = _TAG if self._is_compressed else 0
        return memoryview(self._read(skipped + self._size, is_all=True))[skipped:]

    def _read(self, size: int, *, is_all: bool = False) -> bytearray:
        self._file.seek(self._start)
        content, inflate = bytearray(), zlib.decompressobj()
        # Reading on to the end of a whole stream makes zlib compare its checksum.
        wanted = size + _TAG if is_all else size
        while len(content) < wanted and (left := self.end - self._file.tell()) > 0:
            if not (piece := self._file.read(min(left, wanted, _PIECE))):
                break
            room = wanted - len(content)
            content += inflate.decompress(piece, room) if self._is_compressed else piece
        return content


def _variables(file: IO[bytes]) -> Iterator[_Variable]:
    size = file.seek(0, 2)
    file.seek(_FILE_HEADER - 2)
    if (order := _BYTE_ORDERS.get(file.read(2))) is None:
        raise ValueError("it has no such header")
    budget = Budget(size)
    while file.tell() < size:
        budget.spend((), 0, 0)
        variable = _Variable(file, order)
        if variable.end > size:
            raise ValueError(f"it ends within the variable {variable.header.name}")
        if variable.header.name:  # the nameless one holds the data of objects
            yield variable
        file.seek(variable.end)


def _value(elements: _Elements, budget: Budget, depth: int) -> Any:
    if not elements.rest:
        budget.spend((), 0, depth)
        return np.empty((0, 0))
    header = _Header.of(elements)
    dtype = np.dtype(_CLASSES.get(header.matlab_class, "u4"))
    is_container = header.matlab_class in (_CELL, _STRUCT)
    if not is_container and header.matlab_class not in (*_CLASSES, _CHAR):
        budget.spend((), 0, depth)
        return None
    budget.spend(header.shape, _REFERENCE if is_container else dtype.itemsize, depth)
    count = math.prod(header.shape)
    if header.matlab_class == _CELL:
        return [_value(elements.array(), budget, depth + 1) for _ in range(count)]
    if header.matlab_class == _STRUCT:
        return _structs(elements, count, budget, depth)
    if header.matlab_class == _CHAR:
        return _text(elements, rows=header.shape[0])
    values = elements.numbers().astype(bool if header.flags & _LOGICAL else dtype, copy=False)
    if header.flags & _COMPLEX:
        budget.spend(header.shape, 2 * dtype.itemsize, depth)
        values = values + 1j * elements.numbers()
    return values.reshape(header.shape, order="F")


def _structs(elements: _Elements, count: int, budget: Budget, depth: int) -> Any:
    length, packed = max(int(elements.numbers()[0]), 1), elements.take()[1]
    fields, structs = [], []
    for start in range(0, len(packed), length):
        budget.spend((), 0, depth)
        fields.append(str(packed[start : start + length], "latin-1").partition("\0")[0])
    for _ in range(count):
        budget.spend((), 0, depth)
        structs.append({field: _value(elements.array(), budget, depth + 1) for field in fields})
    return structs[0] if count == 1 else structs


def _text(elements: _Elements, rows: int) -> str:
    """A line for each row of the array, which is stored by columns."""
    kind, content = elements.take()
    end = "le" if elements.order == "<" else "be"
    wide = f"utf-16-{end}"
    encodings = {_UTF8: "utf-8", _UTF16: wide, _UINT16: wide, _UTF32: f"utf-32-{end}"}
    text = str(content, encodings.get(kind, "latin-1"), "replace")
    return "\n".join(text[row::rows] for row in range(min(rows, len(text))))
