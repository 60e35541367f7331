"""NumPy's files. `np.load` would take all the memory that a header claims."""

import zipfile
from typing import IO, Any

import numpy as np

from dndx.formats.mat_budget import Budget
from dndx.kernels.types import Array

_MOST_BYTES = 512 << 20  # of the arrays in an .npz file


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type. The values follow."""
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)


def read_npz(file: IO[bytes]) -> dict[str, Array]:
    """The arrays by name. A claim beyond the file's budget is a `ValueError`."""
    budget, arrays = Budget(file.seek(0, 2), _MOST_BYTES), {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            budget.spend([member.file_size], 1, 0)
            with archive.open(member) as opened:
                shape, is_fortran, dtype = read_header(opened)
                values = np.frombuffer(bytearray(opened.read()), dtype)
            name = member.filename.removesuffix(".npy")
            arrays[name] = values.reshape(shape, order="F" if is_fortran else "C")
    return arrays
