"""Where a pair is scored: seeded boxes that overlap little and avoid what moved."""

from functools import reduce
from itertools import product
from operator import and_

import numpy as np

from dndx.kernels.flags import MOVED, OUTSIDE, USER
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.records.scoring import CropOptions

SMALLEST = 16  # plane pixels; SSIM's window takes 11
_OVERLAP = 0.1
_BLOCKING = MOVED | USER | OUTSIDE
MOST_INVALID = 0.5  # the share of a crop's pixels
_INVALID_SHARES = (0.1, MOST_INVALID)  # boxes with less than the first are taken first
_POSITIONS_A_SIDE = 32  # corners that are tried along one side of a crop
# The map of where patches fit has cells of at most 16 pixels, and finer ones on a small frame.
_LARGEST_CELL, _CELLS_A_SIDE = 16, 64


def plane_shape(options: CropOptions, period: tuple[int, int]) -> tuple[int, int]:
    """Whole periods of the colour filter, so that every crop has the frame's phase."""
    return max(options.size // period[0], SMALLEST), max(options.size // period[1], SMALLEST)


def choose_boxes(
    flags: Array, period: tuple[int, int], options: CropOptions, rng: np.random.Generator
) -> list[Box]:
    """Boxes in sensor pixels, from the flags (y, x) of all channels together.

    Where no box of the size fits, the size is halved until one does.
    """
    blocked, invalid = _running_totals(_blocking_regions(flags)), _running_totals(flags > 0)
    shape = np.array(plane_shape(options, period))
    while True:
        corners = _corners(blocked, invalid, shape, options.count, rng)
        if corners or shape.max() == SMALLEST:
            break
        shape = np.maximum(shape // 2, SMALLEST)
    return [on_sensor(Box(*corner, *(corner + shape)), period) for corner in corners]


class ValidPlaces:
    """Where boxes of a `shape` may lie by the rules for crops, to draw any number of them.

    `flags` and boxes are in plane pixels. `area` is about that which the boxes cover.
    """

    def __init__(self, flags: Array, shape: tuple[int, int]) -> None:
        self._shape, self._room = np.array(shape), np.subtract(flags.shape, shape)
        self._cell = int(np.clip(min(flags.shape) // _CELLS_A_SIDE, 1, _LARGEST_CELL))
        # A corner may lie anywhere in its cell, so all that those boxes cover is counted.
        top, left = np.ix_(*(np.arange(0, n + 1, self._cell) for n in self._room))
        bottom, right = (
            np.minimum(start + side + self._cell - 1, end)
            for start, side, end in zip((top, left), shape, flags.shape, strict=True)
        )
        blocked, invalid = (
            _within(_running_totals(plane), top, left, bottom, right)
            for plane in (_blocking_regions(flags), flags > 0)
        )
        tiers = [(blocked == 0) & (invalid <= s * np.prod(shape)) for s in _INVALID_SHARES]
        self._is_free = next((free for free in tiers if free.any()), tiers[0])
        self.area = int(self._is_free.mean() * flags.size) + 1 if self._is_free.any() else 0

    def draw(self, rng: np.random.Generator) -> Box:
        cell = np.unravel_index(rng.choice(np.flatnonzero(self._is_free)), self._is_free.shape)
        first = np.multiply(cell, self._cell)
        corner = rng.integers(first, np.minimum(first + self._cell, self._room + 1))
        return Box(*corner.tolist(), *(corner + self._shape).tolist())


def in_planes(box: Box, period: tuple[int, int]) -> Box:
    return Box(*(edge // step for edge, step in zip(box, period * 2, strict=True)))


def on_sensor(box: Box, period: tuple[int, int]) -> Box:
    return Box(*(int(edge) * step for edge, step in zip(box, period * 2, strict=True)))


def _blocking_regions(flags: Array) -> Array:
    """A region is anything that holds two by two pixels; specks and lines block nothing."""
    moved = flags & _BLOCKING > 0
    quarters = list(product((slice(1, None), slice(-1)), repeat=2))
    region, squares = np.zeros_like(moved), reduce(and_, (moved[q] for q in quarters))
    for quarter in quarters:
        region[quarter] |= squares
    return np.asarray(region)


def _within(totals: Array, top: Array, left: Array, bottom: Array, right: Array) -> Array:
    """The sums in boxes, from `_running_totals`."""
    return np.asarray(
        totals[bottom, right] - totals[top, right] - totals[bottom, left] + totals[top, left]
    )


def _running_totals(plane: Array) -> Array:
    totals = np.pad(plane, (1, 0)).astype(np.int32)
    for axis in (0, 1):
        np.cumsum(totals, axis, out=totals)
    return totals


def _corners(
    blocked: Array, invalid: Array, shape: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    room = np.array(blocked.shape) - 1 - shape
    if room.min() < 0:
        return []
    steps = np.maximum(shape // _POSITIONS_A_SIDE, 1)
    axes = [np.union1d(np.arange(0, n, step), n) for n, step in zip(room, steps, strict=True)]
    corners = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    # Drawn for every position, so that a change of the mask moves few of the other boxes.
    chance = rng.random(len(corners))
    edges = *corners.T, *(corners + shape).T
    blocked, invalid = _within(blocked, *edges), _within(invalid, *edges)
    tier = np.searchsorted(_INVALID_SHARES, invalid / shape.prod())
    free = (blocked == 0) & (tier < len(_INVALID_SHARES))
    corners, tier, chance = corners[free], tier[free], chance[free]
    scattered = _first_come(corners[np.lexsort((chance, tier))], shape, count)
    if len(scattered) in (0, count):
        return scattered
    # Scattered boxes leave gaps. On a grid, row by row, or column by column, more may fit.
    pitch = np.ceil((1 - _OVERLAP) * shape / steps) * steps
    off_grid = ((corners - corners[0]) % pitch > 0).sum(axis=1)
    orders = (np.argsort(off_grid, kind="stable"), np.arange(len(corners)), np.lexsort(corners.T))
    packed = max((_first_come(corners[order], shape, len(corners)) for order in orders), key=len)
    if len(packed) <= len(scattered):
        return scattered
    return [packed[i] for i in rng.permutation(len(packed))[:count]]


def _first_come(corners: Array, shape: Array, count: int) -> list[Array]:
    taken: list[Array] = []
    while len(corners) and len(taken) < count:
        taken.append(corners[0].copy())
        shared = np.maximum(shape - np.abs(corners - corners[0]), 0).prod(axis=1)
        corners = corners[shared <= _OVERLAP * shape.prod()]
    return taken
