"""The noise level function of every channel, from the noise curves of one camera and ISO."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.level_sets import Curve
from dndx.kernels.noise_line import READ_ELECTRONS, Line, fit_line, positive
from dndx.kernels.types import Array

_CHANNEL_SPREAD = np.array([0.002, 0.01])  # the least by which channels are taken to differ
_READ_SPREAD = 2.0  # of log β2 about that of a typical sensor


@dataclass(frozen=True)
class NoiseFit:
    """β (channel, 2) and its covariance (channel, 2, 2). β2 may be below 0."""

    beta: Array
    covariance: Array
    misfit: float = 0.0  # as a `Line` has it

    @property
    def stderr(self) -> Array:
        return np.asarray(np.diagonal(self.covariance, axis1=-2, axis2=-1) ** 0.5)

    def usable(self, least_beta2: float = 0.0) -> Array:
        """β with both parts positive. Rounding to counts sets `least_beta2`.

        Where the frames lack shadows, β2 is drawn towards the read noise of a typical sensor.
        Merely cutting it off at 0 would promise noiseless blacks.
        """
        beta = self.beta.copy()
        # Likewise, frames without light must not promise highlights without shot noise.
        read = np.sqrt(np.maximum(beta[:, 1], self.stderr[:, 1]))
        beta[:, 0] = np.maximum(
            beta[:, 0], np.minimum(self.stderr[:, 0] / 2, read / READ_ELECTRONS)
        )
        for c in np.flatnonzero(self.beta[:, 1] < 10 * self.stderr[:, 1]):
            (beta1, beta2), error = beta[c], self.stderr[c, 1]
            # Far below 0 the black level is at fault, and the slope is right as it is.
            seen = max(beta2, -2 * error)
            typical = (READ_ELECTRONS * beta1) ** 2 + least_beta2
            trials = np.geomspace(min(typical, error) / 300, seen + 7 * error, 600)
            cost = ((trials - seen) / error) ** 2 + (np.log(trials / typical) / _READ_SPREAD) ** 2
            likely = np.exp(np.average(np.log(trials), weights=np.exp((cost.min() - cost) / 2)))
            move = self.covariance[c, 0, 1] / error**2 * (likely - seen)
            beta[c] = max(beta1 + move, beta1 / 2), likely
        return positive(beta, least_beta2)


def fit_curves(curves: list[Curve], groups: Array) -> NoiseFit | None:
    """None if the curves hold no usable point."""
    if not any(map(len, curves)):
        return None
    points, sizes = Curve.join(curves), [len(curve) for curve in curves]
    members = {g: points.group == g for g in np.unique(points.group)}
    lines = {g: fit_line(points.where(m), np.repeat(sizes, sizes)[m]) for g, m in members.items()}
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
    phi: Array = np.sqrt(np.mean(np.square([ratio - 1, 1 / ratio - 1]), axis=-1)).mean(axis=0)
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
