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


def _peaks(plane: Array, beta1: float, beta2: float) -> Array:
    """(peak, 3): y, x, and 1 for a peak or -1 for a pit."""
    signs, limits = np.zeros(plane.shape, np.int8), _STANDS_OUT**2 * np.array([beta1, beta2])
    _mark_peaks(plane, np.float32(limits[0]), np.float32(limits[1] + 1e-10), signs)
    at = np.flatnonzero(signs != 0)
    return np.stack([*np.divmod(at, plane.shape[1]), signs.flat[at]], axis=1)


@compiled
def _mark_peaks(plane: Array, a: float, b: float, signs: Array) -> None:
    for y in range(1, len(plane) - 1):
        above, row, below = plane[y - 1], plane[y], plane[y + 1]
        for x in range(len(row) - 2):
            p, q, r, s = above[x], above[x + 1], above[x + 2], row[x]
            t, u, v, w = row[x + 2], below[x], below[x + 1], below[x + 2]
            high, low = max(p, q, r, s, t, u, v, w), min(p, q, r, s, t, u, v, w)
            beyond = max(row[x + 1] - high, low - row[x + 1]) - np.float32(0.25) * (high - low)
            is_peak = beyond * abs(beyond) > a * abs(high) + b
            is_peak &= not np.isnan(p + q + r + s + t + u + v + w)
            signs[y, x + 1] = is_peak * (1 if row[x + 1] > high else -1)


@compiled
def _prominence(
    planes: Array, sites: Array, steps: Array, sign: Array, channel_at: Array, floor: Array
) -> Array:
    """How far the most prominent site at `steps` from each of `sites` stands out of its plane.

    What stays within the variance floor[0] * level + floor[1] counts as 0.
    """
    py, px = channel_at.shape
    out = np.empty(len(sites), np.float32)
    for n in range(len(sites)):
        out[n] = 0
        for k in range(len(steps)):
            row, column = sites[n, 0] + steps[k, 0], sites[n, 1] + steps[k, 1]
            c, y, x = channel_at[row % py, column % px], row // py, column // px
            if not (0 < y < planes.shape[1] - 1 and 0 < x < planes.shape[2] - 1):
                continue
            rise = np.float32(np.inf)
            for i in range(9):
                gap = sign[n] * (planes[c, y, x] - planes[c, y + i // 3 - 1, x + i % 3 - 1])
                if i != 4 and not gap >= rise:
                    rise = gap
                    if not rise > out[n]:
                        break
            level = abs(planes[c, y, x] - sign[n] * rise)
            if rise > out[n] and rise * rise > floor[c, 0] * level + floor[c, 1]:
                out[n] = rise
    return out
