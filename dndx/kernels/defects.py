"""Hot and stuck pixels of the reference.

A defect stands alone. Real detail passes the lens, which spreads it to the adjacent sites, and
shows in the noisy frame as well.
"""

import numpy as np

from dndx.kernels.boxes import Box
from dndx.kernels.kriging import Layout
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array, compiled

_STANDS_OUT = 5.0  # standard deviations beyond the most extreme neighbour
_ECHO = 0.2  # the share of its height that makes a neighbouring peak an echo of it
_AROUND = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])


def find_defects(
    reference: Array,
    source: Box,
    noisy: Array,
    box: Box,
    *,
    layout: Layout,
    motion: Motion,
    gain: Array,
    reference_noise: Array,
    noise: Array,
) -> Array:
    """(defect, 3): channel, y and x in `reference`, which covers `source`; `noisy` covers `box`."""
    found = np.vstack(
        [np.insert(_peaks(p, *reference_noise[c]), 0, c, axis=1) for c, p in enumerate(reference)]
    )
    period, channel = np.array(layout.cfa.period), found[:, 0]
    sites = found[:, 1:3] * period + layout.sites[channel]
    sign = found[:, 3].astype(np.float32)
    height = _prominence(reference, sites, _AROUND[4:5], sign, layout.channel_at, 0 * noise)
    adjacent = np.delete(_AROUND, 4, axis=0)
    spread = _prominence(reference, sites, adjacent, sign, layout.channel_at, 4 * reference_noise)
    on_sensor = sites + source[:2] * period
    there = np.rint(on_sensor + motion.at(*on_sensor.T)).astype(np.int64) - box[:2] * period
    echo = _prominence(noisy, there, _AROUND, sign, layout.channel_at, 6 * noise)
    is_real = (spread > _ECHO * height) | ((sign > 0) & (echo > _ECHO * gain[channel] * height))
    return np.asarray(found[~is_real, :3])


def repair(planes: Array, defects: Array) -> None:
    """Give each defect the mean of the two opposite neighbours that agree best."""
    c, y, x = defects.T[:, :, None]
    dy, dx = _AROUND[:4].T
    one, other = planes[c, y + dy, x + dx], planes[c, y - dy, x - dx]
    best = np.arange(len(defects)), np.abs(one - other).argmin(axis=1)
    planes[tuple(defects.T)] = (one[best] + other[best]) / 2


@compiled
def _range_around(plane: Array, y: int, x: int) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for i in range(y - 1, y + 2):
        for j in range(x - 1, x + 2):
            if np.isnan(plane[i, j]):
                return np.nan, np.nan
            if i != y or j != x:
                low, high = min(low, plane[i, j]), max(high, plane[i, j])
    return low, high


@compiled
def _peaks(plane: Array, beta1: float, beta2: float) -> Array:
    """(peak, 3): y, x, and 1 for a peak or -1 for a pit."""
    found = [0][:0]
    a, b = np.float32(_STANDS_OUT**2 * beta1), np.float32(_STANDS_OUT**2 * beta2 + 1e-10)
    suspect = np.empty(max(plane.shape[1] - 2, 0), np.bool_)
    for y in range(1, len(plane) - 1):
        above, below, row = plane[y - 1, 1:], plane[y + 1, 1:], plane[y]
        suspects = 0
        for x in range(len(suspect)):
            high = max(max(above[x], below[x]), max(row[x], row[x + 2]))
            low = min(min(above[x], below[x]), min(row[x], row[x + 2]))
            beyond = max(row[x + 1] - high, low - row[x + 1]) - np.float32(0.25) * (high - low)
            suspect[x] = beyond * abs(beyond) > a * abs(high) + b
            suspects += suspect[x]
        for x in range(len(suspect) if suspects else 0):
            if suspect[x]:
                least, most = _range_around(plane, y, x + 1)
                excess = max(row[x + 1] - most, least - row[x + 1]) - 0.25 * (most - least)
                if excess * abs(excess) > a * abs(most) + b:
                    found.append(y)
                    found.append(x + 1)
                    found.append(1 if row[x + 1] > most else -1)
    return np.array(found).reshape(-1, 3)


@compiled
def _prominence(
    planes: Array, sites: Array, steps: Array, sign: Array, channel_at: Array, floor: Array
) -> Array:
    """How far the most prominent site at `steps` from each of `sites` stands out of its plane.

    What stays within the variance floor[0] * level + floor[1] counts as 0.
    """
    py, px = channel_at.shape
    out = np.zeros(len(sites))
    for n in range(len(sites)):
        for k in range(len(steps)):
            row, column = sites[n, 0] + steps[k, 0], sites[n, 1] + steps[k, 1]
            c, y, x = channel_at[row % py, column % px], row // py, column // px
            if 0 < y < planes.shape[1] - 1 and 0 < x < planes.shape[2] - 1:
                low, high = _range_around(planes[c], y, x)
                rise = planes[c, y, x] - high if sign[n] > 0 else low - planes[c, y, x]
                if rise > out[n] and rise * rise > floor[c, 0] * abs(high) + floor[c, 1]:
                    out[n] = rise
    return out
