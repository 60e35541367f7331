"""Cutting a plane into overlapping square patches, and putting it together again."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.kernels.types import Array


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


def overlap_add(patches: Array, shape: tuple[int, ...], size: int, step: int = 1) -> Array:
    """At each pixel, the sum over the patches that cover it: the transpose of `extract`."""
    rows, columns = (starts(length, size, step) for length in shape)
    blocks = patches.reshape(len(rows), len(columns), size, size)
    total = np.zeros(shape, np.result_type(patches, np.float32))
    # One row of patches stays in the cache while it is read `size` times.
    for top, row in zip(rows, blocks, strict=True):
        band = total[top : top + size].T
        for x in range(size):
            band[x : x + columns[-1] : step] += row[:-1, :, x]
        band[columns[-1] :] += row[-1].T
    return total


def coverage(
    shape: tuple[int, ...], size: int, step: int = 1, window: Array | None = None
) -> Array:
    """How many patches cover each pixel, or the sum of their (size, size) `window`s."""
    count = len(starts(shape[0], size, step)) * len(starts(shape[1], size, step))
    weight = np.ones(size * size, np.float32) if window is None else window.ravel()
    return overlap_add(np.broadcast_to(weight, (count, size * size)), shape, size, step)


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
