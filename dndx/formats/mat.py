"""MATLAB files: versions 4 to 7.3 are read, and 7.3 is written.

Numbers come as arrays with MATLAB's axes, text as `str`, a struct as a dict, and a cell or an
array of several structs as a flat list.
"""

import io
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import DTypeLike
from scipy.io import loadmat, whosmat

from dndx.errors import DndxError
from dndx.formats import mat5
from dndx.formats.mat_budget import MAX_BYTES, Budget, OverBudgetError
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array

MatFile = str | os.PathLike[str] | IO[bytes]

_PATH = (str, os.PathLike)

HDF5_START = 512  # version 7.3 is HDF5 behind a header of this many bytes
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_HEADER = (
    b"MATLAB 7.3 MAT-file, written by dndx. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"
)
_CLASSES = {"float32": "single", "float64": "double", "bool": "logical"}


def read_mat(
    source: MatFile, names: Collection[str] | None = None, *, most_bytes: int = MAX_BYTES
) -> dict[str, Any]:
    """The variables of a file, or those of `names` that it has, if they fit in `most_bytes`."""
    with _opened(source) as (file, size):
        budget = Budget(size, most_bytes)
        if not isinstance(file, h5py.File):
            return _read_older(file, names, budget)
        wanted = [n for n in file if not n.startswith("#") and (names is None or n in names)]
        return {name: _from_hdf5(file[name], budget) for name in wanted}


def mat_shapes(source: MatFile) -> dict[str, tuple[int, ...]]:
    """The MATLAB shape of each variable, without reading its values."""
    with _opened(source) as (file, _):
        if isinstance(file, h5py.File):
            names = (name for name in file if not name.startswith("#"))
            return {name: getattr(file[name], "shape", (1, 1))[::-1] for name in names}
        if _is_version4(file):
            return {name: shape for name, shape, _ in whosmat(file)}
        return mat5.variable_shapes(file)


def read_window(path: Path, name: str, box: Box) -> Array:
    """A part of a picture (y, x, ...), as float32. Of version 7.3 no more than that is read."""
    rows, columns = slice(box.top, box.bottom), slice(box.left, box.right)
    window = None
    with _opened(path) as (file, size):
        if not isinstance(file, h5py.File):
            whole = _read_older(file, [name], Budget(size)).get(name)
            window = whole[rows, columns] if isinstance(whole, np.ndarray) else None
        elif name in file:
            node, budget = file[name], Budget(size)
            budget.spend((*box.shape, *node.shape[:-2]), node.dtype.itemsize, 0)
            budget.spend(node.chunks or (), node.dtype.itemsize, 0)
            window = node[..., columns, rows].T
    if window is None or window.shape[:2] != box.shape:
        raise DndxError(
            f"{path} has no picture {name} that holds rows {box.top + 1} to {box.bottom} and "
            f"columns {box.left + 1} to {box.right}. It does not belong to this info.mat."
        )
    return np.ascontiguousarray(window, np.float32)


@contextmanager
def _opened(source: MatFile) -> Iterator[tuple[Any, int]]:
    """The file, as an HDF5 group if it is one, and its size. A damaged one raises all sorts."""
    name = source if isinstance(source, _PATH) else getattr(source, "name", "The file")
    try:
        with Path(source).open("rb") if isinstance(source, _PATH) else nullcontext(source) as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            head = file.read(HDF5_START + len(_HDF5_SIGNATURE))
            file.seek(0)
            if head.startswith(_HDF5_SIGNATURE) or head[HDF5_START:] == _HDF5_SIGNATURE:
                with h5py.File(file, "r") as group:
                    if foreign := group.visititems_links(partial(_if_foreign, group)):
                        raise DndxError(
                            f"{name}: {foreign} refers to another file. Store its values."
                        )
                    yield group, size
            else:
                yield file, size
    except FileNotFoundError:
        raise DndxError(f"{name} does not exist. Check the path.") from None
    except OverBudgetError as error:
        raise DndxError(f"{name} {error}. Check the sizes, and write it again.") from None
    except MemoryError:
        raise DndxError(f"{name} does not fit in memory. Split it, or allow more.") from None
    except DndxError:
        raise
    except Exception as error:
        raise DndxError(
            f"{name} cannot be read as a MAT file ({error}). It may be cut "
            "short; copy or write it again."
        ) from error


def _is_version4(file: IO[bytes]) -> bool:
    return 0 in file.read(4)  # later versions start with text


def _read_older(file: IO[bytes], names: Collection[str] | None, budget: Budget) -> dict[str, Any]:
    if not _is_version4(file):
        return mat5.read_variables(file, names, budget)
    # It holds only plain matrices and is never compressed, so SciPy's reader is safe after this.
    if sum(math.prod(shape) for _, shape, _ in whosmat(file)) > file.seek(0, os.SEEK_END):
        raise ValueError("it claims more values than it has bytes")
    variables = loadmat(file, variable_names=names)
    arrays = {name: v for name, v in variables.items() if isinstance(v, np.ndarray)}
    return {name: "\n".join(v) if v.dtype.kind == "U" else v for name, v in arrays.items()}


def _if_foreign(group: Any, name: str, link: Any) -> str | None:
    """HDF5 can draw values from other files. A submission could so pass off the host's truth."""
    node = None if hasattr(link, "filename") else group.get(name)
    is_foreign = node is None or getattr(node, "external", None) or getattr(node, "is_virtual", 0)
    return name if is_foreign else None


def _from_hdf5(node: Any, budget: Budget, depth: int = 0) -> Any:
    budget.spend((), 0, depth)
    if not hasattr(node, "dtype"):
        fields = {name: _from_hdf5(member, budget, depth + 1) for name, member in node.items()}
        # The fields of a struct array are lists of references which, unlike cells, have no class.
        if fields and all(
            m.attrs.get("MATLAB_class") is None and _refers(m) for m in node.values()
        ):
            rows = zip(*fields.values(), strict=True)
            return [dict(zip(fields, row, strict=True)) for row in rows]
        return fields
    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if node.attrs.get("MATLAB_empty"):
        return {"char": "", "cell": []}.get(kind, np.empty((0, 0)))
    # A chunk is unpacked whole, however little of it the array uses.
    budget.spend(
        max(node.shape, node.chunks or (), key=math.prod)[::-1], node.dtype.itemsize, depth
    )
    values = np.asarray(node[()])
    if _refers(node):
        return [_from_hdf5(node.file[reference], budget, depth + 1) for reference in values.ravel()]
    if kind == "char":
        return values.astype("<u2").tobytes().decode("utf-16-le", "replace")
    return values.T.astype(bool) if kind == "logical" else values.T


def _refers(node: Any) -> bool:
    return bool(getattr(node, "dtype", None) == np.dtype(object))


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
    with _PatientFile(path, "w+") as binary:
        try:
            with h5py.File(binary, "w", userblock_size=HDF5_START) as file:
                yield MatWriter(file)
            binary.seek(0)
            binary.write(_HEADER)
        finally:
            if binary.error:
                raise binary.error


class _PatientFile(io.FileIO):
    """Keeps the first error of a write for later. HDF5 crashes if it meets one while closing."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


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
