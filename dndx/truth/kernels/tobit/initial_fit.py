"""A robust line through a pair's pixels, which tells the Tobit regression which to count.

The outlier cut needs a line to measure from. It is found here, without any prior gain, from local
means at a few thousand places.
"""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.edges import RING_MARGIN, RING_PIXELS, surroundings
from dndx.kernels.robust import level_groups, robust_deviation, robust_line
from dndx.kernels.types import Array

FEWEST_PIXELS = 16


@dataclass(frozen=True)
class TobitSettings:
    """Which pixels the regression counts."""

    # From the paper:
    cut: float = 10  # an outlier's log-likelihood lies this far below 0, which is 5 to 6 σ
    # Set by hand, on no recorded data:
    ring_deviations: float = 5  # by which the mean of a pixel's neighbours may miss the line
    lighting_drift: float = 0.01  # of the level, by which it may do so without any noise
    least_contrast: float = 0.05  # of the level; in a flatter scene the line goes through 0,
    least_signal: float = 1.5  # as it does if the contrast is below this many times the noise
    calm_shares: tuple[float, float] = (0.1, 0.6)  # of a level in texture, and of any other, kept


DEFAULT = TobitSettings()


@dataclass(frozen=True)
class InitialFit:
    """For one channel: a rough line, and limits that hold at the reference's `levels`."""

    gain: float
    offset: float
    levels: Array
    variance: Array  # of a pixel about the line
    pixel_limit: Array  # the largest residual of a pixel
    ring_limit: Array  # and of the mean of its neighbours, which shows a faint moved object
    edge_limit: Array
    top: float  # the reference's brightest level
    clip: Array  # the noisy frame's, before it was rounded to counts
    is_flat: bool  # one level only: slope and offset cannot be told apart
    is_dark: bool  # and that level is black: there is no slope


def sample_pixels(reference: Array, noisy: Array, step: int) -> Array:
    """Rows of reference, noisy, their ring means and the edge strength, at every `step`th pixel.

    Both planes come with a margin of `RING_MARGIN`.
    """
    inner = (slice(RING_MARGIN, -RING_MARGIN),) * 2
    reference_ring, edge = surroundings(reference)
    columns = reference[inner], noisy[inner], reference_ring, surroundings(noisy)[0], edge
    sample = np.stack([column.ravel()[::step] for column in columns])
    return sample[:, np.isfinite(sample).all(axis=0)]


def initial_fit(
    sample: Array, reference_clip: Array, noisy_clip: Array, *, settings: TobitSettings = DEFAULT
) -> InitialFit | None:
    """None if hardly any pixel of the reference is unclipped."""
    sample = sample[:, (sample[0] > reference_clip[0]) & (sample[0] < reference_clip[1])]
    if sample.shape[1] < FEWEST_PIXELS:
        return None
    x, t, ring_x, ring_t, edge = sample.astype(float)
    top = float(np.abs(x).max()) or 1.0
    groups = level_groups(ring_x)
    levels = np.array([ring_x[g].mean() for g in groups])
    edge_limit = _edge_limits(edge, levels, groups, top, settings.calm_shares)
    calm = edge <= np.interp(ring_x, levels, edge_limit)
    groups = [g[calm[g]] if calm[g].any() else g for g in groups]
    tiny = (1e-5 * (np.abs(t).max() or top)) ** 2

    def variance_of(residual: Array) -> Array:
        return np.array([_trimmed_mean(residual[g] ** 2) + tiny for g in groups])

    deviation = np.sqrt(np.interp(ring_x, levels, variance_of(t - ring_t)))
    room = np.minimum(ring_t - noisy_clip[0], noisy_clip[1] - ring_t) / deviation
    used = calm & (room >= min(1.0, *_ranked(room[calm], 0.75)))
    ring_noise = np.sqrt(_trimmed_mean((x - ring_x)[calm] ** 2) / RING_PIXELS)
    middle = float(np.median(ring_x))
    contrast = np.ptp(np.quantile(ring_x[calm], [0.02, 0.98])) / 4
    least = max(settings.least_contrast * abs(middle), settings.least_signal * ring_noise)
    is_flat = bool(contrast <= least)
    spread = np.hypot(deviation / np.sqrt(RING_PIXELS), settings.lighting_drift * ring_t)
    gain, offset = robust_line(ring_x[used], ring_t[used], spread[used], through_zero=is_flat)
    is_dark = is_flat and abs(middle) <= ring_noise
    if is_dark:
        gain, offset = 0.0, float(np.median(ring_t))

    ring_miss = ring_t - np.clip(gain * ring_x + offset, *noisy_clip)
    # An object may fill a whole group, so how far rings may miss is judged over all groups.
    excess = max(robust_deviation((ring_miss / spread)[calm]), 1.0)
    typical = np.concatenate([_ranked(spread[g], 0.5) for g in groups])
    ring_limit = settings.ring_deviations * excess * typical
    # Censoring hides up to two thirds of the variance.
    censored = np.array(
        [np.mean((t[g] <= noisy_clip[0]) | (t[g] >= noisy_clip[1])) for g in groups]
    )
    miss = t - np.clip(gain * x + offset, *noisy_clip)
    ring_variance = (ring_limit / settings.ring_deviations) ** 2
    variance = np.minimum(variance_of(miss), variance_of(miss - ring_miss) + ring_variance)
    variance *= 1 + 3 * censored
    limit = _outlier_limit(variance / top**2, settings.cut) * top
    limits, clip = (limit, ring_limit, edge_limit), _before_rounding(t, noisy_clip)
    return InitialFit(gain, offset, levels, variance, *limits, top, clip, is_flat, is_dark)


def _outlier_limit(variance: Array, cut: float) -> Array:
    """The residual at which the log-likelihood falls to −`cut`."""
    squared = np.maximum(2 * cut - np.log(2 * np.pi * variance), 2 * cut)
    return np.asarray(np.sqrt(squared * variance))


def _before_rounding(values: Array, clip: Array) -> Array:
    """The lowest code also takes what lies up to half a step above it."""
    codes = np.unique(values)
    is_reached = len(codes) > 2 and codes[0] == clip[0]
    return np.array([clip[0] + (np.diff(codes).min() / 2 if is_reached else 0), clip[1]], float)


def _edge_limits(
    edge: Array, levels: Array, groups: list[Array], top: float, shares: tuple[float, float]
) -> Array:
    """Keep the calmer share of each level, but less of one that lies only in edges or texture."""
    least, most = np.array([_ranked(edge[g], *shares) for g in groups]).T
    shot = np.abs(levels) + top / 50
    limits: Array = np.clip(3 * np.quantile(most / shot, 0.3) * shot, least, most) * (1 + 1e-6)
    return limits


def _ranked(values: Array, *shares: float) -> Array:
    """Quantiles, at a tenth of the cost of NumPy's on so few values."""
    return np.sort(values)[[int(share * len(values)) for share in shares]]


def _trimmed_mean(squares: Array) -> float:
    return float(squares[squares <= 9 * _ranked(squares, 0.9)].mean())
