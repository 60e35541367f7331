"""Mean and variance of clipped Poisson-Gaussian noise, exact down to single photons."""

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

from dndx.kernels.types import Array

_TERMS = 32
_MOST_EVENTS = 10  # the terms cover a Poisson law up to this mean


def clipped_moments(
    latent: Array, beta: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Mean, variance and the share of unclipped values, for each of the `latent` intensities."""
    photons = np.maximum(latent, 0)[:, None] / beta[0]
    # Many photons are stood in for by a few lumps and a Gaussian, of the same variance and skew.
    lump = np.cbrt(np.maximum(photons / _MOST_EVENTS, 1))
    rate, count = photons / lump**3, np.arange(_TERMS)
    chance = np.exp(xlogy(count, rate) - rate - gammaln(count + 1))
    # Each term is a Gaussian about a whole number of events. All is relative to `latent`.
    centre = beta[0] * lump * (count - rate)
    deviation = np.sqrt(beta[1] + beta[0] ** 2 * photons * (1 - 1 / lump))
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
