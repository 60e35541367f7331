"""Rough values for the pixels of which the reference tells little or nothing. They stay invalid."""

import numpy as np

from dndx.kernels import flags
from dndx.kernels.types import Array, compiled

_UNSEEN = flags.CLIPPED | flags.OUTSIDE
_SIGNIFICANT = 2.5  # standard deviations


@compiled
def fill_unseen(mean: Array, noisy: Array, reasons: Array, beta: Array) -> None:
    """Flag what either frame lacks, and pull such pixels to the noisy frame where it disagrees."""
    height, width = mean.shape
    before = mean.copy()
    for y in range(height):
        special = 0
        for x in range(width):
            special += np.isnan(mean[y, x] + noisy[y, x]) | (reasons[y, x] & _UNSEEN)
        for x in range(width if special else 0):
            is_missing = np.isnan(mean[y, x])
            if is_missing or (np.isnan(noisy[y, x]) and not reasons[y, x] & flags.USER):
                reasons[y, x] |= flags.OUTSIDE
            if not reasons[y, x] & _UNSEEN:
                continue
            total, count = 0.0, 0
            for i in range(max(y - 1, 0), min(y + 2, height)):
                for j in range(max(x - 1, 0), min(x + 2, width)):
                    gap = noisy[i, j] - (0 if is_missing else before[i, j])
                    if (is_missing or reasons[i, j] & _UNSEEN) and not np.isnan(gap):
                        total, count = total + gap, count + 1
            value = total / max(count, 1) if is_missing else mean[y, x]
            variance = _SIGNIFICANT**2 * (beta[0] * abs(value) + beta[1])
            if count and not is_missing:
                value += _beyond_noise(total / count, variance / count)
            mean[y, x] = value + _beyond_noise(noisy[y, x] - value, variance)


@compiled
def _beyond_noise(gap: float, variance: float) -> float:
    """Breiman's garrote: nothing of a small gap, and nearly all of a large one."""
    return gap - variance / gap if gap * gap > variance else 0.0
