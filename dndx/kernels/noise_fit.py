"""The noise level function, variance = β1·intensity + β2, fitted to noise curves."""

from dataclasses import dataclass, replace

import numpy as np

from dndx.kernels.clipped_noise import clipped_moments
from dndx.kernels.level_sets import Curve
from dndx.kernels.types import Array

_READ_ELECTRONS = 3  # a weak prior, which decides only where all levels are alike
_CHANNEL_SPREAD = np.array([0.002, 0.01])  # the least by which channels are taken to differ


@dataclass(frozen=True)
class NoiseFit:
    """β (..., 2) and its covariance (..., 2, 2). β2 is below 0 where the black level is wrong."""

    beta: Array
    covariance: Array

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))


def fit_curves(curves: list[Curve], groups: Array) -> NoiseFit | None:
    """β per channel from frames of one setting; None if they hold no usable point."""
    curves = [replace(c, doubt=c.doubt * np.sqrt(len(c))) for c in curves if len(c)]
    if not curves:
        return None
    points = Curve.join(curves)
    fits = {g: _fit_line(points.where(points.group == g)) for g in np.unique(points.group)}
    pooled, typical = _pool(list(fits.values()))
    by_group = dict(zip(fits, pooled, strict=True))
    channels = [by_group.get(g, typical) for g in groups]
    return NoiseFit(
        np.array([c.beta for c in channels]), np.array([c.covariance for c in channels])
    )


def positive(beta: Array, least_beta2: float = 0.0) -> Array:
    """β (..., 2) as a noise model may use it. Rounding to counts sets `least_beta2`."""
    beta1 = np.maximum(beta[..., 0], 1e-4 * np.sqrt(np.maximum(beta[..., 1], 1e-20)))
    return np.stack([beta1, np.maximum(beta[..., 1], np.maximum(beta1**2 / 100, least_beta2))], -1)


def disagreement(beta: Array, other: Array) -> Array:
    """Φ: the root mean square relative difference in σ over intensities 0 to 1, made symmetric.

    >>> print(f"{disagreement(np.array([1e-3, 1e-6]), np.array([1.02e-3, 1.02e-6])):.2%}")
    0.99%
    """
    y = (np.arange(1000) + 0.5) / 1000
    ratio = np.sqrt((beta[..., :1] * y + beta[..., 1:]) / (other[..., :1] * y + other[..., 1:]))
    phi: Array = sum(np.sqrt(np.mean((r - 1) ** 2, axis=-1)) for r in (ratio, 1 / ratio)) / 2
    return phi


def _fit_line(points: Curve) -> NoiseFit:
    """Weighted least squares, repeated to undo the clipping and to shed outlying points."""
    latent, expected, variance = points.level.copy(), points.variance, points.variance
    error = np.hypot(points.error, points.doubt)
    weight = np.ones(len(points))
    least = float(np.quantile(variance, 0.1))
    slope = float(np.median(variance / np.maximum(latent, 3 * least**0.5)))
    prior = np.array([slope, min((_READ_ELECTRONS * slope) ** 2, least)])
    prior_weight = np.array([least + 100 * slope**2, max(10 * prior[1], 0.3 * least) ** 2]) ** -1
    # Clipping hides read noise, and β2 = 0 would explain that too well: approach from above.
    beta = np.array([slope, 3 * least])
    for _ in range(3):
        latent, kept = _unclip(points, latent, beta)
    expected = variance = points.variance / kept
    for turn in range(60):
        # Points count alike at first, so that one large but wrong set cannot take the line along.
        spread = np.hypot(error, 0.3 * 0.5**turn) * expected
        design = np.stack([latent, np.ones_like(latent)])
        scaled = design * weight / spread**2
        covariance = np.linalg.inv(scaled @ design.T + np.diag(prior_weight))
        last, beta = beta, covariance @ (scaled @ variance + prior_weight * prior)
        latent, kept = _unclip(points, latent, positive(beta))
        variance, line = points.variance / kept, beta[0] * latent + beta[1]
        expected = np.maximum(line, 0.3 * variance)
        miss = np.abs(variance - line) / (np.hypot(error, 0.3 * 0.5**turn) * expected)
        excess = max(1.48 * float(np.median(miss)), 1)
        weight = np.clip(2 * kept - 0.3, 1e-6, 1) ** 2 / (1 + (miss / (3.5 * excess)) ** 4)
        if turn > 8 and np.all(np.abs(beta - last) < 0.01 * np.sqrt(np.diag(covariance))):
            break
    return NoiseFit(beta, covariance * max(weight @ miss**2 / max(weight.sum() - 2, 1), 1))


def _unclip(points: Curve, latent: Array, beta: Array) -> tuple[Array, Array]:
    """One Newton step towards the latent levels, and the share of variance that clipping keeps."""
    deviation = np.sqrt(beta[0] * np.maximum(points.level, 0) + beta[1])
    near = np.minimum(points.level - points.low, points.high - points.level) < 5 * deviation
    latent, kept = np.where(near, latent, points.level), np.ones(len(points))
    if near.any():
        y, level, reach = latent[near], points.level[near], 2 * deviation[near]
        mean, variance, inside = clipped_moments(y, beta, points.low[near], points.high[near])
        kept[near] = np.maximum(variance / (beta[0] * np.maximum(y, 0) + beta[1]), 0.01)
        step = (level - mean) / np.maximum(inside, 0.3)
        latent[near] = np.clip(y + step, level - reach, level + reach)
    return latent, kept


def _pool(fits: list[NoiseFit]) -> tuple[list[NoiseFit], NoiseFit]:
    """Draw the channels towards their mean, as far as they differ by no more than their errors.

    Also returns what to expect of a channel that was not measured.
    """
    betas, covariances = np.array([f.beta for f in fits]), np.array([f.covariance for f in fits])
    weight = np.array([f.stderr for f in fits]) ** -2
    centre = np.sum(weight * betas, axis=0) / weight.sum(axis=0)
    freedom = len(fits) - 1
    surplus = np.sum(weight * (betas - centre) ** 2, axis=0) - freedom - np.sqrt(2 * freedom)
    per_unit = weight.sum(axis=0) - np.sum(weight**2, axis=0) / weight.sum(axis=0)
    spread = np.maximum(surplus, 0) / per_unit if freedom else np.zeros(2)
    between = np.diag(spread + (_CHANNEL_SPREAD * centre) ** 2)
    precisions = np.linalg.inv(covariances + between)
    of_mean = np.linalg.inv(precisions.sum(axis=0))
    mean = of_mean @ np.einsum("gij,gj->i", precisions, betas)
    pooled = []
    for beta, precision in zip(betas, precisions, strict=True):
        own = between @ precision
        rest = np.eye(2) - own
        pooled.append(
            NoiseFit(mean + own @ (beta - mean), rest @ between + rest @ of_mean @ rest.T)
        )
    return pooled, NoiseFit(mean, of_mean + between)
