"""The guided filter of He, Sun and Tang, streamed row by row so that it stays in the cache."""

import numpy as np

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.types import Array


@compiled
def guided_interior(guide: Array, source: Array, down: int, across: int, eps: float) -> Array:
    """The filtered plane less its halo, which is twice the radii `down` and `across`."""
    height, width = guide.shape
    rows, columns = 2 * down + 1, 2 * across + 1
    inner = width - 2 * across
    out = np.empty((height - 4 * down, width - 4 * across), np.float32)
    # Running sums are float64, since float32 would drift along a block.
    moments, boxed = np.zeros((5, width)), np.empty((5, inner), np.float32)
    ring, line_sums = np.zeros((2, rows, inner), np.float32), np.zeros((2, inner))
    means = np.empty((2, out.shape[1]), np.float32)
    ridge, area = np.float32(eps), np.float32(1 / (rows * columns))
    for y in range(height):
        _add_row(moments, guide[y], source[y], 1.0)
        if y >= rows:
            _add_row(moments, guide[y - rows], source[y - rows], -1.0)
        if y < rows - 1:
            continue
        _slide_five(moments, columns, boxed)
        slopes, offsets = ring[0, y % rows], ring[1, y % rows]
        for x in range(inner):
            share = np.float32(1) / max(boxed[0, x], np.float32(0.5))
            level, value = boxed[1, x] * share, boxed[2, x] * share
            variance = max(boxed[3, x] * share - level * level, np.float32(0))
            slope = (boxed[4, x] * share - level * value) / (variance + ridge)
            offset = value - slope * level
            line_sums[0, x] += np.float64(slope) - slopes[x]
            line_sums[1, x] += np.float64(offset) - offsets[x]
            slopes[x], offsets[x] = slope, offset
        if y >= 4 * down:
            _slide_two(line_sums, columns, means)
            row, centre = out[y - 4 * down], guide[y - 2 * down, 2 * across :]
            for x in range(len(row)):
                row[x] = (means[0, x] * centre[x] + means[1, x]) * area
    return out


@subroutine
def _add_row(moments: Array, guide: Array, source: Array, sign: float) -> None:
    for x in range(len(guide)):
        known = not np.isnan(guide[x] + source[x])
        level = guide[x] if known else np.float32(0)
        value = source[x] if known else np.float32(0)
        moments[0, x] += sign * known
        moments[1, x] += sign * level
        moments[2, x] += sign * value
        moments[3, x] += sign * (level * level)
        moments[4, x] += sign * (level * value)


# A running sum waits for its own last step, so several run side by side.
@subroutine
def _slide_five(lines: Array, length: int, out: Array) -> None:
    a = b = c = d = e = 0.0
    for x in range(length - 1):
        a, b, c = a + lines[0, x], b + lines[1, x], c + lines[2, x]
        d, e = d + lines[3, x], e + lines[4, x]
    for x in range(out.shape[1]):
        k = np.uint64(x + length - 1)
        a, b, c = a + lines[0, k], b + lines[1, k], c + lines[2, k]
        d, e = d + lines[3, k], e + lines[4, k]
        out[0, x], out[1, x], out[2, x], out[3, x], out[4, x] = a, b, c, d, e
        a, b, c = a - lines[0, x], b - lines[1, x], c - lines[2, x]
        d, e = d - lines[3, x], e - lines[4, x]


@subroutine
def _slide_two(lines: Array, length: int, out: Array) -> None:
    a = b = 0.0
    for x in range(length - 1):
        a, b = a + lines[0, x], b + lines[1, x]
    for x in range(out.shape[1]):
        k = np.uint64(x + length - 1)
        a, b = a + lines[0, k], b + lines[1, k]
        out[0, x], out[1, x] = a, b
        a, b = a - lines[0, x], b - lines[1, x]
