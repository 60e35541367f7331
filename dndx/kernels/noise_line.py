"""The line variance = β1·intensity + β2 through the clipped points of one channel."""

from dataclasses import dataclass, replace

import numpy as np

from dndx.kernels.clipped_noise import clipped_moments
from dndx.kernels.level_sets import Curve
from dndx.kernels.types import Array

READ_ELECTRONS = 3  # a weak prior, which decides only where all levels are alike
# A real sensor's curve departs from the line smoothly, as if at this many independent places.
_BENDS = 4


@dataclass(frozen=True)
class Line:
    """β2 is below 0 where the black level is wrong."""

    beta: Array
    covariance: Array
    misfit: float  # relative scatter of the variances about the line, beyond their errors
    systematic: Array  # a further covariance, from misfit and texture, which channels share


def fit_line(points: Curve, sharers: Array) -> Line:
    """Weighted least squares, repeated to undo the clipping and to shed outlying points.

    `sharers` is the number of points in each point's frame, over which its doubt does not average.
    """
    error, weight = np.hypot(points.error, points.doubt * sharers**0.5), np.ones(len(points))
    least = float(np.quantile(points.variance, 0.1))
    slope = float(np.median(points.variance / np.maximum(points.level, 3 * least**0.5)))
    prior = np.array([slope, min((READ_ELECTRONS * slope) ** 2, least)])
    prior_weight = np.array([least + 100 * slope**2, max(10 * prior[1], 0.3 * least) ** 2]) ** -1
    # Clipping hides read noise, and β2 = 0 would explain that too well: approach from above.
    beta = np.array([slope, 3 * least])
    start = unclipped(points, beta)
    latent, variance, expected, misfit = start.level, start.variance, start.variance, np.zeros(2)
    for turn in range(40):
        # Points count alike at first, so that one large but wrong set cannot take the line along.
        loose = np.hypot(max(misfit[0], 0.3 * 0.4**turn), misfit[1] / expected)
        spread = np.hypot(error, loose)
        design = np.stack([latent, np.ones_like(latent)])
        scaled = design * weight / (spread * expected) ** 2
        information = scaled @ design.T + np.diag(prior_weight)
        covariance = np.linalg.inv(information * (1 + 1e-11 * np.eye(2)))
        last, beta = beta, covariance @ (scaled @ variance + prior_weight * prior)
        latent, kept = _unclip(points, latent, positive(beta))
        variance, line = points.variance / kept, beta[0] * latent + beta[1]
        expected = np.maximum(line, 0.3 * variance)
        miss = (variance - line) / expected
        weight = np.clip(2 * kept - 0.3, 1e-6, 1) ** 2 / (1 + (miss / (3.5 * spread)) ** 4)
        misfit = _misfit(miss, error, expected, weight / spread**2)
        if turn > 5 and np.all(np.abs(beta - last) < 0.03 * np.sqrt(np.diag(covariance))):
            break
    say = weight / spread**2
    influence = covariance @ (scaled * expected)
    bent = influence * np.hypot(misfit[0], misfit[1] / expected)
    bends = max(say.sum() ** 2 / (say @ say) / _BENDS - 1, 0) * bent @ bent.T
    # Texture only ever adds, so more frames do not average it out.
    texture = influence @ points.doubt
    return Line(beta, covariance, misfit[0], bends + np.outer(texture, texture))


def positive(beta: Array, least_beta2: float = 0.0) -> Array:
    """β (..., 2) as a noise model may use it. Rounding to counts sets `least_beta2`."""
    beta1 = np.maximum(beta[..., 0], 1e-4 * np.sqrt(np.maximum(beta[..., 1], 1e-20)))
    return np.stack([beta1, np.maximum(beta[..., 1], np.maximum(beta1**2 / 100, least_beta2))], -1)


def unclipped(points: Curve, beta: Array) -> Curve:
    """The levels and variances that a sensor with this β would show if it did not clip."""
    latent = points.level
    for _ in range(3):
        latent, kept = _unclip(points, latent, beta)
    return replace(points, level=latent, variance=points.variance / kept)


def _misfit(miss: Array, error: Array, expected: Array, say: Array) -> Array:
    """The scatter about the line that is clearly beyond the points' errors: a relative part, and
    an absolute one, as frames that differ in black level or dark current cause it."""
    unit = np.array([1, expected.min()])
    design = np.stack([say, say * (unit[1] / expected) ** 2])
    normal, target = design @ design.T, design @ (say * (miss**2 - 1.3 * error**2))
    # Least squares with neither part negative. SciPy's solver is slow to import.
    squares = np.zeros(2)
    for i in (0, 1) * 8:
        squares[i] = max((target[i] - normal[i, 1 - i] * squares[1 - i]) / normal[i, i], 0)
    parts: Array = np.sqrt(squares) * unit
    return parts


def _unclip(points: Curve, latent: Array, beta: Array) -> tuple[Array, Array]:
    """One Newton step towards the latent levels, and the share of variance that clipping keeps."""
    deviation = np.sqrt(beta[0] * np.maximum(points.level, 0) + beta[1])
    near = np.minimum(points.level - points.low, points.high - points.level) < 4 * deviation
    latent, kept = np.where(near, latent, points.level), np.ones(len(points))
    if near.any():
        y, level, reach = latent[near], points.level[near], 2 * deviation[near]
        mean, variance, inside = clipped_moments(y, beta, points.low[near], points.high[near])
        kept[near] = np.maximum(variance / (beta[0] * np.maximum(y, 0) + beta[1]), 0.01)
        step = (level - mean) / np.maximum(inside, 0.3)
        latent[near] = np.clip(y + step, level - reach, level + reach)
    return latent, kept
