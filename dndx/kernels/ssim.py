"""SSIM (Wang et al., 2004) with a Gaussian window that leaves invalid pixels out."""

import numpy as np

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.types import Array

RADIUS = 5
_SIGMA = 1.5
_K1, _K2 = 0.01, 0.03


def ssim_map(first: Array, second: Array, peak: float = 1.0) -> Array:
    """SSIM around each pixel of (..., y, x). NaN in either takes no part in any window.

    The result is NaN at those pixels, and within `RADIUS` of the edge.
    """
    window = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / _SIGMA) ** 2)
    out = np.full(first.shape, np.nan)
    if min(first.shape[-2:]) < len(window):
        return out
    for index in np.ndindex(first.shape[:-2]):
        a, b = (np.ascontiguousarray(p[index], float) for p in (first, second))
        _fill(a, b, window, (_K1 * peak) ** 2, (_K2 * peak) ** 2, out[index])
    return out


@compiled
def _fill(first: Array, second: Array, window: Array, c1: float, c2: float, out: Array) -> None:
    height, width = first.shape
    size = len(window)
    inner = width - size + 1
    # The weight, and the weighted sums of a, b, a² + b² and a·b.
    recent, down, sums = np.empty((size, 5, width)), np.empty((5, width)), np.empty((5, inner))
    for y in range(height):
        terms = recent[y % size]
        for x in range(width):
            known = not np.isnan(first[y, x] + second[y, x])
            a, b = (first[y, x], second[y, x]) if known else (0.0, 0.0)
            terms[0, x], terms[1, x], terms[2, x] = known, a, b
            terms[3, x], terms[4, x] = a * a + b * b, a * b
        if y < size - 1:
            continue
        down[:], sums[:] = 0, 0
        for term in range(5):
            for k in range(size):
                _add(down[term], window[k], recent[(y + 1 + k) % size, term])
            for k in range(size):
                _add(sums[term], window[k], down[term, k:])
        centre = recent[(y - RADIUS) % size, 0, RADIUS:]
        for x in range(inner):
            a, b = sums[1, x] / sums[0, x], sums[2, x] / sums[0, x]
            spread = sums[3, x] / sums[0, x] - a * a - b * b
            covariance = sums[4, x] / sums[0, x] - a * b
            value = (
                (2 * a * b + c1) * (2 * covariance + c2) / ((a * a + b * b + c1) * (spread + c2))
            )
            out[y - RADIUS, x + RADIUS] = value if centre[x] else np.nan


@subroutine
def _add(total: Array, weight: float, row: Array) -> None:
    for x in range(len(total)):
        total[x] += weight * row[x]
