"""The peak signal-to-noise ratio: `decibels` of the mean of `squared_error`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.types import Array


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
    return np.stack([total, np.count_nonzero(known, axis=(-2, -1))])


def mean_of_sums(sums: Array) -> Array:
    """From `known_sums`; NaN for a plane that has no known value."""
    total, count = sums
    return np.asarray(total / np.where(count, count, np.nan))


def known_mean(planes: Array) -> Array:
    return mean_of_sums(known_sums(planes))
