"""The tails of read noise, as the shape λ of Tukey's lambda distribution.

Wei, Fu, Yang and Huang use that distribution in "A Physics-based Noise Formation Model for Extreme
Low-light Raw Denoising" (CVPR 2020). It is nearly Gaussian at λ = 0.14, and heavier below.
"""

from functools import cache

import numpy as np
from scipy.special import boxcox, ndtr

from dndx.calibration.kernels.estimate import UNKNOWN, Estimate
from dndx.kernels.types import Array

GAUSSIAN = 0.14
HEAVIEST = -0.3  # beyond this a few pixels hold most of the variance
# Standard deviations of a pixel beyond which it is a defect or a cosmic ray, and not read noise.
_REACH = 16
_DETAIL_PIXELS = 4


def diagonal_detail(planes: Array) -> Array:
    """Haar's, of (..., y, x). It has the variance of white noise, and is blind to stripes."""
    even = planes[..., : planes.shape[-2] // 2 * 2, : planes.shape[-1] // 2 * 2]
    down = even[..., ::2, :] - even[..., 1::2, :]
    return np.asarray((down[..., ::2] - down[..., 1::2]) / 2)


def kurtosis(detail: Array, other: Array) -> Estimate:
    """The excess kurtosis of a frame's noise, from its `diagonal_detail` and another frame's.

    What the two share, texture or a fixed pattern, cancels in the cumulant of their difference
    with the first. The error is that of Gaussian noise.
    """
    own, difference = detail.astype(float), (detail - other).astype(float)
    inside = own**2 < _REACH**2 / _DETAIL_PIXELS * np.mean(own * difference) if own.size else []
    own, difference = own[inside], difference[inside]
    if own.size < 100 or (variance := np.mean(own * difference)) <= 0:
        return UNKNOWN
    squares = own * own
    cumulant = np.mean(squares * own * difference) - 3 * variance * squares.mean()
    error = 6 * squares.mean() ** 3 * (np.mean(difference**2) + 3 * variance) / own.size
    return Estimate(*(float(_DETAIL_PIXELS * v / variance**2) for v in (cumulant, error**0.5)))


def tukey_lambda(excess_kurtosis: float) -> float:
    """The shape that has this kurtosis.

    >>> abs(round(tukey_lambda(1.2), 2))  # the logistic distribution
    0.0
    """
    shapes = np.linspace(GAUSSIAN + 0.01, HEAVIEST, 46).tolist()
    return float(np.interp(excess_kurtosis, [_moments(shape)[1] for shape in shapes], shapes))


def with_tails(normal: Array, shape: Array) -> Array:
    """Standard normal draws, turned into draws of variance 1 from the distribution of `shape`."""
    shapes, which = np.unique(shape, return_inverse=True)
    deviation = np.array([_moments(float(each))[0] for each in shapes])[which].reshape(shape.shape)
    values = np.clip(_quantiles(normal, shape) / deviation, -_REACH, _REACH)
    return np.asarray(np.where(np.isclose(shape, GAUSSIAN), normal, values), np.float32)


def _quantiles(normal: Array, shape: Array | float) -> Array:
    return np.asarray(boxcox(ndtr(normal), shape) - boxcox(ndtr(-normal), shape))


@cache
def _moments(shape: float) -> tuple[float, float]:
    """The standard deviation and the excess kurtosis, within the reach that is measured."""
    normal = np.linspace(0, 7, 1400, endpoint=False) + 0.0025
    squares, density = _quantiles(normal, shape) ** 2, np.exp(-(normal**2) / 2)
    density *= squares < _REACH**2 * np.average(squares, weights=density)
    variance = np.average(squares, weights=density)
    return float(variance**0.5), float(np.average(squares**2, weights=density) / variance**2 - 3)
