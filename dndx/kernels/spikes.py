"""Single pixels that stand out further than a lens can draw, found without a noise model."""

import numpy as np

from dndx.kernels.compile import compiled, inlined
from dndx.kernels.geometry import ADJACENT
from dndx.kernels.types import Array

_STANDS_OUT = 1.0  # times the range of the neighbours; on noise, about 3 standard deviations
_SPREAD = 0.1  # of its height: a point of light raises the adjacent sites by more
_NOISE = 0.4  # of the range of the neighbours: what noise can add to that spread


@inlined
def second_highest(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
) -> float:
    """Of a pixel's eight neighbours, without a branch, so that loops over it vectorise."""
    first = max(min(a, b), min(c, d), min(max(a, b), max(c, d)))
    last = max(min(e, f), min(g, h), min(max(e, f), max(g, h)))
    return max(first, last, min(max(a, b, c, d), max(e, f, g, h)))


@inlined
def rise(planes: Array, channel_at: Array, row: int, column: int) -> float:
    """How far a site of the sensor lies above the median of four neighbours in its own plane.

    On a monochrome sensor they are two pixels away, beyond the spread of a point of light.
    """
    (py, px), (_, height, width) = channel_at.shape, planes.shape
    p, step = planes[channel_at[row % py, column % px]], 1 if len(planes) > 1 else 2
    y, x = min(max(row // py, 0), height - 1), min(max(column // px, 0), width - 1)
    a, b = p[max(y - step, 0), x], p[min(y + step, height - 1), x]
    c, d = p[y, max(x - step, 0)], p[y, min(x + step, width - 1)]
    return float(p[y, x] - (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) / 2)


@inlined
def spread(planes: Array, channel_at: Array, row: int, column: int) -> float:
    """The median `rise` of the four sites adjacent to this one, of which one may be hot too."""
    total, least, most = 0.0, np.inf, -np.inf
    for k in range(len(ADJACENT)):
        own = rise(planes, channel_at, row + ADJACENT[k, 0], column + ADJACENT[k, 1])
        total, least, most = total + own, min(least, own), max(most, own)
    return (total - least - most) / 2


@compiled
def remove_spikes(planes: Array, channel_at: Array, sites: Array) -> None:
    """Lower hot pixels to their neighbours, in place. `sites` are the channels' in the period."""
    (py, px), width = channel_at.shape, planes.shape[2]
    ranges = np.empty(width, np.float32)
    for c in range(len(planes)):
        for y in range(1, planes.shape[1] - 1):
            above, row, below, found = planes[c, y - 1], planes[c, y], planes[c, y + 1], False
            for x in range(width - 2):
                p, q, r, s = above[x], above[x + 1], above[x + 2], row[x]
                t, u, v, w = row[x + 2], below[x], below[x + 1], below[x + 2]
                high, low = second_highest(p, q, r, s, t, u, v, w), min(p, q, r, s, t, u, v, w)
                stands_out = row[x + 1] - high > np.float32(_STANDS_OUT) * (high - low)
                ranges[x] = high - low if stands_out else np.float32(-1)
                found |= stands_out
            for x in range(width - 2 if found else 0):
                if ranges[x] >= 0:
                    i, j = y * py + sites[c, 0], (x + 1) * px + sites[c, 1]
                    height = rise(planes, channel_at, i, j)
                    if spread(planes, channel_at, i, j) < _SPREAD * height + _NOISE * ranges[x]:
                        row[x + 1] -= height
