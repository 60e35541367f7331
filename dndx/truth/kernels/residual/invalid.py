"""Rough values for the pixels of which the reference tells little or nothing. They stay invalid."""

import numpy as np

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.flags import CLIPPED, DEFECT, OUTSIDE, USER
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_UNSEEN = CLIPPED | OUTSIDE
_SIGNIFICANT = 2.5  # standard deviations


@compiled
def fill_invalid(mean: Array, noisy: Array, flags: Array, beta: Array, ceiling: float) -> None:
    """Flag what either frame lacks, and pull such pixels to the noisy frame where it disagrees.

    At the `ceiling` the noisy frame would clip even without noise.
    """
    height, width = mean.shape
    top = np.float32(ceiling)
    # New values wait for a row, so that each pixel sees its neighbours as they were.
    waiting, counts = np.empty((2, 2, width), np.float32), np.zeros(2, np.int64)
    is_special = np.empty(width, np.bool_)
    for y in range(height + 1):
        now, last, special = y % 2, (y + 1) % 2, False
        counts[now] = 0
        for x in range(width if y < height else 0):
            is_odd = (not mean[y, x] < top) | np.isnan(noisy[y, x])
            is_special[x] = is_odd | (flags[y, x] & np.uint8(_UNSEEN) != 0)
            special |= is_special[x]
        for x in range(width if special else 0):
            if not is_special[x]:
                continue
            is_explained = flags[y, x] & (USER | DEFECT)
            if np.isnan(mean[y, x]) or (np.isnan(noisy[y, x]) and not is_explained):
                flags[y, x] |= OUTSIDE
            if flags[y, x] & _UNSEEN:
                waiting[now, 0, counts[now]] = x
                waiting[now, 1, counts[now]] = _rough_value(mean, noisy, flags, beta, y, x)
                counts[now] += 1
            if mean[y, x] >= top:
                flags[y, x] |= CLIPPED
        for k in range(counts[last]):
            mean[y - 1, int(waiting[last, 0, k])] = waiting[last, 1, k]


@subroutine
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


@subroutine
def _beyond_noise(gap: float, variance: float) -> float:
    """Breiman's garrote: nothing of a small gap, and nearly all of a large one."""
    return gap - variance / gap if gap * gap > variance else 0.0
