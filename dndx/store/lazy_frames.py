"""Frames that tasks read box by box, stacked into one dask array."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from dndx import schema
from dndx.errors import UsageError
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array

Read = Callable[[Box], Array]


class Extent(NamedTuple):
    """Of one frame."""

    channels: Sequence[str]
    shape: tuple[int, ...]  # ends with y and x
    period: tuple[int, int]


class LazyFrames:
    """Makes variables (dim, channel, y, x) that are as large as the largest frame.

    `chunks` is the openers'. `token` must change when any of the frames does.
    """

    def __init__(self, extents: Sequence[Extent], dim: str, chunks: int | None, token: Any) -> None:
        self.channels = all_channels(extents)
        self.shape = tuple(np.max([extent.shape[-2:] for extent in extents], axis=0).tolist())
        self._places = [
            ([self.channels.index(name) for name in each.channels], Box.whole(each.shape))
            for each in extents
        ]
        if chunks is None:
            self._block = max(chunk_shape(extent.period) for extent in extents)
        elif isinstance(chunks, int | np.integer) and (chunks > 0 or chunks == -1):
            self._block = int(chunks), int(chunks)
        else:
            raise UsageError(
                f"chunks={chunks!r}: give a number of plane pixels, or -1 for whole frames."
            )
        self._dim, self._token = dim, tokenize(token, self._block)

    def variable(
        self, name: str, reads: Sequence[Read], dtype: DTypeLike = np.float32, fill: float = np.nan
    ) -> xr.Variable:
        """`fill` is where a frame is smaller than the others, or lacks a channel."""
        shape = len(reads), len(self.channels), *self.shape
        data = da.from_array(
            _Stack(list(zip(reads, self._places, strict=True)), shape, np.dtype(dtype), fill),
            (1, -1, *self._block),
            name=f"read_{name}-{self._token}",
            meta=np.empty((0, 0, 0, 0), dtype),
            # A getter of our own keeps dask from folding later steps and integers into the index.
            getitem=_get,
        )
        return xr.Variable((self._dim, *schema.PLANES), data, schema.attributes(name))


def all_channels(frames: Sequence[Any]) -> list[str]:
    """Of things that have `channels`."""
    return list(dict.fromkeys(name for frame in frames for name in frame.channels))


class _Stack:
    """What `da.from_array` takes for an array."""

    ndim = 4

    def __init__(
        self,
        frames: list[tuple[Read, tuple[list[int], Box]]],
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        fill: float,
    ) -> None:
        self._frames, self.shape, self.dtype, self._fill = frames, shape, dtype, fill

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        frames, channels, rows, columns = index
        top, bottom, _ = rows.indices(self.shape[-2])
        left, right, _ = columns.indices(self.shape[-1])
        box, chosen = Box(top, left, bottom, right), self._frames[frames]
        out = np.full((len(chosen), self.shape[1], *box.shape), self._fill, self.dtype)
        for planes, (read, (own, whole)) in zip(out, chosen, strict=True):
            if not (inside := box.overlap(whole)).is_empty:
                planes[inside.within(box)][own] = read(inside)
        return out[:, channels]


def _get(stack: _Stack, index: tuple[slice, ...]) -> Array:
    return stack[index]
