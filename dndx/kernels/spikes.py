"""Single pixels that stand out further than a lens can draw, found without a noise model."""

from functools import cache

import numpy as np

from dndx.kernels.cfa import ColourFilter, plane_positions
from dndx.kernels.compile import compiled, inlined, subroutine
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


@cache
def adjacent_pixels(cfa: ColourFilter) -> Array:
    """(channel, 4, 3): the channel of each adjacent site, and the step to it in plane pixels."""
    sites = np.array(cfa.sites)[:, None] + ADJACENT
    return plane_positions(sites.reshape(-1, 2), cfa).reshape(len(sites), len(ADJACENT), 3)


@subroutine
def rise(planes: Array, channel: int, y: int, x: int) -> float:
    """How far a pixel lies above the median of four neighbours in its own plane.

    On a monochrome sensor they are two pixels away, beyond the spread of a point of light.
    """
    (channels, height, width), c = planes.shape, channel
    step, y, x = 1 if channels > 1 else 2, min(max(y, 0), height - 1), min(max(x, 0), width - 1)
    up, down = planes[c, max(y - step, 0), x], planes[c, min(y + step, height - 1), x]
    left, right = planes[c, y, max(x - step, 0)], planes[c, y, min(x + step, width - 1)]
    middle = max(min(up, down), min(left, right)) + min(max(up, down), max(left, right))
    return float(planes[c, y, x] - middle / 2)


@subroutine
def spread(planes: Array, adjacent: Array, c: int, y: int, x: int) -> float:
    """The median `rise` of the four sites adjacent to this one, of which one may be hot too."""
    total, least, most = 0.0, np.inf, -np.inf
    for k in range(len(ADJACENT)):
        own = rise(planes, adjacent[c, k, 0], y + adjacent[c, k, 1], x + adjacent[c, k, 2])
        total, least, most = total + own, min(least, own), max(most, own)
    return (total - least - most) / 2


def remove_spikes(planes: Array, cfa: ColourFilter) -> None:
    """Lower hot pixels to their neighbours, in place."""
    _remove_spikes(planes, adjacent_pixels(cfa), np.empty(planes.shape[2], np.float32))


@compiled
def _remove_spikes(planes: Array, adjacent: Array, ranges: Array) -> None:
    channels, height, width = planes.shape
    for c in range(channels):
        for y in range(1, height - 1):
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
                    own = rise(planes, c, y, x + 1)
                    if spread(planes, adjacent, c, y, x + 1) < _SPREAD * own + _NOISE * ranges[x]:
                        row[x + 1] -= own
