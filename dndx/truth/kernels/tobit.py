"""Heteroscedastic Tobit regression (Plötz and Roth, section 4, Eq. 5-9, and supplement B).

The parameters are α1, α2, log β1 and log β2. A noisy value is Gaussian about μ = α1·x + α2 with
variance β1·μ + β2 + α1²·(β1ʳ·x + β2ʳ), and censored at the clip levels.

The outlier cut needs a line to measure from: `initial_fit` finds one, without any prior gain, from
local means at a few thousand places. `tabulate` reduces the pixels that pass to a few sums per
reference level, which add up, and `fit_table` maximises their likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.edges import RING_MARGIN, RING_PIXELS, surroundings
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.robust import level_groups, robust_deviation, robust_line
from dndx.kernels.types import Array

FEWEST_PIXELS = 16

# Levels are even in the square root of the intensity, as noise is, and reach below black.
_STEPS = 256
_BLACK = 192
_LEVELS = _BLACK + 384
_COUNT, _SUM, _SQUARES, _LOW, _HIGH, _DETAIL, _DETAIL_SQUARES, _SHARED_DETAIL = range(8)
_PIXEL_LIMIT, _RING_LIMIT, _EDGE_LIMIT = range(3)

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_LARGEST_LOG_STEP = 2.0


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
    deep: float = 4  # standard deviations below black, where a line is wrong
    most_seen: float = 0.005  # if more than this share of the pixels lie above black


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
    codes = np.unique(t)
    count = float(np.diff(codes).min()) if len(codes) > 2 else 0.0
    # Where most pixels have one value, those with the next are no outliers.
    least_variance = (1e-5 * (np.abs(t).max() or top)) ** 2 + count**2 / 12

    def variance_of(residual: Array) -> Array:
        return np.array([max(_trimmed_mean(residual[g] ** 2), least_variance) for g in groups])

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
    # The lowest code also takes what lies up to half a count above it.
    clip = np.array([noisy_clip[0] + count / 2 * (codes[0] == noisy_clip[0]), noisy_clip[1]], float)
    limits = limit, ring_limit, edge_limit
    return InitialFit(gain, offset, levels, variance, *limits, top, clip, is_flat, is_dark)


def _outlier_limit(variance: Array, cut: float) -> Array:
    """The residual at which the log-likelihood falls to −`cut`."""
    squared = np.maximum(2 * cut - np.log(2 * np.pi * variance), 2 * cut)
    return np.asarray(np.sqrt(squared * variance))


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


@dataclass(frozen=True)
class LevelTable:
    """Per reference `level`: the count, mean and summed squared deviation of the uncensored noisy
    values, and how many were censored at `clip[0]` and at `clip[1]`."""

    level: Array
    count: Array
    mean: Array
    scatter: Array
    low: Array
    high: Array
    clip: Array

    @classmethod
    def of_pixels(cls, reference: Array, noisy: Array, clip: Array) -> "LevelTable":
        """The exact table, with one row for each distinct value of `reference`."""
        level, row = np.unique(np.ravel(reference), return_inverse=True)
        value = np.ravel(noisy).astype(float)
        low, high = value <= clip[0], value >= clip[1]
        seen = ~(low | high)
        count = np.bincount(row, seen)
        mean = np.bincount(row, value * seen) / np.maximum(count, 1)
        scatter = np.bincount(row, (value - mean[row]) ** 2 * seen)
        censored = np.bincount(row, low), np.bincount(row, high)
        return cls(level.astype(float), count, mean, scatter, *censored, np.asarray(clip, float))


def tabulate(
    reference: Array,
    noisy: Array,
    reference_clip: Array,
    noisy_clip: Array,
    start: InitialFit | None,
) -> Array:
    """The sums of one window of one channel. Both planes come with a margin of `RING_MARGIN`."""
    sums = np.zeros((_LEVELS, 8))
    if start is None:
        return sums
    level = _levels(start)
    limits = [start.pixel_limit, start.ring_limit, start.edge_limit]
    rules = np.stack([np.interp(level, start.levels, limit) for limit in limits], axis=1)
    # Beyond the brightest group the noise goes on growing.
    growth = np.maximum(level / max(start.levels[-1], start.top / 100), 1)
    rules[:, :_EDGE_LIMIT] *= np.sqrt(growth)[:, None]
    planes = [np.require(plane, np.float32, ("C", "W")) for plane in (reference, noisy)]
    scalars = np.array([start.gain, start.offset, start.top, *reference_clip, *noisy_clip], "f4")
    ring, edge = surroundings(planes[0])
    noisy_ring = surroundings(planes[1])[0]
    _tabulate(planes[0], planes[1], ring, noisy_ring, edge, scalars, rules.astype("f4"), sums)
    return sums


def level_table(sums: Array, start: InitialFit) -> LevelTable:
    """Turn added-up sums into a table, free of regression dilution.

    Pixels of one reference value have latent values nearer to their neighbours', by the share of
    the reference's fine detail that the noisy frame does not have: noise, and misalignment.
    Moving each level that far keeps the slope from sinking towards 0 on dim or flat scenes.
    """
    total = sums[:, _COUNT] + sums[:, _LOW] + sums[:, _HIGH]
    kept = total > 0
    level, sums, total = _levels(start)[kept], sums[kept], total[kept]
    count = sums[:, _COUNT]
    weight = 1 / np.interp(level, start.levels, start.variance)
    expected = start.gain * weight @ sums[:, _DETAIL_SQUARES]
    unshared = np.clip(1 - weight @ sums[:, _SHARED_DETAIL] / expected, 0, 1) if expected else 0
    move = -unshared * sums[:, _DETAIL] / total
    miss = sums[:, _SUM] / np.maximum(count, 1)
    # The move takes some of the reference's noise out of the residual; it belongs in β.
    scatter = sums[:, _SQUARES] + count * ((start.gain * move) ** 2 - miss**2)
    return LevelTable(
        level + move,
        count,
        start.gain * level + start.offset + miss,
        np.maximum(scatter, 0),
        sums[:, _LOW],
        sums[:, _HIGH],
        start.clip,
    )


def _levels(start: InitialFit) -> Array:
    root = (np.arange(_LEVELS) + 0.5 - _BLACK) / _STEPS
    level: Array = root * np.abs(root) * start.top
    return level


@subroutine
def _row_of(value: float, top: float) -> int:
    root = np.sqrt(abs(value) / top) * np.float32(_STEPS)
    return int(min(max(_BLACK + (root if value >= 0 else -root), 0.0), _LEVELS - 1.0))


@compiled
def _tabulate(
    reference: Array,
    noisy: Array,
    reference_ring: Array,
    noisy_ring: Array,
    edge: Array,
    scalars: Array,
    rules: Array,
    sums: Array,
) -> None:
    gain, offset, top, darkest, brightest, low, high = scalars
    for i in range(edge.shape[0]):
        for j in range(edge.shape[1]):
            x = reference[i + RING_MARGIN, j + RING_MARGIN]
            t = noisy[i + RING_MARGIN, j + RING_MARGIN]
            ring_x, ring_t = reference_ring[i, j], noisy_ring[i, j]
            if not (darkest < x < brightest and abs(t + ring_x + ring_t) < np.inf):
                continue
            around = _row_of(ring_x, top)
            if edge[i, j] > rules[around, _EDGE_LIMIT]:
                continue
            line = gain * x + offset
            limit = rules[around, _PIXEL_LIMIT]
            # What lies just above black counts, or nothing would keep the line from sinking there.
            if t - max(line, low) > limit or (t < high and line - t > limit):
                continue
            ring_line = min(max(gain * ring_x + offset, low), high)
            if abs(ring_t - ring_line) > rules[around, _RING_LIMIT]:
                continue
            row = _row_of(x, top)
            sums[row, _DETAIL] += x - ring_x
            if t <= low:
                sums[row, _LOW] += 1
            elif t >= high:
                sums[row, _HIGH] += 1
            else:
                # Taken about the line, so that the width of a level adds nothing to the scatter.
                sums[row, _COUNT] += 1
                sums[row, _SUM] += t - line
                sums[row, _SQUARES] += (t - line) * (t - line)
                sums[row, _DETAIL_SQUARES] += (x - ring_x) * (x - ring_x)
                sums[row, _SHARED_DETAIL] += (x - ring_x) * (t - ring_t)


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
    if 0 in free and 1 in free:
        parameters[:2] = _held_at_black(parameters, table, reference_noise)
    stderr = np.zeros(4)
    stderr[free] = np.sqrt(np.abs(np.diag(_covariance(now, free, damped=False))))
    parameters[2:] = np.exp(parameters[2:])
    stderr[2:] *= parameters[2:]
    return parameters, stderr


def _held_at_black(parameters: Array, table: LevelTable, reference_noise: Array | None) -> Array:
    """α1 and α2, so that the line lies no deeper below black than the pixels there allow.

    Censored pixels cost nothing however deep it sinks. So in a scene of two tones, uneven light on
    the brighter one can tilt the line away from the darker one.
    """
    mean, deviation, _, _ = _moments(parameters, table, reference_noise)
    is_deep = mean < table.clip[0] - DEFAULT.deep * deviation
    dark, bright = (table.count + table.low) * is_deep, table.count * ~is_deep
    seen = table.count[is_deep].sum()
    if seen < max(DEFAULT.most_seen * dark.sum(), FEWEST_PIXELS / 2) or not bright.any():
        return parameters[:2]
    shown = table.clip[0] + ndtri(seen / (dark.sum() + 1)) * np.average(deviation, weights=dark)
    levels = [np.average(table.level, weights=each) for each in (dark, bright)]
    return np.polyfit(levels, [shown, np.average(mean, weights=bright)], 1)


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
    inherited = zero if reference_noise is None else noise_variance(x, *reference_noise)
    shot = beta1 * (mean > 0)
    variance = shot * mean + beta2 + alpha1**2 * inherited
    d_variance = np.array([shot * x + 2 * alpha1 * inherited, shot, shot * mean, beta2 * one])
    return mean, np.sqrt(variance), np.array([x, one, zero, zero]), d_variance / (2 * variance)
