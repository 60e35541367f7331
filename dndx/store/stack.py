"""Many stored frames as one dask array, at a cost that does not grow with their chunks."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from dndx.kernels.boxes import Box
from dndx.kernels.types import Array


class PlaneStack:
    """An array-like (frame, channel, y, x) over one reader a frame."""

    ndim = 4

    def __init__(
        self, readers: Sequence[Callable[[Box], Array]], shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self.readers, self.shape, self.dtype = readers, (len(readers), *shape), np.dtype(dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        frames, channels, rows, columns = index
        top, bottom, _ = rows.indices(self.shape[2])
        left, right, _ = columns.indices(self.shape[3])
        box = Box(top, left, bottom, right)
        return np.stack([read(box)[channels] for read in self.readers[frames]])

    def to_dask(self, task_name: str, chunk: tuple[int, int]) -> Any:
        # A result's folder is named after its content, so the readers make a sound token.
        name = f"{task_name}-{tokenize(self.readers, chunk)}"
        meta = np.empty((0, 0, 0, 0), self.dtype)
        # A getter of our own keeps dask from folding later steps and integers into the index.
        return da.from_array(self, (1, -1, *chunk), name=name, meta=meta, getitem=_get)


def _get(stack: PlaneStack, index: tuple[slice, ...]) -> Array:
    return stack[index]
