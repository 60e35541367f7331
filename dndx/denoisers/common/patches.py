"""Overlapping square patches: cutting, transforming and aggregating them."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

_BIOR15_LOW_PASS = (3, -3, -22, 22, 128, 128, 22, -22, -3, 3)


def starts(length: int, size: int, step: int = 1) -> Array:
    """Where patches begin along one axis. The last one touches the edge, whatever the step.

    >>> starts(12, size=4, step=3).tolist()
    [0, 3, 6, 8]
    """
    return np.append(np.arange(0, length - size, step), length - size)


def extract(plane: Array, size: int, step: int = 1) -> Array:
    """A new array of the patches at `starts`, row by row, each flattened: (patch, size²)."""
    rows, columns = (starts(length, size, step) for length in plane.shape)
    windows: Array = sliding_window_view(plane, (size, size))[rows[:, None], columns]
    return windows.reshape(-1, size * size)


def positions(shape: tuple[int, ...], size: int, step: int) -> Array:
    """For each patch that `extract` gives at `step`, its row among those it gives at step 1."""
    rows, columns = (starts(length, size, step) for length in shape)
    grid: Array = np.add.outer(rows * (shape[1] - size + 1), columns)
    return grid.ravel()


def take_at(plane: Array, where: Array, size: int) -> Array:
    """The flattened patches at any `positions`, which may have any shape."""
    patches = np.empty((*where.shape, size * size), plane.dtype)
    _take_at(plane, patches.reshape(where.size, -1), where.astype(np.int64).ravel(), (0,) * size)
    return patches


def add_at(total: Array, patches: Array, where: Array, size: int) -> None:
    """Add `patches` to the plane `total` at any `positions`, repeated ones included."""
    flat = np.ascontiguousarray(patches, total.dtype).reshape(where.size, size * size)
    _add_at(total, flat, where.astype(np.int64).ravel(), (0,) * size)


def overlap_add(patches: Array, shape: tuple[int, ...], size: int, step: int = 1) -> Array:
    """At each pixel, the sum over the patches that cover it: the transpose of `extract`."""
    total = np.zeros(shape, np.result_type(patches, np.float32))
    add_at(total, patches, positions(shape, size, step), size)
    return total


def spread(weights: Array, shape: tuple[int, ...], window: Array) -> Array:
    """At each pixel, the sum of a square `window` times the weight of each patch at step 1."""
    size = math.isqrt(window.size)
    grid = weights.reshape(shape[0] - size + 1, shape[1] - size + 1).astype(np.float32)
    total = np.zeros(shape, np.float32)
    for (y, x), factor in np.ndenumerate(window.reshape(size, size)):
        total[y : y + grid.shape[0], x : x + grid.shape[1]] += factor * grid
    return total


def coverage(
    shape: tuple[int, ...], size: int, step: int = 1, window: Array | None = None
) -> Array:
    """How many patches cover each pixel, or the sum of their (size, size) `window`s."""
    used = np.bincount(positions(shape, size, step))
    return spread(used, shape, np.ones(size * size, np.float32) if window is None else window)


def aggregate(
    patches: Array, shape: tuple[int, ...], size: int, step: int = 1, window: Array | None = None
) -> Array:
    """At each pixel, the mean over the patches that cover it, weighted by `window` if given.

    >>> plane = np.arange(35.0).reshape(5, 7)
    >>> np.allclose(aggregate(extract(plane, 3, 2), plane.shape, 3, 2), plane)
    True
    """
    weighted = patches if window is None else patches * window.ravel()
    total = overlap_add(weighted, shape, size, step)
    total /= coverage(shape, size, step, window)
    return total


@compiled
def _take_at(plane: Array, patches: Array, where: Array, side: tuple[int, ...]) -> None:
    size, across = np.uint64(len(side)), np.uint64(plane.shape[1] - len(side) + 1)
    for i in range(len(where)):
        top, left = np.uint64(where[i]) // across, np.uint64(where[i]) % across
        for y in range(size):
            for x in range(size):
                patches[i, y * size + x] = plane[top + y, left + x]


@compiled
def _add_at(total: Array, patches: Array, where: Array, side: tuple[int, ...]) -> None:
    size = np.uint64(len(side))  # A tuple's length is a constant to the compiler.
    across = np.uint64(total.shape[1] - len(side) + 1)
    for i in range(len(where)):
        top, left = np.uint64(where[i]) // across, np.uint64(where[i]) % across
        for y in range(size):
            for x in range(size):
                total[top + y, left + x] += patches[i, y * size + x]


def dct(size: int) -> Array:
    """The orthonormal DCT-II."""
    return unit_rows(np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size))


def bior15(size: int) -> Array:
    """The full periodic decomposition by the biorthogonal spline wavelet 1.5, coarse to fine."""
    coarse = np.eye(size)
    details: list[Array] = []
    while len(coarse) > 1:
        details.insert(0, coarse[::2] - coarse[1::2])
        shifted = [np.roll(coarse, 4 - tap, axis=0)[::2] for tap in range(len(_BIOR15_LOW_PASS))]
        coarse = np.tensordot(_BIOR15_LOW_PASS, shifted, axes=1)
    return unit_rows(np.vstack([coarse, *details]))


def unit_rows(matrix: Array) -> Array:
    scaled: Array = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    return scaled
