"""PSNR, as `decibels` of the mean `squared_error`, and SSIM. Both leave invalid pixels out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.types import Array

RADIUS = 5  # of SSIM's Gaussian window
_SIGMA = 1.5
_UNIFORM_SIDE = 7
_K1, _K2 = 0.01, 0.03


def squared_error(estimate: Any, truth: Any, peak: float = 1.0) -> Any:
    """At each pixel of any kind of array, with the peak as the unit. NaN stays NaN."""
    return ((estimate - truth) / peak) ** 2


def decibels(mean_squared_error: ArrayLike) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(-10 * np.log10(mean_squared_error))


def known_sums(planes: Array) -> Array:
    """(2, ...): the sum and the number of the values that are not NaN, in each plane."""
    known = ~np.isnan(planes)
    total = np.where(known, planes, 0).sum(axis=(-2, -1), dtype=float)
    # Given an axis, counting is many times slower.
    counts = [np.count_nonzero(known[plane]) for plane in np.ndindex(total.shape)]
    return np.stack([total, np.reshape(counts, total.shape)])


def mean_of_sums(sums: Array) -> Array:
    """From `known_sums`; NaN for a plane that has no known value."""
    total, count = sums
    return np.asarray(total / np.where(count, count, np.nan))


def known_mean(planes: Array) -> Array:
    return mean_of_sums(known_sums(planes))


def ssim_map(first: Array, second: Array, peak: float = 1.0, *, uniform: bool = False) -> Array:
    """SSIM (Wang et al., 2004) around each pixel of (..., y, x).

    NaN in either takes no part in any window. The result is NaN there, and where the window
    leaves the plane. `uniform` is scikit-image's default: 7 x 7 pixels, and the sample covariance.
    """
    window = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / _SIGMA) ** 2)
    c1, c2 = (_K1 * peak) ** 2, (_K2 * peak) ** 2
    if uniform:
        # A smaller constant does what larger variances would.
        window, c2 = np.ones(_UNIFORM_SIDE), c2 * (1 - 1 / _UNIFORM_SIDE**2)
    out = np.full(first.shape, np.nan)
    if min(first.shape[-2:]) < len(window):
        return out
    for index in np.ndindex(first.shape[:-2]):
        a, b = (np.ascontiguousarray(p[index], float) for p in (first, second))
        _ssim(a, b, window, c1, c2, out[index])
    return out


@compiled
def _ssim(first: Array, second: Array, window: Array, c1: float, c2: float, out: Array) -> None:
    height, width = first.shape
    size, radius = len(window), len(window) // 2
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
        centre = recent[(y - radius) % size, 0, radius:]
        for x in range(inner):
            a, b = sums[1, x] / sums[0, x], sums[2, x] / sums[0, x]
            spread = sums[3, x] / sums[0, x] - a * a - b * b
            covariance = sums[4, x] / sums[0, x] - a * b
            value = (
                (2 * a * b + c1) * (2 * covariance + c2) / ((a * a + b * b + c1) * (spread + c2))
            )
            out[y - radius, x + radius] = value if centre[x] else np.nan


@subroutine
def _add(total: Array, weight: float, row: Array) -> None:
    for x in range(len(total)):
        total[x] += weight * row[x]
