"""Hot, stuck and dead pixels of a reference: finding and repairing them.

A defect stands alone. Real detail passes the lens, which spreads it to the adjacent sites, and
shows in the noisy frame as well.
"""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import TAPS, Kriging, SiteClasses

_STANDS_OUT = 5.0  # standard deviations beyond the most extreme neighbour
_RANGE_SHARE = 0.25  # and this much of the neighbours' range, which texture can add
# Shares of a peak's height that make it real: on the adjacent sites, and in the noisy frame.
_SPREAD, _MIN_NOISY_RESPONSE = 0.22, 0.2
_VISIBLE = 6  # times the noisy frame's variance: the least response that counts
# A dead pixel is within this many read noises of black, and has this share of its neighbours.
_BLACK, _DEAD_SHARE = 3.0, 0.1
_PIT, _PEAK, _DEAD = -1, 1, 2

_ADJACENT = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
_AROUND = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])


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
    """(defect, 3): channel, y and x in `reference`, which covers `source`; `noisy` covers `box`.

    A lone NaN is a defect that is already known.
    """
    found = np.vstack(
        [np.insert(_suspects(p, reference_noise[c]), 0, c, axis=1) for c, p in enumerate(reference)]
    )
    period, sign = np.array(layout.cfa.period), found[:, 3].astype(np.float32)
    sites = found[:, 1:3] * period + layout.sites[found[:, 0]]
    height = sign * _rise(reference, sites, layout.channel_at)
    spread = sign * np.mean([_rise(reference, sites + s, layout.channel_at) for s in _ADJACENT], 0)
    alone = (sign == _DEAD) | ~(spread > _SPREAD * height)
    found, sign, on_sensor = found[alone, :3], sign[alone], sites[alone] + source[:2] * period
    there = np.rint(on_sensor + motion.at(*on_sensor.T)).astype(np.int64) - box[:2] * period
    response = _prominence(noisy, there, layout.channel_at, _VISIBLE * noise)
    is_real = (sign == _PEAK) & (response > _MIN_NOISY_RESPONSE * gain[found[:, 0]] * height[alone])
    return np.asarray(found[~is_real])


