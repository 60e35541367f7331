"""The noise level function (Eq. 2b) of every channel, fitted to one camera and ISO's curves."""

from dataclasses import dataclass, replace

import numpy as np

from dndx.calibration.kernels.level_sets import Curve
from dndx.kernels.noise_model import clipped_moments, noise_variance
from dndx.kernels.types import Array

READ_ELECTRONS = 3  # a weak prior, which decides only where all levels are alike
# A real sensor's curve departs from the line smoothly, as if at this many independent places.
_BENDS = 4
_MOST_ITERATIONS = 40  # about ten do, unless most points are clipped

_CHANNEL_SPREAD = np.array([0.002, 0.01])  # the least by which channels are taken to differ
_WAVE_KEPT = 0.75  # of the rounding's wave, by a level set whose intensities differ a little
_BELOW_ZERO = 3  # standard errors by which chance and texture put β2 below 0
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
        for c, covariance in enumerate(self.covariance):
            error1, error2 = self.stderr[c]
            if beta[c, 1] < 10 * error2:
                beta[c] = _with_typical_read_noise(beta[c], covariance, least_beta2)
                error1 = np.sqrt(max(np.linalg.det(covariance), 0)) / error2  # given that β2
            # Likewise, frames without light must not promise highlights without shot noise.
            beta[c, 0] = max(beta[c, 0], min(error1 / 2, beta[c, 1] ** 0.5 / READ_ELECTRONS))
        return _positive(beta, least_beta2)


def _with_typical_read_noise(beta: Array, covariance: Array, least_beta2: float) -> Array:
    """The likeliest β with a positive β2. β1 gives way, so that the measured variances hold."""
    error = covariance[1, 1] ** 0.5
    # Far below 0 the black level is at fault, and the slope is right as it is.
    seen = max(beta[1], -_BELOW_ZERO * error)

    def slope(beta2: Array) -> Array:
        return np.asarray(beta[0] + covariance[0, 1] / error**2 * (beta2 - seen))

    def typical(beta2: Array) -> Array:
        return np.asarray((READ_ELECTRONS * np.maximum(slope(beta2), 0)) ** 2 + least_beta2 + 1e-30)

    lowest = max(min(typical(np.zeros(())), error), 1e-6 * error) / 300
    trials = np.geomspace(lowest, seen + 7 * error, 600)
    cost = ((trials - seen) / error) ** 2 + (np.log(trials / typical(trials)) / _READ_SPREAD) ** 2
    likely = np.exp(np.average(np.log(trials), weights=np.exp((cost.min() - cost) / 2)))
    return np.array([slope(likely), likely])


def fit_curves(curves: list[Curve], groups: Array) -> NoiseFit | None:
    """A line for each group of channels, drawn together. None if the curves hold no point."""
    if not any(map(len, curves)):
        return None
    points, sizes = Curve.join(curves), [len(curve) for curve in curves]
    members = {g: points.group == g for g in np.unique(points.group)}
    lines = {g: _fit_line(points.where(m), np.repeat(sizes, sizes)[m]) for g, m in members.items()}
    pooled, typical = _shrink_channels(list(lines.values()))
    by_group = dict(zip(lines, pooled, strict=True))
    channels = [by_group.get(g, typical) for g in groups]
    return NoiseFit(
        np.array([c.beta for c in channels]),
        np.array([c.covariance + c.systematic for c in channels]),
        typical.misfit,
    )


def relative_sigma_error(beta: Array, other: Array) -> Array:
    """Φ: the root mean square relative difference in σ over intensities 0 to 1 (Eq. 37).

    It is averaged over both directions (Eq. 14). As printed, Eq. 37 is no relative error.

    >>> print(f"{relative_sigma_error(np.array([1e-3, 1e-6]), np.array([1.02e-3, 1.02e-6])):.2%}")
    0.99%
    """
    y = (np.arange(1000) + 0.5) / 1000
    first, second = (noise_variance(y, b[..., :1], b[..., 1:]) for b in (beta, other))
    ratio = np.sqrt(first / second)
    phi: Array = np.sqrt(np.mean(np.square([ratio - 1, 1 / ratio - 1]), axis=-1)).mean(axis=0)
    return phi


def unclipped(points: Curve, beta: Array) -> Curve:
    """The levels and variances that a sensor with this β would show if it did not clip."""
    latent = points.level
    for _ in range(3):
        latent, kept = _unclip(points, latent, beta)
    return replace(points, level=latent, variance=points.variance / kept)


def evenly_rounded(points: Curve, beta: Array, count: float) -> Curve:
    """The variances as they would be if rounding added a twelfth of a squared `count` throughout.

    Noise of under half a count shows more between two codes than on one. This is the first term
    of that wave's Fourier series (Widrow and Kollár, "Quantization Noise", 2008).
    """
    analogue = np.maximum(noise_variance(points.level, *beta) / count**2 - 1 / 12, 0)
    amplitude = count**2 * (4 * analogue + np.pi**-2) * np.exp(-2 * np.pi**2 * analogue)
    # The clip level is a code, which black need not be.
    phase = (points.level - np.where(np.isfinite(points.high), points.high, 0)) / count
    variance = points.variance + _WAVE_KEPT * amplitude * np.cos(2 * np.pi * phase)
    variance = np.maximum(variance, points.variance / 2)
    error = np.hypot(points.statistical_error * points.variance, (1 - _WAVE_KEPT) * amplitude)
    return replace(points, variance=variance, statistical_error=error / variance)


