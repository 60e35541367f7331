"""Overlapping tiles whose results add up to a frame without seams, and strips for the cache."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dndx.kernels.geometry import Box
from dndx.kernels.types import Array

_WIDEST_FADE = 32
_STRIP_PIXELS = 16_000


class Tile(NamedTuple):
    """A filter gets the box `read`. Its result counts in `kept`, with a weight by row and column.

    The margin between the two is thrown away, so a filter that reaches no further gives what it
    gives on the whole frame. Any other differs from tile to tile, and so neighbours fade into
    each other.
    """

    read: Box
    kept: Box
    row_weights: Array
    column_weights: Array

    def weighted(self, result: Array) -> Array:
        """This tile's share of the frame, from the filter's result (..., y, x)."""
        weights = np.outer(self.row_weights, self.column_weights)
        return np.asarray(result[self.kept.within(self.read)] * weights)

    def enlarged(self, rows: int, columns: int) -> "Tile":
        """The same tile on a grid with so many rows and columns for each of its own."""
        read, kept = (Box(*np.multiply(b, (rows, columns) * 2).tolist()) for b in self[:2])
        return Tile(read, kept, self.row_weights.repeat(rows), self.column_weights.repeat(columns))


def overlap(margin: int) -> int:
    """By how many pixels the side of `Tile.read` exceeds the step from tile to tile."""
    return 2 * margin + min(margin, _WIDEST_FADE)


def overlapping_tiles(shape: tuple[int, ...], step: tuple[int, int], margin: int) -> list[Tile]:
    """Row by row. Each fades in from its corner, which lies on a multiple of `step`.

    >>> tiles = overlapping_tiles((50, 70), (32, 32), 8)
    >>> shares = ((tile.kept, tile.weighted(np.ones(tile.read.shape))) for tile in tiles)
    >>> len(tiles), np.allclose(add_up(Box(0, 0, 50, 70), (), shares), 1)
    (6, True)
    """
    whole, fade = Box.whole(shape), min(margin, _WIDEST_FADE, *step)
    rising = (np.arange(fade, dtype=np.float32) + 0.5) / max(fade, 1)

    def weights(start: int, stop: int, step: int) -> Array:
        along = np.concatenate([np.ones(step, np.float32), 1 - rising])
        if start:
            along[:fade] = rising
        return along[: stop - start]

    kept = [
        core._replace(bottom=core.bottom + fade, right=core.right + fade).overlap(whole)
        for row in whole.tiles(*step)
        for core in row
    ]
    return [
        Tile(
            box.grown(margin).overlap(whole),
            box,
            weights(box.top, box.bottom, step[0]),
            weights(box.left, box.right, step[1]),
        )
        for box in kept
    ]


def add_up(box: Box, channels: tuple[int, ...], shares: Iterable[tuple[Box, Array]]) -> Array:
    """The frame in `box`, from `Tile.kept` and `Tile.weighted` of each tile that reaches it."""
    total = np.zeros((*channels, *box.shape), np.float32)
    for kept, share in shares:
        part = kept.overlap(box)
        total[part.within(box)] += share[part.within(kept)]
    return total


def cached_strips(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Indices of strips of rows of (..., y, x), so small that NumPy's temporaries stay in cache."""
    rows = max(_STRIP_PIXELS // max(shape[-1], 1), 1)
    for plane in np.ndindex(shape[:-2]):
        for top in range(0, shape[-2], rows):
            yield *plane, slice(top, top + rows)