def repair(planes: Array, defects: Array, kriging: Kriging) -> None:
    """Predict each defect from the sites of all colours around it, in place."""
    if not len(defects):
        return
    layout, where = kriging.layout, tuple(defects.T)
    # A first value, so that defects near each other do not spoil each other's prediction.
    c, y, x = defects.T[:, :, None]
    around = np.sort(planes[c, y + _AROUND[:, 0], x + _AROUND[:, 1]])  # NaN comes last
    known = np.count_nonzero(~np.isnan(around), axis=1, keepdims=True)
    middle = np.take_along_axis(around, np.hstack([(known - 1) // 2, known // 2]), axis=1)
    planes[where] = first = middle.mean(axis=1)  # `nanmedian`, at a tenth of its cost
    sites = defects[:, 1:] * layout.cfa.period + layout.sites[defects[:, 0]]
    values = _taps(planes, sites, layout.channel_at)
    predicted = (values * kriging.leave_one_out[defects[:, 0]]).sum(axis=1)
    planes[where] = np.where(np.isnan(predicted), first, predicted)


@compiled
def _taps(planes: Array, sites: Array, channel_at: Array) -> Array:
    """(site, tap): the values around each site."""
    (py, px), (_, height, width) = channel_at.shape, planes.shape
    values = np.empty((len(sites), len(TAPS)), np.float32)
    for n in range(len(sites)):
        for k in range(len(TAPS)):
            y, i = divmod(sites[n, 0] + TAPS[k, 0], py)
            x, j = divmod(sites[n, 1] + TAPS[k, 1], px)
            y, x = min(max(y, 0), height - 1), min(max(x, 0), width - 1)
            values[n, k] = planes[channel_at[i, j], y, x]
    return values


def _suspects(plane: Array, beta: Array) -> Array:
    """(suspect, 3): y, x, and `_PEAK`, `_PIT` or `_DEAD`."""
    marks, limits = np.zeros(plane.shape, np.int8), _STANDS_OUT**2 * beta + (0, 1e-10)
    _mark_peaks(plane, np.float32(limits[0]), np.float32(limits[1]), marks)
    _mark_dead(plane, limits[0], limits[1], np.float32(_BLACK * np.sqrt(beta[1])), marks)
    at = np.flatnonzero(marks != 0)
    return np.stack([*np.divmod(at, plane.shape[1]), marks.flat[at]], axis=1)


@compiled
def _mark_peaks(plane: Array, beta1: np.float32, beta2: np.float32, marks: Array) -> None:
    for y in range(1, len(plane) - 1):
        above, row, below = plane[y - 1], plane[y], plane[y + 1]
        for x in range(len(row) - 2):
            p, q, r, s = above[x], above[x + 1], above[x + 2], row[x]
            t, u, v, w = row[x + 2], below[x], below[x + 1], below[x + 2]
            high, low = max(p, q, r, s, t, u, v, w), min(p, q, r, s, t, u, v, w)
            beyond = max(row[x + 1] - high, low - row[x + 1])
            beyond -= np.float32(_RANGE_SHARE) * (high - low)
            is_peak = beyond * abs(beyond) > noise_variance(high, beta1, beta2)
            is_peak &= not np.isnan(p + q + r + s + t + u + v + w)
            marks[y, x + 1] = is_peak * (_PEAK if row[x + 1] > high else _PIT)


@compiled
def _mark_dead(plane: Array, beta1: float, beta2: float, black: np.float32, marks: Array) -> None:
    """Black or NaN among neighbours that are not. No texture does that, since lenses flare."""
    least_gap, is_candidate = np.float32(np.sqrt(beta2)), np.zeros(plane.shape[1], np.bool_)
    for y in range(1, len(plane) - 1):
        above, row, below, candidates = plane[y - 1], plane[y], plane[y + 1], False
        for x in range(len(row) - 2):  # vectorised, unlike the full test
            lit = row[x + 1] + least_gap
            is_lone = (above[x] > lit) | (above[x + 1] > lit) | (above[x + 2] > lit)
            is_lone |= (below[x] > lit) | (below[x + 1] > lit) | (below[x + 2] > lit)
            is_candidate[x + 1] = (is_lone & (row[x + 1] <= black)) | np.isnan(lit)
            candidates |= is_candidate[x + 1]
        for x in range(1, len(row) - 1 if candidates else 0):
            if not is_candidate[x]:
                continue
            darkest, third, second, known = np.inf, np.inf, np.inf, 0
            for k in range(len(_AROUND)):
                value = plane[y + _AROUND[k, 0], x + _AROUND[k, 1]]
                if not np.isnan(value):
                    third = min(third, max(second, value))
                    second, darkest = min(second, max(darkest, value)), min(darkest, value)
                    known += 1
            # The third darkest neighbour judges, as two others may be dead too.
            gap = third - row[x]
            stands_out = gap * abs(gap) > 2 * noise_variance(third, beta1, beta2)
            is_dead = stands_out and row[x] < _DEAD_SHARE * max(third, 0)
            if known > len(_AROUND) // 2 and (is_dead or np.isnan(row[x])):
                marks[y, x] = _DEAD


@compiled
def _rise(planes: Array, sites: Array, channel_at: Array) -> Array:
    """How far each of the sites lies above its four neighbours in its own plane."""
    (py, px), (_, height, width) = channel_at.shape, planes.shape
    out = np.empty(len(sites), np.float32)
    for n in range(len(sites)):
        (y, i), (x, j) = divmod(sites[n, 0], py), divmod(sites[n, 1], px)
        p, y, x = planes[channel_at[i, j]], min(max(y, 1), height - 2), min(max(x, 1), width - 2)
        out[n] = p[y, x] - (p[y - 1, x] + p[y, x - 1] + p[y, x + 1] + p[y + 1, x]) / np.float32(4)
    return out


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
