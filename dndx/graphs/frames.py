"""Frames (channel, y, x) from which a task reads a box, be they stored captures or dask arrays.

A task names the most that it may need while the graph is built, and reads what it really needs
when it runs and the shift is known. Results thus never depend on how the input was chunked.
"""

import bisect
import copy
import itertools
import math
from collections.abc import Hashable, Set
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from dndx.graphs.recompute import recomputed
from dndx.graphs.tasks import Delayed, HasLazyFields, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array

BLOCK = 1024  # plane pixels a side, for arrays that come without chunks
_MOST_COMPUTATIONS = 4  # of one chunk of a user's array, which may be costly
_SMALL_FRAME = 6_000_000  # pixels: the windows of a sample would take as much memory


class Reader(Protocol):
    def read(self, box: Box) -> Array:
        """A new float32 array (channel, y, x), NaN outside the frame."""


class Frame(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def around(self, box: Box) -> Reader:
        """A task's argument that can read within `box`."""

    def window(self, box: Box) -> Reader:
        """As `around`, for one of a few small boxes that several passes will read."""

    def after(self, step: Delayed) -> "Frame":
        """The same frame, read anew once `step` is done, so that no pass keeps it in memory."""


class DirectFrame:
    """The base of a `Frame` that is its own `Reader`: a task takes it whole, and reads any box."""

    def around(self, box: Box) -> Self:
        return self

    def window(self, box: Box) -> Self:
        return self

    def after(self, step: Delayed) -> Self:
        return self


@dataclass(frozen=True)
class ResidentFrame(DirectFrame, HasLazyFields):
    """One of the frames that a task has read into memory, where dask counts and frees them."""

    shape: tuple[int, ...]
    readers: Delayed
    index: int

    def read(self, box: Box) -> Array:
        reader: Reader = self.readers[self.index]
        return reader.read(box)


@dataclass(frozen=True)
class MovedFrame:
    """A frame whose readers reach further than they are asked, as it will be shifted."""

    frame: Frame
    reach: tuple[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.shape

    def around(self, box: Box) -> Reader:
        return self.frame.around(box.grown(*self.reach))

    def window(self, box: Box) -> Reader:
        return self.frame.window(box.grown(*self.reach))

    def after(self, step: Delayed) -> "MovedFrame":
        return MovedFrame(self.frame.after(step), self.reach)


class ArrayFrame:
    """A dask or NumPy array as a `Frame`. No chunk of it is computed more than four times.

    The first computation gives every `window`, however many passes take a sample. Each pass over
    the whole frame computes the chunks anew, up to three times, and any further pass keeps the
    last ones. A small frame is computed once, and so are the tasks that are `shared` with other
    frames, each of which would repeat them.
    """

    def __init__(self, array: Any, *, shared: Set[Hashable] = frozenset()) -> None:
        import dask.array as da

        if not isinstance(array, da.Array):
            array = da.from_array(array, chunks=(-1, BLOCK, BLOCK))
        self.shape: tuple[int, ...] = array.shape
        self._array, self._shared, self._step = array, shared, None
        self._is_kept = math.prod(self.shape) <= _SMALL_FRAME
        self._edges = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks[1:]]
        # The lazy chunks of each computation. The frames that `after` gives share this list.
        self._computations: list[Array] = [array.to_delayed(optimize_graph=False)]

    def around(self, box: Box) -> Reader:
        return self._reader(self._chunks(), box)

    def after(self, step: Delayed) -> "ArrayFrame":
        later = copy.copy(self)
        later._step = step
        return later

    def window(self, box: Box) -> Reader:
        """It is cut out once, and kept."""
        chunks = self._reader(self._computations[0], box)
        if self._is_kept:
            return chunks
        # From each chunk by itself, so that none stays in memory to wait for its neighbours.
        parts = [held.overlap(box) for held in chunks.boxes]
        pieces = [
            [task("window", _cut, chunk, part, held) for chunk in along_channels]
            for part, held, along_channels in zip(parts, chunks.boxes, chunks.values, strict=True)
        ]
        return _Chunks(self.shape[0], parts, pieces)

    def _chunks(self) -> Array:
        """Passes that do not wait for each other, as those of two references, share chunks."""
        if self._is_kept or not hasattr(self._step, "dask"):
            return self._computations[0]
        step: Delayed = self._step
        for chunks in self._computations[1:]:
            if chunks.flat[0].__dask_layers__()[0] not in step.dask.layers:
                return chunks
        if len(self._computations) < _MOST_COMPUTATIONS:
            array = recomputed(self._array, step, self._shared)
            self._is_kept = array is self._array
            if not self._is_kept:
                self._computations.append(array.to_delayed(optimize_graph=False))
        return self._computations[-1]

    def _reader(self, chunks: Array, box: Box) -> "_Chunks":
        ys, xs = self._edges
        rows, columns = _spanned(ys, box.top, box.bottom), _spanned(xs, box.left, box.right)
        places = list(itertools.product(rows, columns))
        boxes = [Box(ys[i], xs[j], ys[i + 1], xs[j + 1]) for i, j in places]
        return _Chunks(self.shape[0], boxes, [list(chunks[:, i, j]) for i, j in places])


def _spanned(edges: list[int], start: int, stop: int) -> range:
    """The chunks between these edges that hold a part of start:stop."""
    first, last = bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)
    return range(max(first, 0), min(last, len(edges) - 1))


def _cut(chunk: Array, part: Box, held: Box) -> Array:
    return np.array(chunk[part.within(held)], np.float32)


@dataclass
class _Chunks(HasLazyFields):
    """A `Reader` of some chunks. `values` is lazy until the task runs."""

    channels: int
    boxes: list[Box]
    values: list[list[Any]]  # for each box, its chunks along the channels

    def read(self, box: Box) -> Array:
        out = np.full((self.channels, *box.shape), np.nan, np.float32)
        for held, chunks in zip(self.boxes, self.values, strict=True):
            part = held.overlap(box)
            if not part.is_empty:
                pieces = [chunk[part.within(held)] for chunk in chunks]
                np.concatenate(pieces, out=out[part.within(box)], casting="unsafe")
        return out
