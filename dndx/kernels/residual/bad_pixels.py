"""Hot and stuck pixels of the reference, and rough values for pixels that it tells little of.

A defect stands alone. Real detail passes the lens, which spreads it to the adjacent sites, and
shows in the noisy frame as well.
"""

import numpy as np

from dndx.kernels.compile import Array, compiled
from dndx.kernels.flags import CLIPPED, OUTSIDE, USER
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.registration.motion import Motion
from dndx.kernels.resampling.kriging import SiteClasses

_STANDS_OUT = 5.0  # standard deviations beyond the most extreme neighbour
# Shares of a peak's height that make it real: on the adjacent sites, and in the noisy frame.
_SPREAD, _MIN_NOISY_RESPONSE = 0.22, 0.2
_ADJACENT = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
_AROUND = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])

_UNSEEN = CLIPPED | OUTSIDE
_SIGNIFICANT = 2.5  # standard deviations


def find_defects(
    reference: Array,
    source: Box,
    noisy: Array,
    box: Box,
    *,
    layout: SiteClasses,
    motion: Motion,
    gain: Array,
    reference_noise: Array,
    noise: Array,
) -> Array:
    """(defect, 3): channel, y and x in `reference`, which covers `source`; `noisy` covers `box`."""
    found = np.vstack(
        [np.insert(_peaks(p, *reference_noise[c]), 0, c, axis=1) for c, p in enumerate(reference)]
    )
    period, sign = np.array(layout.cfa.period), found[:, 3].astype(np.float32)
    sites = found[:, 1:3] * period + layout.sites[found[:, 0]]
    height = sign * _rise(reference, sites, layout)
    spread = sign * _rise(reference, sites + _ADJACENT[:, None], layout).mean(axis=0)
    alone = ~(spread > _SPREAD * height)
    found, sign, on_sensor = found[alone, :3], sign[alone], sites[alone] + source[:2] * period
    there = np.rint(on_sensor + motion.at(*on_sensor.T)).astype(np.int64) - box[:2] * period
    response = _prominence(noisy, there, layout.channel_at, 6 * noise)
    return np.asarray(
        found[(sign < 0) | ~(response > _MIN_NOISY_RESPONSE * gain[found[:, 0]] * height[alone])]
    )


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
def _mark_peaks(plane: Array, a: np.float32, b: np.float32, signs: Array) -> None:
    for y in range(1, len(plane) - 1):
        above, row, below = plane[y - 1], plane[y], plane[y + 1]
        for x in range(len(row) - 2):
            p, q, r, s = above[x], above[x + 1], above[x + 2], row[x]
            t, u, v, w = row[x + 2], below[x], below[x + 1], below[x + 2]
            high, low = max(p, q, r, s, t, u, v, w), min(p, q, r, s, t, u, v, w)
            beyond = max(row[x + 1] - high, low - row[x + 1]) - np.float32(0.25) * (high - low)
            is_peak = beyond * abs(beyond) > noise_variance(high, a, b)
            is_peak &= not np.isnan(p + q + r + s + t + u + v + w)
            signs[y, x + 1] = is_peak * (1 if row[x + 1] > high else -1)


def _rise(planes: Array, sites: Array, layout: SiteClasses) -> Array:
    """How far each of the sites (..., 2) lies above its four neighbours in its own plane."""
    plane, within = np.divmod(sites, layout.cfa.period)
    c = layout.channel_at[within[..., 0], within[..., 1]]
    y, x = (plane[..., i].clip(1, planes.shape[1 + i] - 2) for i in (0, 1))
    return np.asarray(planes[c, y, x] - sum(planes[c, y + i, x + j] for i, j in _ADJACENT) / 4)


@compiled
def _prominence(planes: Array, sites: Array, channel_at: Array, floor: Array) -> Array:
    """How far the most prominent site at or next to each of `sites` stands out of its plane.

    What stays within the variance floor[0] * level + floor[1] counts as 0.
    """
    py, px = channel_at.shape
    out = np.empty(len(sites), np.float32)
    for n in range(len(sites)):
        out[n] = 0
        for k in range(9):
            row, column = sites[n, 0] + k // 3 - 1, sites[n, 1] + k % 3 - 1
            c, y, x = channel_at[row % py, column % px], row // py, column // px
            if not (0 < y < planes.shape[1] - 1 and 0 < x < planes.shape[2] - 1):
                continue
            high = np.float32(-np.inf)
            for i in range(9):
                if i != 4:
                    high = max(high, planes[c, y + i // 3 - 1, x + i % 3 - 1])
            rise = planes[c, y, x] - high
            if rise > out[n] and rise * rise > noise_variance(high, floor[c, 0], floor[c, 1]):
                out[n] = rise
    return out


@compiled
def fill_invalid(mean: Array, noisy: Array, flags: Array, beta: Array, ceiling: float) -> None:
    """Flag what either frame lacks, and pull such pixels to the noisy frame where it disagrees.

    At the `ceiling` the noisy frame would clip even without noise.
    """
    height, width = mean.shape
    top = np.float32(ceiling)
    # New values wait for a row, so that each pixel sees its neighbours as they were.
    waiting, counts = np.empty((2, 2, width), np.float32), np.zeros(2, np.int64)
    for y in range(height + 1):
        now, last, special = y % 2, (y + 1) % 2, False
        counts[now] = 0
        for x in range(width if y < height else 0):
            is_odd = (not mean[y, x] < top) | np.isnan(noisy[y, x])
            special |= is_odd | (flags[y, x] & _UNSEEN != 0)
        for x in range(width if special else 0):
            if np.isnan(mean[y, x]) or (np.isnan(noisy[y, x]) and not flags[y, x] & USER):
                flags[y, x] |= OUTSIDE
            if flags[y, x] & _UNSEEN:
                waiting[now, 0, counts[now]] = x
                waiting[now, 1, counts[now]] = _rough_value(mean, noisy, flags, beta, y, x)
                counts[now] += 1
            if mean[y, x] >= top:
                flags[y, x] |= CLIPPED
        for k in range(counts[last]):
            mean[y - 1, int(waiting[last, 0, k])] = waiting[last, 1, k]


@compiled
def _rough_value(mean: Array, noisy: Array, flags: Array, beta: Array, y: int, x: int) -> float:
    is_missing, total, count = np.isnan(mean[y, x]), 0.0, 0
    for i in range(max(y - 1, 0), min(y + 2, mean.shape[0])):
        for j in range(max(x - 1, 0), min(x + 2, mean.shape[1])):
            gap = noisy[i, j] - (0 if is_missing else mean[i, j])
            if (is_missing or flags[i, j] & _UNSEEN) and not np.isnan(gap):
                total, count = total + gap, count + 1
    value: float = total / max(count, 1) if is_missing else mean[y, x]
    variance = _SIGNIFICANT**2 * noise_variance(value, beta[0], beta[1])
    if count and not is_missing:
        value += _beyond_noise(total / count, variance / count)
    return value + _beyond_noise(noisy[y, x] - value, variance)


@compiled
def _beyond_noise(gap: float, variance: float) -> float:
    """Breiman's garrote: nothing of a small gap, and nearly all of a large one."""
    return gap - variance / gap if gap * gap > variance else 0.0
