"""Stored frames of one shape, stacked as a dask array."""

from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from dndx import schema
from dndx.capture import Capture
from dndx.errors import UsageError
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array

Readers = Sequence[Callable[[Box], Array]]


class LazyPlanes:
    """Makes variables (dim, channel, y, x) of frames like `example`.

    `side` is the openers' `chunks`. `token` must change when any of the frames does.
    """

    def __init__(self, dim: str, example: Capture, side: int | None, token: str) -> None:
        is_valid = side is None or (isinstance(side, int | np.integer) and (side > 0 or side == -1))
        if not is_valid:
            raise UsageError(
                f"chunks={side!r}: give a number of plane pixels, or -1 for whole frames."
            )
        self._dims, self._shape = (dim, *schema.PLANES), example.shape
        self._block = (int(side),) * 2 if side else chunk_shape(example.colour_filter.period)
        self._token = tokenize(token, self._block)

    def variable(self, name: str, readers: Readers, dtype: DTypeLike) -> xr.Variable:
        data = da.from_array(
            _Stack(readers, self._shape, dtype),
            (1, -1, *self._block),
            name=f"read_{name}-{self._token}",
            meta=np.empty((0, 0, 0, 0), dtype),
            # A getter of our own keeps dask from folding later steps and integers into the index.
            getitem=_get,
        )
        return xr.Variable(self._dims, data, schema.attributes(name))


class _Stack:
    """An array-like (frame, channel, y, x) over one reader a frame."""

    ndim = 4

    def __init__(self, readers: Readers, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.readers, self.shape, self.dtype = readers, (len(readers), *shape), np.dtype(dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        frames, channels, rows, columns = index
        top, bottom, _ = rows.indices(self.shape[2])
        left, right, _ = columns.indices(self.shape[3])
        box = Box(top, left, bottom, right)
        return np.stack([read(box)[channels] for read in self.readers[frames]], dtype=self.dtype)


def _get(stack: _Stack, index: tuple[slice, ...]) -> Array:
    return stack[index]
