"""The noise level function of every channel, from the noise curves of one camera and ISO."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx

from dndx.kernels.level_sets import Curve
from dndx.kernels.noise_line import Line, fit_line, positive
from dndx.kernels.types import Array

_CHANNEL_SPREAD = np.array([0.002, 0.01])  # the least by which channels are taken to differ


@dataclass(frozen=True)
class NoiseFit:
    """β (channel, 2) and its covariance (channel, 2, 2). β2 may be below 0."""

    beta: Array
    covariance: Array
    misfit: float = 0.0  # as a `Line` has it

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def usable(self, least_beta2: float = 0.0) -> Array:
        """β, given that β2 is at least `least_beta2`, which rounding to counts sets.

        Where the frames lack shadows, that knowledge moves β2 up by a part of its error. Merely
        cutting it off would promise noiseless blacks.
        """
        error = self.stderr[:, 1]
        z = (self.beta[:, 1] - least_beta2) / error
        # The mean of a truncated Gaussian. Far below the bound the black level is at fault, and
        # the slope is right as it is.
        lift = np.sqrt(2 / np.pi) / erfcx(-np.minimum(z, 20) / np.sqrt(2))
        moves = np.stack([np.where(z > -3, self.covariance[:, 0, 1] / error, 0), error], axis=-1)
        moved = self.beta + lift[:, None] * moves
        moved[:, 0] = np.maximum(moved[:, 0], self.beta[:, 0] / 2)
        return positive(moved, least_beta2)


def fit_curves(curves: list[Curve], groups: Array) -> NoiseFit | None:
    """None if the curves hold no usable point."""
    curves = [replace(c, doubt=c.doubt * np.sqrt(len(c))) for c in curves if len(c)]
    if not curves:
        return None
    points = Curve.join(curves)
    lines = {g: fit_line(points.where(points.group == g)) for g in np.unique(points.group)}
    pooled, typical = _pool(list(lines.values()))
    by_group = dict(zip(lines, pooled, strict=True))
    channels = [by_group.get(g, typical) for g in groups]
    return NoiseFit(
        np.array([c.beta for c in channels]),
        np.array([c.covariance + c.systematic for c in channels]),
        typical.misfit,
    )


def disagreement(beta: Array, other: Array) -> Array:
    """Φ: the root mean square relative difference in σ over intensities 0 to 1, made symmetric.

    >>> print(f"{disagreement(np.array([1e-3, 1e-6]), np.array([1.02e-3, 1.02e-6])):.2%}")
    0.99%
    """
    y = (np.arange(1000) + 0.5) / 1000
    ratio = np.sqrt((beta[..., :1] * y + beta[..., 1:]) / (other[..., :1] * y + other[..., 1:]))
    phi: Array = sum(np.sqrt(np.mean((r - 1) ** 2, axis=-1)) for r in (ratio, 1 / ratio)) / 2
    return phi


def _pool(lines: list[Line]) -> tuple[list[Line], Line]:
    """Draw the channels towards their mean, as far as they differ by no more than their errors.

    Also returns what to expect of a channel that was not measured.
    """
    betas = np.array([line.beta for line in lines])
    covariances = np.array([line.covariance for line in lines])
    weight = 1 / np.diagonal(covariances, axis1=1, axis2=2)
    centre = np.sum(weight * betas, axis=0) / weight.sum(axis=0)
    freedom = len(lines) - 1
    surplus = np.sum(weight * (betas - centre) ** 2, axis=0) - freedom - np.sqrt(2 * freedom)
    per_unit = weight.sum(axis=0) - np.sum(weight**2, axis=0) / weight.sum(axis=0)
    spread = np.maximum(surplus, 0) / per_unit if freedom else np.zeros(2)
    between = np.diag(spread + (_CHANNEL_SPREAD * centre) ** 2)
    precisions = np.linalg.inv(covariances + between)
    of_mean = np.linalg.inv(precisions.sum(axis=0))
    mean = of_mean @ np.einsum("gij,gj->i", precisions, betas)
    shares = weight[:, 0] / weight[:, 0].sum()
    systematic = np.tensordot(shares, [line.systematic for line in lines], 1)
    misfit = float(shares @ [line.misfit for line in lines])
    pooled = []
    for beta, precision in zip(betas, precisions, strict=True):
        own = between @ precision
        rest = np.eye(2) - own
        covariance = rest @ between + rest @ of_mean @ rest.T
        pooled.append(Line(mean + own @ (beta - mean), covariance, misfit, systematic))
    return pooled, Line(mean, of_mean + between, misfit, systematic)
