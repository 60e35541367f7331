"""Heteroscedastic Tobit regression (Plötz and Roth, section 4 and supplement B) on a level table.

The parameters are α1, α2, log β1 and log β2. A noisy value is Gaussian about μ = α1·x + α2 with
variance β1·μ + β2 + α1²·(β1ʳ·x + β2ʳ), and censored at the table's clip levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.tobit.statistics import LevelTable

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_LARGEST_LOG_STEP = 2.0


@dataclass(frozen=True)
class Likelihood:
    """The negative log-likelihood, its gradient and a positive approximation of its Hessian."""

    cost: float
    gradient: Array
    information: Array


def likelihood(
    parameters: Array, table: LevelTable, reference_noise: Array | None = None
) -> Likelihood:
    mean, deviation, d_mean, d_log_deviation = _moments(parameters, table, reference_noise)
    d_mean = d_mean / deviation
    z = (table.mean - mean) / deviation
    squares = table.scatter / deviation**2 + table.count * z**2
    cost = table.count @ (np.log(deviation) + _HALF_LOG_2PI) + squares.sum() / 2
    # Derivatives by μ/σ and by log σ.
    by_mean, by_deviation = -table.count * z, table.count - squares
    mean_mean, mean_deviation = table.count.astype(float), table.count * z
    deviation_deviation = table.count + squares
    for side, censored, clip in ((1, table.low, table.clip[0]), (-1, table.high, table.clip[1])):
        at = np.flatnonzero(censored)
        u = side * (clip - mean[at]) / deviation[at]
        log_mass = log_ndtr(u)
        hazard = np.exp(-u * u / 2 - _HALF_LOG_2PI - log_mass)
        curvature = censored[at] * hazard * np.clip(hazard + u, 0, None)
        cost -= censored[at] @ log_mass
        by_mean[at] += side * censored[at] * hazard
        by_deviation[at] += censored[at] * hazard * u
        mean_mean[at] += curvature
        mean_deviation[at] += side * curvature * u
        deviation_deviation[at] += curvature * u * u
    mixed = (d_mean * mean_deviation) @ d_log_deviation.T
    information = (d_mean * mean_mean) @ d_mean.T + mixed + mixed.T
    information += (d_log_deviation * deviation_deviation) @ d_log_deviation.T
    return Likelihood(cost, d_mean @ by_mean + d_log_deviation @ by_deviation, information)


def fit_table(
    table: LevelTable, guess: Array, free: Array, reference_noise: Array | None = None
) -> tuple[Array, Array]:
    """Maximise the likelihood over the `free` ones of α1, α2, β1 and β2, starting from `guess`.

    Returns the four and their standard errors, which are 0 for those held fixed.
    """
    free = np.flatnonzero(free)
    parameters = np.concatenate([guess[:2], np.log(np.maximum(guess[2:], 1e-30))])
    now = likelihood(parameters, table, reference_noise)
    for _ in range(60):
        step = np.zeros(4)
        step[free] = -_covariance(now, free, damped=True) @ now.gradient[free]
        if -step @ now.gradient < 1e-6:
            break
        for _ in range(20):
            trial = likelihood(parameters + step, table, reference_noise)
            if trial.cost <= now.cost:
                break
            step /= 2
        else:
            break
        parameters, now = parameters + step, trial
    stderr = np.zeros(4)
    stderr[free] = np.sqrt(np.abs(np.diag(_covariance(now, free, damped=False))))
    parameters[2:] = np.exp(parameters[2:])
    stderr[2:] *= parameters[2:]
    return parameters, stderr


def _covariance(state: Likelihood, free: Array, *, damped: bool) -> Array:
    # A β that the data want at 0 has no curvature left, and would take an endless step.
    damping = np.abs(state.gradient) * [0, 0, 1, 1] / _LARGEST_LOG_STEP if damped else np.zeros(4)
    information = (state.information + np.diag(damping))[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-100))
    outer = np.outer(scale, scale)
    covariance: Array = np.linalg.inv(information * outer + 1e-10 * np.eye(len(free))) * outer
    return covariance


def _moments(
    parameters: Array, table: LevelTable, reference_noise: Array | None
) -> tuple[Array, Array, Array, Array]:
    """μ and σ at each level, and the derivatives of μ and of log σ by the parameters."""
    (alpha1, alpha2), (beta1, beta2) = parameters[:2], np.exp(parameters[2:])
    x = table.level
    zero, one = np.zeros_like(x), np.ones_like(x)
    mean = alpha1 * x + alpha2
    inherited = zero
    if reference_noise is not None:
        inherited = noise_variance(x, *reference_noise)
    shot = beta1 * (mean > 0)
    variance = shot * mean + beta2 + alpha1**2 * inherited
    d_variance = np.array([shot * x + 2 * alpha1 * inherited, shot, shot * mean, beta2 * one])
    return mean, np.sqrt(variance), np.array([x, one, zero, zero]), d_variance / (2 * variance)
