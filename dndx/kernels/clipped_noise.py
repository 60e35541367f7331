"""Mean and variance of clipped Poisson-Gaussian noise, exact down to single photons."""

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

from dndx.kernels.types import Array

_TERMS = 72
_MANY_PHOTONS = 50  # the terms cover ±5 σ up to here; beyond, the Gaussian is close enough


def clipped_moments(
    latent: Array, beta: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Mean, variance and the share of unclipped values, for each of the `latent` intensities."""
    photons = np.maximum(latent, 0)[:, None] / beta[0]
    few = photons < _MANY_PHOTONS
    rate = np.where(few, photons, 0)
    count = np.maximum(np.floor(rate) - _TERMS // 2 + 4, 0) + np.arange(_TERMS if few.any() else 1)
    chance = np.exp(xlogy(count, rate) - rate - gammaln(count + 1))
    # Each term is a Gaussian about a whole number of photons. All is relative to `latent`.
    centre = beta[0] * (count - rate)
    deviation = np.sqrt(beta[1] + beta[0] ** 2 * (photons - rate))
    a, b = (
        np.clip(((end - latent)[:, None] - centre) / deviation, -9e3, 9e3) for end in (low, high)
    )
    below, above = ndtr(a), ndtr(-b)
    inside = 1 - below - above
    at_a, at_b = (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) for z in (a, b))
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + inside + a * at_a - b * at_b
    shift = np.sum(chance * (centre + deviation * first), axis=1)
    square = centre**2 + 2 * centre * deviation * first + deviation**2 * second
    return (
        latent + shift,
        np.sum(chance * square, axis=1) - shift**2,
        np.sum(chance * inside, axis=1),
    )
