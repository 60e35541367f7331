"""Block matching: for each reference patch, the most similar ones around it."""

from typing import NamedTuple

import numpy as np

from dndx.denoisers.common.patches import starts
from dndx.kernels.compile import compiled
from dndx.kernels.lanes import LANES, bits, load, ones, store
from dndx.kernels.types import Array

_FAR = np.float32(1e15)  # a pixel outside the plane; the sum of its squares is still finite
_SPARE = 12  # candidates beyond those wanted: sorting a few more is quicker than an exact limit
_FIRST_STEP = 1.06  # the limits of neighbouring references differ by about this factor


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
    rows, columns = (starts(length, size, step) for length in plane.shape)
    reach_y, reach_x = min(radius, rows[-1]), min(radius, columns[-1])
    count = min(count, (reach_y + 1) * (reach_x + 1))
    # A row of the search window is filled up to whole lanes.
    dx = np.arange(-(-(2 * reach_x + 1) // LANES) * LANES) - reach_x
    padded = np.pad(plane.astype(np.float32), ((0, 0), (reach_x, dx[-1])), constant_values=_FAR)
    patch = np.empty((len(rows), len(columns), count), np.int32)
    distance = np.empty(patch.shape, np.float32)
    dy, across = np.arange(-reach_y, reach_y + 1), columns[-1] + 1
    places = np.add.outer(dy * across, dx)
    # Added to the distances, it leaves the filling out and puts the reference first.
    bias = np.tile(np.where(dx > reach_x, _FAR**2, np.float32(0)), (len(dy), 1))
    bias[reach_y, reach_x] = -1
    for i, top in enumerate(rows.tolist()):
        inside = slice(max(reach_y - top, 0), reach_y + rows[-1] - top + 1)
        window = top, max(top - reach_y, 0), reach_x, columns, bias[inside]
        numbers = places[inside].ravel() + top * across
        _match_row(padded, (0,) * size, *window, numbers, patch[i], distance[i])
    return Matches(patch.reshape(-1, count), distance.reshape(-1, count) / np.float32(size**2))


@compiled
def _match_row(
    padded: Array,
    side: tuple[int, ...],
    top: int,
    first_row: int,
    margin: int,
    columns: Array,
    bias: Array,
    places: Array,
    patch: Array,
    distance: Array,
) -> None:
    """Match one row of references. They share the squared differences of their columns."""
    size = len(side)  # A tuple's length is a constant to the compiler, which unrolls the sums.
    width, (window_rows, window_columns), offsets = padded.shape[1], bias.shape, bias.size
    column_sums = np.empty((size, offsets), np.float32)  # of the last `size` columns
    sums, count = np.empty(offsets, np.float32), patch.shape[1]
    chosen, order = np.empty(count + _SPARE, np.int64), np.empty(count + _SPARE, np.int64)
    values = np.empty(count + _SPARE + LANES, np.float32)
    done, limit = 0, np.float32(size * size)
    for j in range(len(columns)):
        for x in range(max(done, columns[j]), columns[j] + size):
            own, at = padded[top : top + size, margin + x], x % size * offsets
            for row in range(first_row, first_row + window_rows):
                for start in range(row * width + x, row * width + x + window_columns, LANES):
                    difference = load(padded, start) - own[0]
                    total = difference * difference
                    for y in range(1, size):
                        difference = load(padded, start + y * width) - own[y]
                        total += difference * difference
                    store(column_sums, at, total)
                    at += LANES
        done = columns[j] + size
        for at in range(0, offsets, LANES):
            total = load(bias, at)
            for x in range(size):
                total += load(column_sums, x * offsets + at)
            store(sums, at, total)
        found, limit = _candidates(sums, count, limit, chosen)
        _sort(sums, chosen, found, values, order)
        for k in range(count):
            patch[j, k] = places[order[k]] + columns[j]
            distance[j, k] = max(sums[order[k]], 0)


@compiled
def _candidates(
    sums: Array, count: int, limit: np.float32, chosen: Array
) -> tuple[int, np.float32]:
    """Find a limit with a few more than `count` sums below it, starting from the last one.

    Their positions go into `chosen`. Returns their number, and the limit.
    """
    low, high, step = np.float32(0), np.float32(np.inf), np.float32(_FIRST_STEP)
    least = np.float32(1e-30)  # above 0, so that equal patches lie below it
    while low < limit < high:
        below = 0
        for at in range(0, len(sums), LANES):
            below += ones(bits(limit > load(sums, at)))
        if count <= below <= len(chosen):
            low = high = limit
        else:
            low, high = (limit, high) if below < count else (low, limit)
            if low > 0 and high < np.inf:
                limit = (low + high) / np.float32(2)
            else:
                limit = (
                    min(limit * step, _FAR**2 / 2) if below < count else max(limit / step, least)
                )
            step *= step
    # Where no limit parts them, the sums from `low` to `high` are equal, and any of them will do.
    found = 0
    for ties in range(1 + (low < high)):
        for at in range(0, len(sums), LANES):
            lanes = load(sums, at)
            wanted = bits(low > lanes) ^ (bits(high > lanes) if ties else 0)
            while wanted and found < len(chosen):
                chosen[found] = at + ones((wanted & -wanted) - 1)  # the lowest bit's place
                wanted &= wanted - 1
                found += 1
    return found, np.float32(limit)


@compiled
def _sort(sums: Array, chosen: Array, found: int, values: Array, order: Array) -> None:
    """Sort the first `found` of `chosen` into `order`, by counting the smaller sums of each."""
    for i in range(found):
        values[i], order[i] = sums[chosen[i]], -1
    store(values, found, np.inf)
    for i in range(found):
        rank = 0
        for at in range(0, found, LANES):
            rank += ones(bits(values[i] > load(values, at)))
        while order[rank] >= 0:  # an equal one is there already
            rank += 1
        order[rank] = chosen[i]
