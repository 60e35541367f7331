"""Filtering with a bank of small filters as one matrix product, for FoE and TNRD.

With filters as the rows of `bank`, the responses are `bank @ neighbourhoods(plane, side)`, and
`fold(bank.T @ responses, shape)` is the exact transpose, borders included.
"""

import math

import numpy as np

from dndx.kernels.types import Array, compiled


def neighbourhoods(plane: Array, side: int) -> Array:
    """The side × side square around each pixel as a column, with the border mirrored."""
    columns = np.empty((side, side, *plane.shape), plane.dtype)
    _gather(plane, columns)
    return columns.reshape(side * side, -1)


def fold(columns: Array, shape: tuple[int, ...]) -> Array:
    """Add each column onto the square that it stands for: the transpose of `neighbourhoods`."""
    side = math.isqrt(len(columns))
    plane = np.zeros(shape, columns.dtype)
    _scatter(columns.reshape(side, side, *shape), plane)
    return plane


@compiled
def _mirrored(length: int, radius: int) -> Array:
    index = np.arange(-radius, length + radius)
    return np.asarray(np.minimum(np.maximum(index, -1 - index), 2 * length - 1 - index))


@compiled
def _gather(plane: Array, columns: Array) -> None:
    side, _, height, width = columns.shape
    rows, across = _mirrored(height, side // 2), _mirrored(width, side // 2)
    padded = np.empty((len(rows), len(across)), plane.dtype)
    for y in range(len(rows)):
        for x in range(len(across)):
            padded[y, x] = plane[rows[y], across[x]]
    for i in range(side):
        for j in range(side):
            for y in range(height):
                source, target = padded[y + i, j:], columns[i, j, y]
                for x in range(width):
                    target[x] = source[x]


@compiled
def _scatter(columns: Array, plane: Array) -> None:
    side, _, height, width = columns.shape
    rows, across = _mirrored(height, side // 2), _mirrored(width, side // 2)
    padded = np.zeros((len(rows), len(across)), plane.dtype)
    for i in range(side):
        for j in range(side):
            for y in range(height):
                source, target = columns[i, j, y], padded[y + i, j:]
                for x in range(width):
                    target[x] += source[x]
    for y in range(len(rows)):
        for x in range(len(across)):
            plane[rows[y], across[x]] += padded[y, x]
