"""Writing MATLAB files of version 7.3: HDF5 with every array's axes reversed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from dndx.formats.mat import HDF5_START

_HEADER = (
    b"MATLAB 7.3 MAT-file, written by dndx. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"
)
_CLASSES = {"float32": "single", "float64": "double", "bool": "logical"}


class MatWriter:
    """Text becomes char, a dict a struct, a tuple a cell, and a list of dicts a struct array."""

    def __init__(self, file: Any) -> None:
        self._file, self._references = file, 0

    def put(self, name: str, value: Any) -> None:
        self._put(self._file, name, value)

    def blank(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        """A dataset to fill piece by piece. Its axes are the reverse of `shape`."""
        return _dataset(self._file, name, shape, np.dtype(dtype))

    def _put(self, group: Any, name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            node = _struct(group, name, list(value))
            for field, item in value.items():
                self._put(node, field, item)
        elif isinstance(value, list):
            node = _struct(group, name, list(value[0]))
            for field in value[0]:
                node[field] = self._refer([item[field] for item in value]).T
        elif isinstance(value, tuple):
            node = _labelled(group.create_dataset(name, data=self._refer(value)), "cell")
        elif isinstance(value, str):
            units = np.frombuffer(value.encode("utf-16-le", "replace"), "<u2")
            node = _labelled(_filled(group, name, units[None]), "char")
            node.attrs["MATLAB_int_decode"] = np.int32(2)
        else:
            array = np.atleast_2d(value)
            node = _filled(
                group, name, array if array.dtype.name in _CLASSES else array.astype(float)
            )
        return node

    def _refer(self, values: Sequence[Any]) -> Any:
        group, references = self._file.require_group("#refs#"), []
        for value in values:
            self._references += 1
            references.append([self._put(group, f"r{self._references}", value).ref])
        return np.array(references, h5py.ref_dtype)


@contextmanager
def new_mat(path: Path) -> Iterator[MatWriter]:
    with h5py.File(path, "w", userblock_size=HDF5_START) as file:
        yield MatWriter(file)
    with path.open("r+b") as binary:
        binary.write(_HEADER)


def _filled(group: Any, name: str, array: Any) -> Any:
    if not array.size:  # MATLAB stores the shape in its place
        node = _labelled(group.create_dataset(name, data=np.zeros(2, np.uint64)), "double")
        node.attrs["MATLAB_empty"] = np.uint8(1)
        return node
    node = _dataset(group, name, array.shape, array.dtype)
    node[...] = array.T
    return node


def _dataset(group: Any, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    node = group.create_dataset(name, shape[::-1], np.uint8 if dtype.kind == "b" else dtype)
    if dtype.kind == "b":
        node.attrs["MATLAB_int_decode"] = np.int32(1)
    return _labelled(node, _CLASSES.get(dtype.name, dtype.name))


def _struct(group: Any, name: str, fields: list[str]) -> Any:
    node = _labelled(group.create_group(name), "struct")
    letters = np.empty(len(fields), h5py.vlen_dtype(np.dtype("S1")))
    for index, field in enumerate(fields):
        letters[index] = np.frombuffer(field.encode(), "S1")
    node.attrs["MATLAB_fields"] = letters
    return node


def _labelled(node: Any, matlab_class: str) -> Any:
    node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return node