@dataclass(frozen=True)
class Line:
    """β2 is below 0 where the black level is wrong."""

    beta: Array
    covariance: Array
    misfit: float  # relative scatter of the variances about the line, beyond their errors
    systematic: Array  # a further covariance, from misfit and texture, which channels share


def _fit_line(points: Curve, points_per_frame: Array) -> Line:
    """Weighted least squares, repeated to undo the clipping and to shed outlying points.

    A frame's systematic error does not average out over its `points_per_frame`.
    """
    error = np.hypot(points.statistical_error, points.systematic_error * points_per_frame**0.5)
    weight = np.ones(len(points))
    least = float(np.quantile(points.variance, 0.1))
    slope = float(np.median(points.variance / np.maximum(points.level, 3 * least**0.5)))
    prior = np.array([slope, min((READ_ELECTRONS * slope) ** 2, least)])
    prior_weight = np.array([least + 100 * slope**2, max(10 * prior[1], 0.3 * least) ** 2]) ** -1
    # Clipping hides read noise, and β2 = 0 would explain that too well: approach from above.
    beta = np.array([slope, 3 * least])
    start = unclipped(points, beta)
    latent, variance, expected, misfit = start.level, start.variance, start.variance, np.zeros(2)
    for iteration in range(_MOST_ITERATIONS):
        # Points count alike at first, so that one large but wrong set cannot take the line along.
        loose = np.hypot(max(misfit[0], 0.3 * 0.4**iteration), misfit[1] / expected)
        spread = np.hypot(error, loose)
        design = np.stack([latent, np.ones_like(latent)])
        scaled = design * weight / (spread * expected) ** 2
        information = scaled @ design.T + np.diag(prior_weight)
        covariance = np.linalg.inv(information * (1 + 1e-11 * np.eye(2)))
        last, beta = beta, covariance @ (scaled @ variance + prior_weight * prior)
        latent, kept = _unclip(points, latent, _positive(beta))
        variance, line = points.variance / kept, noise_variance(latent, *beta)
        expected = np.maximum(line, 0.3 * variance)
        miss = (variance - line) / expected
        weight = np.clip(2 * kept - 0.3, 1e-6, 1) ** 2 / (1 + (miss / (3.5 * spread)) ** 4)
        misfit = _misfit(miss, error, expected, weight / spread**2)
        if iteration > 5 and np.all(np.abs(beta - last) < 0.03 * np.sqrt(np.diag(covariance))):
            break
    weight /= spread**2
    influence = covariance @ (scaled * expected)
    bent = influence * np.hypot(misfit[0], misfit[1] / expected)
    bends = max(weight.sum() ** 2 / (weight @ weight) / _BENDS - 1, 0) * bent @ bent.T
    # Texture only ever adds, so more frames do not average it out.
    texture = influence @ points.systematic_error
    return Line(beta, covariance, misfit[0], bends + np.outer(texture, texture))


def _positive(beta: Array, least_beta2: float = 0.0) -> Array:
    """β (..., 2) as a noise model may use it. Rounding to counts sets `least_beta2`."""
    beta1 = np.maximum(beta[..., 0], 1e-4 * np.sqrt(np.maximum(beta[..., 1], 1e-20)))
    return np.stack([beta1, np.maximum(beta[..., 1], np.maximum(beta1**2 / 100, least_beta2))], -1)


def _misfit(miss: Array, error: Array, expected: Array, weight: Array) -> Array:
    """The scatter about the line that is clearly beyond the points' errors: a relative part, and
    an absolute one, as frames that differ in black level or dark current cause it."""
    unit = np.array([1, expected.min()])
    design = np.stack([weight, weight * (unit[1] / expected) ** 2])
    normal, target = design @ design.T, design @ (weight * (miss**2 - 1.3 * error**2))
    # Least squares with neither part negative. SciPy's solver is slow to import.
    squares = np.zeros(2)
    for i in (0, 1) * 8:
        squares[i] = max((target[i] - normal[i, 1 - i] * squares[1 - i]) / normal[i, i], 0)
    parts: Array = np.sqrt(squares) * unit
    return parts


def _unclip(points: Curve, latent: Array, beta: Array) -> tuple[Array, Array]:
    """One Newton step towards the latent levels, and the share of variance that clipping keeps."""
    deviation = np.sqrt(noise_variance(points.level, *beta))
    near = np.minimum(points.level - points.low, points.high - points.level) < 4 * deviation
    latent, kept = np.where(near, latent, points.level), np.ones(len(points))
    if near.any():
        y, level, reach = latent[near], points.level[near], 2 * deviation[near]
        mean, variance, inside = clipped_moments(y, beta, points.low[near], points.high[near])
        kept[near] = np.maximum(variance / noise_variance(y, *beta), 0.01)
        step = (level - mean) / np.maximum(inside, 0.3)
        latent[near] = np.clip(y + step, level - reach, level + reach)
    return latent, kept


def _shrink_channels(lines: list[Line]) -> tuple[list[Line], Line]:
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
