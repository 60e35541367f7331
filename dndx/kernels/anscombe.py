"""The generalised Anscombe transform, which gives Poisson-Gaussian noise a deviation of 1.

Both directions work in float64: with little shot noise they subtract large, nearly equal numbers.
"""

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.types import Array

_ROOT = np.sqrt(1.5)


def anscombe(intensity: ArrayLike, beta1: ArrayLike, beta2: ArrayLike) -> Array:
    gain, offset = _photons(beta1, beta2)
    return np.asarray(
        2 * np.sqrt(np.maximum(np.asarray(intensity, float) / gain + 3 / 8 + offset, 0))
    )


def inverse_anscombe(mean: ArrayLike, beta1: ArrayLike, beta2: ArrayLike) -> Array:
    """The intensity whose transform has this mean (Mäkitalo and Foi's closed form, 2013)."""
    gain, offset = _photons(beta1, beta2)
    d = np.maximum(np.asarray(mean, float), _ROOT)  # below, the series turns round and diverges
    series = (_ROOT / 4 + (5 * _ROOT / 8 / d - 11 / 8) / d) / d
    return np.asarray(gain * (d * d / 4 + series - 1 / 8 - offset))


def _photons(beta1: ArrayLike, beta2: ArrayLike) -> tuple[Array, Array]:
    """The intensity of one photon, and the read noise's variance in photons.

    Purely Gaussian noise is given a trace of shot noise, which makes the transform linear.
    """
    variance = np.maximum(np.asarray(beta2, float), 0)
    gain = np.maximum(np.asarray(beta1, float), np.maximum(variance / 100, 1e-12))
    return gain, variance / gain**2
