"""Block matching: for each reference patch, the patches near it that are most like it."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array, compiled

from .patches import starts


class Matches(NamedTuple):
    """Both are (reference, match), best first. A reference's first match is itself.

    References are in the order of `patches.extract(plane, size, step)`.
    """

    patch: Array
    """The row of each match in `patches.extract(plane, size)`."""
    distance: Array
    """The mean squared difference from the reference."""


def match(plane: Array, *, size: int, step: int, radius: int, count: int) -> Matches:
    """The `count` best matches within `radius` pixels, or as many as a corner's window holds."""
    plane = np.ascontiguousarray(plane, np.float32)
    rows, columns = (starts(length, size, step) for length in plane.shape)
    reach_y, reach_x = min(radius, rows[-1]), min(radius, columns[-1])
    count = min(count, (reach_y + 1) * (reach_x + 1))
    offsets = np.mgrid[-reach_y : reach_y + 1, -reach_x : reach_x + 1].reshape(2, -1).T
    # Near patches are the likeliest matches: trying them first spares most insertions.
    offsets = offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]
    patch = np.zeros((len(rows), len(columns), count), np.int32)
    distance = np.full(patch.shape, np.inf, np.float32)
    scratch = np.empty((3, plane.shape[1]), np.float32)
    for i, top in enumerate(rows):
        _match_row(plane, (0,) * size, top, columns, offsets, patch[i], distance[i], scratch)
    return Matches(patch.reshape(-1, count), distance.reshape(-1, count) / np.float32(size**2))


@compiled
def _match_row(
    plane: Array,
    side: tuple[int, ...],
    top: int,
    columns: Array,
    offsets: Array,
    patch: Array,
    distance: Array,
    scratch: Array,
) -> None:
    """Match one row of references, an offset at a time, so that they share their column sums."""
    size = len(side)  # A tuple's length is a constant to the compiler, which unrolls the sums.
    height, width = plane.shape
    one, last = np.uint64(1), np.uint64(distance.shape[1] - 1)
    column_sums, patch_sums, worst = scratch[0], scratch[1], scratch[2]
    for j in range(len(columns)):
        worst[j] = np.inf
    for o in range(len(offsets)):
        dy, dx = offsets[o, 0], offsets[o, 1]
        if top + dy < 0 or top + dy + size > height:
            continue
        # Unsigned indices spare the check for negative ones, which would stop vectorisation.
        first = -dx if dx < 0 else 0
        here, there = np.uint64(first), np.uint64(first + dx)
        overlap = width - abs(dx)
        row, other_row = np.uint64(top), np.uint64(top + dy)
        for x in range(np.uint64(overlap)):
            total = np.float32(0)
            for y in range(np.uint64(size)):
                difference = plane[row + y, here + x] - plane[other_row + y, there + x]
                total += difference * difference
            column_sums[x] = total
        for x in range(np.uint64(overlap - size + 1)):
            total = np.float32(0)
            for shift in range(np.uint64(size)):
                total += column_sums[x + shift]
            patch_sums[x] = total
        for j in range(np.uint64(len(columns))):
            left = np.uint64(columns[j] - first)  # Wraps to a huge number left of the plane.
            if left > np.uint64(overlap - size) or patch_sums[left] >= worst[j]:
                continue
            found, k = patch_sums[left], last
            while k > 0 and distance[j, k - one] > found:
                distance[j, k] = distance[j, k - one]
                patch[j, k] = patch[j, k - one]
                k -= one
            distance[j, k] = found
            patch[j, k] = (top + dy) * (width - size + 1) + columns[j] + dx
            worst[j] = distance[j, last]
