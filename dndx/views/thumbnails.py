"""Shrinking a pair to an image: means over square cells of the sensor, a block at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.srgb import Colour
from dndx.kernels.types import Array
from dndx.sources.pairing import Pair
from dndx.store.frames import pair_frame
from dndx.store.pairs import StoredPair
from dndx.store.store import Store
from dndx.truth.methods import NoiseModel
from dndx.views.rendering import Orientation

_CHUNKS_A_BLOCK = 2

Read = Callable[[Box], Array]  # planes (channel, y, x) of a box within the frame


@dataclass(frozen=True)
class DownsampleGrid:
    """A grid of cells that covers `box`, which is in plane pixels and holds whole cells."""

    cfa: ColourFilter
    box: Box
    step: tuple[int, int]  # plane pixels a cell

    @classmethod
    def over(
        cls, cfa: ColourFilter, shape: tuple[int, ...], most: int, part: Box | None = None
    ) -> "DownsampleGrid":
        """The finest grid with at most `most` cells along a side of the frame, or of its `part`."""
        part = part or Box.whole(shape)
        sides, side = np.multiply(part.shape, cfa.period), math.lcm(*cfa.period)
        # Doubling keeps cells within the chunks of the store.
        while sides.max() > most * side and 2 * side <= sides.min():
            side *= 2
        step = side // cfa.period[0], side // cfa.period[1]
        first = np.array(part[:2]) // step
        last = np.minimum(-(-np.array(part[2:]) // step), np.array(shape[-2:]) // step)
        return cls(cfa, Box(*(first * step).tolist(), *(last * step).tolist()), step)

    @property
    def side(self) -> int:
        """Of a cell, in sensor pixels."""
        return self.step[0] * self.cfa.period[0]

    @property
    def corners(self) -> Array:
        """Top left and bottom right, as y and x on the sensor."""
        return np.asarray(np.reshape(self.box, (2, 2)) * self.cfa.period)

    def mean(self, planes: Array) -> Array:
        """(..., y, x) of whole cells to their float32 means."""
        rows, columns = self.step
        *lead, height, width = planes.shape
        strips = planes.reshape(*lead, height // rows, rows, width).sum(-2, dtype=np.float32)
        total = sum(strips[..., i::columns] for i in range(columns))
        return np.asarray(total / np.float32(rows * columns))

    def colours(self, planes: Array) -> Array:
        """Planes (channel, y, x) to the mean of each colour in each cell."""
        means, letters = self.mean(planes), np.array(self.cfa.colours)
        return np.stack([means[letters == c].mean(0) for c in dict.fromkeys(self.cfa.colours)])

    def gather(self, measure: Callable[..., dict[str, Any]], *arguments: Any) -> Delayed:
        """`measure(grid, box, *arguments)` of each block, joined name by name.

        Arrays (..., y, x) are laid side by side. Other values are added.
        """
        chunk = np.array(chunk_shape(self.cfa.period))
        size = np.maximum(_CHUNKS_A_BLOCK * chunk // self.step, 1) * self.step
        grid = Box(0, 0, *self.box[2:]).tiles(*size.tolist())
        boxes = [[box.overlap(self.box) for box in row] for row in grid]
        # Once in the graph, or dask would take these dataclasses apart for every block.
        grid, *shared = (dask.delayed(value, traverse=False) for value in (self, *arguments))
        blocks = [
            [task("overview", measure, grid, box, *shared) for box in row if not box.is_empty]
            for row in boxes
        ]
        return task("overview", _join, [row for row in blocks if row])


def _join(blocks: list[list[dict[str, Any]]]) -> dict[str, Any]:
    joined = {}
    for name, example in blocks[0][0].items():
        parts = [[block[name] for block in row] for row in blocks]
        if isinstance(example, np.ndarray):
            joined[name] = np.block(parts)
        else:
            first, *others = (part for row in parts for part in row)
            joined[name] = sum(others, first)
    return joined


@dataclass(frozen=True, kw_only=True)
class PairPixels:
    """Holds readers and no pixels, so it travels to workers cheaply."""

    noisy: Read
    reference: Read
    truth: Read
    flags: Read
    shape: tuple[int, ...]
    cfa: ColourFilter
    colour: Colour | None
    orientation: Orientation
    noise: Array  # (channel, 2)
    clip: Array
    nominal_gain: float
    alpha1: Array
    alpha2: Array
    shift: Array  # y, x in sensor pixels

    @classmethod
    def stored(cls, store: Store, pair: StoredPair) -> "PairPixels":
        noisy, summary = pair.noisy, pair.summary
        return cls(
            noisy=pair_frame(store, pair, noisy).read,
            reference=pair_frame(store, pair, pair.references[0]).read,  # which α and shift fit
            truth=pair.ground_truth.read,
            flags=pair.flags.read,
            shape=noisy.shape,
            cfa=noisy.colour_filter,
            colour=Colour.of(noisy.colour_filter, noisy.white_balance, noisy.colour_matrix),
            orientation=Orientation(noisy.orientation),
            noise=summary.noise,
            clip=noisy.clip,
            nominal_gain=Pair(noisy, pair.references).nominal_gain,
            alpha1=summary.alpha1,
            alpha2=summary.alpha2,
            shift=np.nan_to_num(summary.shift),
        )

    @property
    def size(self) -> tuple[int, int]:
        """Rows and columns of the sensor."""
        return self.shape[1] * self.cfa.period[0], self.shape[2] * self.cfa.period[1]

    def sensor(self) -> NoiseModel:
        return NoiseModel(self.cfa, self.shape, self.noise, self.clip)
