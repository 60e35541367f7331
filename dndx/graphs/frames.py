"""Frames (channel, y, x) from which a task reads a box, be they stored captures or dask arrays.

A task names the most that it may need while the graph is built, and reads what it really needs
when it runs and the shift is known. Results thus never depend on how the input was chunked.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dndx.graphs.tasks import Delayed
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, blank


class Reader(Protocol):
    def read(self, box: Box) -> Array:
        """A new float32 array (channel, y, x), NaN outside the frame."""


class Frame(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def around(self, box: Box) -> Reader:
        """A task's argument that can read within `box`."""

    def after(self, step: Delayed) -> "Frame":
        """The same frame, read anew once `step` is done, so that no pass keeps it in memory."""


@dataclass
class _Blocks:
    """dask fills `values` in, since it looks for lazy values inside dataclasses."""

    channels: int
    boxes: list[Box]
    values: list[Any]

    def read(self, box: Box) -> Array:
        out = blank((self.channels,), box, Box(0, 0, 0, 0))
        for held, values in zip(self.boxes, self.values, strict=True):
            part = held.overlap(box)
            if not part.is_empty:
                out[part.within(box)] = values[part.within(held)]
        return out


class ArrayFrame:
    """A dask or NumPy array as a `Frame`."""

    def __init__(self, array: Any) -> None:
        import dask.array as da

        if not isinstance(array, da.Array):
            array = da.from_array(array, chunks=(-1, 1024, 1024), name=False)
        self._array = array.rechunk({0: -1})
        self.shape: tuple[int, ...] = array.shape
        self._blocks = self._array.to_delayed(optimize_graph=False)[0]
        self._edges = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks[1:]]

    def around(self, box: Box) -> Reader:
        ys, xs = self._edges
        rows = [i for i in range(len(ys) - 1) if ys[i] < box.bottom and ys[i + 1] > box.top]
        columns = [j for j in range(len(xs) - 1) if xs[j] < box.right and xs[j + 1] > box.left]
        boxes = [Box(ys[i], xs[j], ys[i + 1], xs[j + 1]) for i in rows for j in columns]
        return _Blocks(self.shape[0], boxes, [self._blocks[i, j] for i in rows for j in columns])

    def after(self, step: Delayed) -> "ArrayFrame":
        from dask.graph_manipulation import bind

        return ArrayFrame(bind(self._array, step))
