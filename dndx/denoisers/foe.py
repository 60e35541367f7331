"""FoE: the most probable image under a Field of Experts (Roth and Black, IJCV 2009).

The energy is Σ (x − noisy)² / 2 variance + Σᵢ αᵢ Σ log(1 + (kᵢ x)² / 2): a Gaussian data term with
a variance for each pixel, and Student-t experts on the responses of filters k.
"""

import functools
import math

import numpy as np

from dndx.denoisers.common.scaling import Standardised
from dndx.denoisers.common.trained import Model, Models, fold, neighbourhoods, run_nearest
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

_ITERATIONS = 100
_MOMENTUM = 0.85


def denoise(noisy: Standardised, models: Models) -> Array:
    run = functools.partial(minimise, precision=1 / noisy.variance, iterations=_ITERATIONS)
    return run_nearest(models, run, noisy)


def minimise(model: Model, observed: Array, precision: Array, iterations: int) -> Array:
    """Descend the energy from the observed plane, by Nesterov's accelerated gradient method."""
    filters, side = model["filters"], math.isqrt(model["filters"].shape[1])
    weighted = filters.T * model["alphas"]
    step = 1 / (precision + _greatest_curvature(filters, model["alphas"]))
    estimate = ahead = observed
    for _ in range(iterations):
        responses = filters @ neighbourhoods(ahead, side)
        student_influence(responses.reshape(-1))
        gradient = precision * (ahead - observed) + fold(weighted @ responses, observed.shape)
        previous, estimate = estimate, ahead - step * gradient
        ahead = estimate + _MOMENTUM * (estimate - previous)
    return estimate


@compiled
def student_influence(responses: Array) -> None:
    """Replace each z by the derivative of log(1 + z² / 2)."""
    for n in range(len(responses)):
        responses[n] /= np.float32(1) + np.float32(0.5) * responses[n] * responses[n]


def _greatest_curvature(filters: Array, alphas: Array) -> float:
    """The prior curves most on a flat plane, where it acts as a linear filter: that one's peak."""
    side = math.isqrt(filters.shape[1])
    spectra = np.fft.rfft2(filters.reshape(-1, side, side), (32, 32))
    return float(np.tensordot(alphas, np.abs(spectra) ** 2, 1).max())
