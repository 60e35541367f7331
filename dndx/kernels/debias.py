"""A, the mean of a clipped noisy intensity (Eq. 3 of the paper), and its inverse."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dndx.kernels.types import Array, compiled

_ENTRIES = 16384
# Beyond this many standard deviations from a clip level, A is the identity in float32.
_REACH = 5.5
_VARIANCE_FLOOR = 1e-14


def clipped_mean(y: ArrayLike, beta: ArrayLike, clip: ArrayLike) -> Array:
    """A(y) in closed form, for variance beta[0] * y + beta[1] and clip levels (low, high)."""
    y, (beta1, beta2), (low, high) = np.asarray(y, float), np.asarray(beta), np.asarray(clip)
    s = np.sqrt(np.maximum(beta1 * np.maximum(y, 0) + beta2, _VARIANCE_FLOOR))

    def lost(distance: Array) -> Array:
        z = distance / s
        return np.asarray(s * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)))

    return np.asarray(y + lost(y - low) - lost(high - y))


class Debias:
    """A and its inverse for one channel, by tables, which cost a hundredth of the closed form."""

    def __init__(self, beta: Array, clip: Array) -> None:
        # An open end is one that no intensity comes near.
        low, high = max(float(clip[0]), -4.0), min(float(clip[1]), 4.0)
        spread = _REACH * np.sqrt(beta[0] * np.maximum([low, high], 0) + beta[1]) + 1e-4
        y = np.linspace(max(low, -0.5) - spread[0], high + spread[1], _ENTRIES)
        mean = np.maximum.accumulate(clipped_mean(y, beta, (low, high)))
        unchanged = y[np.abs(mean - y) < 2e-8]
        identity = [unchanged[0], unchanged[-1]] if unchanged.size else [np.inf, -np.inf]
        if unchanged.size and unchanged[0] == y[0]:
            identity[0] = -np.inf
        ends = np.clip(clipped_mean([low, high], beta, (low, high)), mean[0], mean[-1])
        back = np.interp(np.linspace(ends[0], ends[1], _ENTRIES), mean, y).clip(low, high)
        self.ceiling = float(ends[1]) - 1e-5  # the mean of an intensity at the upper clip level
        self._forward = mean.astype(np.float32), np.array([y[0], y[-1], *identity], np.float32)
        self._inverse = back.astype(np.float32), np.array([*ends, *identity], np.float32)

    def forward(self, values: Array) -> None:
        """Replace contiguous float32 intensities by their clipped means."""
        _look_up(values.reshape(-1), *self._forward)

    def inverse(self, values: Array) -> None:
        """The way back. Results stay between the clip levels, beyond which A is nearly flat."""
        _look_up(values.reshape(-1), *self._inverse)


@compiled
def _look_up(values: Array, table: Array, limits: Array) -> None:
    first, same_from, same_to = limits[0], limits[2], limits[3]
    last = np.float32(len(table) - 1.001)
    scale = np.float32((len(table) - 1) / (limits[1] - first))
    for start in range(0, len(values), 64):
        run = values[start : start + 64]
        affected = 0
        for i in range(len(run)):
            affected += (run[i] < same_from) | (run[i] > same_to)
        if affected:
            for i in range(len(run)):
                if run[i] < same_from or run[i] > same_to:
                    position = min(max((run[i] - first) * scale, np.float32(0)), last)
                    k = np.uint32(position)
                    run[i] = table[k] + (position - np.float32(k)) * (table[k + 1] - table[k])
