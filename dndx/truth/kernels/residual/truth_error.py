"""The truth's own error, measured in the residual R = A(truth) - noisy.

R² is the noisy frame's noise plus that error, but the noise is ten to a hundred times larger and
is calibrated to a few percent only. So the two are told apart by how they vary. Noise depends on
the level alone, in a straight line, and neighbours do not share it. Lost detail grows with the
detail around it, errors of gain with the square of the level, and errors of illumination are
shared by neighbours. A Bayesian regression over groups of cells gives the sum with its interval.

Three parts are measured apart, and need no calibration. Residuals far beyond the noise are too few
for a regression. Noise in the truth that nobody stated shows in the finest detail of its smoothest
cells. And what the truth's own finest detail predicts of R is error, as when the truth is blurred.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from dndx.kernels.compile import compiled
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

# Sums over a cell's valid pixels. The last four leave out outliers and those near a clip level.
COUNT, LEVEL, RESIDUAL, VARIANCE, AT_CLIP = range(5)
_SQUARE, _DETAIL, _SHARED, _ROUGHNESS, _OUTLYING, _MISSING = range(5, 11)
KNOWN = 11  # of the factor by which the truth's known error at a pixel exceeds the usual
_N, _N_LEVEL, _N_DETAIL, _N_RESIDUAL = range(12, 16)
CELL = 8  # plane pixels a side
_LAG = 3  # plane pixels: further than resampling correlates the reference's noise
_NEAR_CLIP = 6.0  # squared standard deviations: nearer than this, clipping reduces the variance
_OUTLIER = 5.0  # standard deviations, and as many photons, since Poisson's tail is the longer one
_WHITE_ROUGHNESS = 1.25  # of noise with a variance of 1

_LEVEL_GROUPS = 5
_DETAIL_STEPS = 0.02 * 4.0 ** np.arange(7)  # of the mean noise variance

# The grids of the posterior, and their prior weights.
_LOSSES = np.geomspace(1e-3, 3, 22)  # error variance per unit of detail
_LOSS_ODDS = np.exp(-((np.log(_LOSSES / 0.04) / 1.2) ** 2) / 2)
_LOSS_ODDS[0] = 1  # next to none is lost if the camera stood still, or behind a soft lens
_GAIN_ERRORS = np.array([0, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3])  # variance over squared level
_GAIN_ERROR_ODDS = np.array([0.6, 0.12, 0.12, 0.08, 0.04, 0.02, 0.02])
# A residual far from the calibration at every level and detail. An excess counts as error.
_EXCESSES = np.array([-0.5, -0.3, -0.15, 0, 0.15, 0.3, 0.5, 0.8, 1.3, 2, 4, 8])
_EXCESS_ODDS = np.where(_EXCESSES == 0, 1, 0.003)
_MISFITS = (0.007, 0.03, 0.12)  # of a group's noise from the line: shading, coarse steps

# Relative standard deviations: of the calibration's β1 and β2, of one colour and of one level
# against the rest; of the loss in one range of detail and in one group; of the known error.
_BETA1_ERROR, _BETA2_ERROR, _COLOUR_ERROR, _LEVEL_ERROR = 0.04, 0.25, 0.02, 0.007
_RANGE_SPREAD, _GROUP_SPREAD = 0.5, 0.3
_KNOWN_ERROR = 0.2
_METHOD_ERROR = 0.22  # of the sum, for all that is left out. Tuned on benchmarks/sweep.py
SIGNIFICANT = 3  # standard errors, from which a covariance of neighbours counts
_TAIL = 0.05  # of the posterior, beyond each end of the interval
_DRAWS = 2000


@dataclass(frozen=True)
class TruthError:
    """Variances on valid pixels, beyond the known part. Arrays have one value a channel."""

    lost_detail: Array
    other: Array  # of gain and illumination, and what nothing explains
    unstated_noise: Array  # (channel, 2): β of the truth's noise, beyond the known
    fainter: float  # by which the truth's white detail falls short of what it shares with the frame
    total: float  # over all channels, with the known part
    interval: tuple[float, float]  # of the total, at 90%


def error_cells(
    mean: Array,
    noisy: Array,
    flags: Array,
    noise: Array,
    clip: Array,
    row_step: int = 1,
    weight: Array | int = 1,
) -> Array:
    """(sum, channel, cell) for `estimate_error`, from every `row_step`th row of cells.

    The known error at a pixel is inversely proportional to its `weight`.
    """
    weights = np.broadcast_to(np.asarray(weight, np.float32), mean.shape)
    channels = zip(mean, noisy, flags, weights, noise, clip, strict=True)
    return np.stack([_cells(m, n, f, w, b, c, row_step) for m, n, f, w, b, c in channels], axis=1)


def estimate_error(cells: Array, noise: Array, known: Array, kinds: Array) -> TruthError:
    """`noise` is β of the noisy frame, and `known` of the error that needs no measuring: the
    references' noise. Both are (channel, 2). Channels of equal `kinds` are pooled."""
    cells = cells.astype(float)
    totals = cells.sum(axis=2)
    level, square, detail, outlying = (
        totals[row] / np.maximum(totals[COUNT], 1) for row in (LEVEL, _SQUARE, _DETAIL, _OUTLYING)
    )
    detail, share = np.maximum(detail, 0), totals[COUNT] / max(totals[COUNT].sum(), 1)
    variance = float(share @ noise_variance(level, *noise.T))
    white = _unstated_noise(cells, noise, known)
    unstated, fainter = noise * max(white, 0), variance * max(-white, 0)
    known = known + unstated
    smooth, smooth_error = _smooth_error(cells, noise + known)
    rng = np.random.default_rng(0)
    loss, gain_error, excess = _Groups(cells, noise, known, kinds).draws(rng)
    of_gain, unexplained = gain_error * (share @ square), np.maximum(excess, 0) * variance
    smooths = np.maximum(smooth + smooth_error * rng.standard_normal(_DRAWS), 0)
    other = of_gain + unexplained + (smooths if smooth > SIGNIFICANT * smooth_error else 0)
    lost = np.maximum(np.maximum(loss, 0) * (share @ detail), _blur_error(cells, rng) - other)
    lost += share @ outlying
    given = share @ noise_variance(level, *known.T) * rng.lognormal(0, _KNOWN_ERROR, _DRAWS)
    middle, scatter = np.median(given + lost + other), rng.lognormal(0, _METHOD_ERROR, _DRAWS)
    # The gains of the noisy frame's own pixels are no error of the truth.
    low = np.quantile((given + lost + other - of_gain) * scatter, _TAIL)
    high = np.quantile((given + lost + of_gain + unexplained + smooths) * scatter, 1 - _TAIL)
    # The median of the sum is shared out in proportion to the medians of its parts.
    measured = max(middle - np.median(given), 0)
    lost_share = np.median(lost) / max(np.median(lost) + np.median(other), 1e-30)
    typical_loss = measured * lost_share / max(share @ detail, 1e-30)
    rest = np.full(len(level), measured * (1 - lost_share))
    return TruthError(typical_loss * detail, rest, unstated, fainter, middle, (low, high))


def level_bands(level: Array) -> Array:
    """For each cell, its place among a few equally large groups of like intensity."""
    if not len(level):
        return np.zeros(0, int)
    return np.searchsorted(np.quantile(level, np.arange(1, _LEVEL_GROUPS) / _LEVEL_GROUPS), level)


def smoothest(cells: Array, noise: Array, known: Array) -> Array:
    """Which of the (sum, cell) have next to no detail, beside these variances of both frames.

    The truth alone decides, and the limit lies above what its own noise reaches.
    """
    roughness, bands = cells[_ROUGHNESS] / cells[COUNT], level_bands(cells[LEVEL] / cells[COUNT])
    limit = noise + 2 * _WHITE_ROUGHNESS * known
    for mine in (bands == band for band in np.unique(bands)):
        usual = np.quantile(roughness[mine] / noise[mine], 0.25) * noise[mine]
        limit[mine] = np.minimum(limit[mine], 2 * usual)
    return np.asarray((roughness <= limit) & (cells[_OUTLYING] == 0))


def _unstated_noise(cells: Array, noise: Array, known: Array) -> float:
    """As a share of the noisy frame's variance; 0 unless significant.

    It is the truth's finest detail that the noisy frame lacks, so no calibration of that enters.
    It is negative where both have one fixed pattern, and the noisy frame has it more strongly.
    """
    channel = np.nonzero(is_used := cells[COUNT] > 0)[0]
    cells = cells[:, is_used]
    own, stated = (
        noise_variance(cells[LEVEL] / cells[COUNT], *beta[channel].T) for beta in (noise, known)
    )
    stated *= cells[KNOWN] / cells[COUNT]
    is_smooth = smoothest(cells, own, stated)
    found = (cells[_ROUGHNESS] - cells[_DETAIL]) / _WHITE_ROUGHNESS
    beyond, stated = (found - cells[COUNT] * stated)[is_smooth], (cells[COUNT] * stated)[is_smooth]
    if abs(beyond.sum()) <= SIGNIFICANT * np.linalg.norm(beyond) + _KNOWN_ERROR * stated.sum():
        return 0.0
    return float(beyond.sum() / (cells[COUNT] * own)[is_smooth].sum())


def _blur_error(cells: Array, rng: np.random.Generator) -> Array:
    """Draws of the variance of R that a sharper truth would take away: the least error there is."""
    missing, roughness, count = (cells[row].sum() for row in (_MISSING, _ROUGHNESS, COUNT))
    missing += np.linalg.norm(cells[_MISSING]) * rng.standard_normal(_DRAWS)
    return np.asarray(np.maximum(missing, 0) ** 2 / (roughness * count + 1e-30))


def _smooth_error(cells: Array, noise: Array) -> tuple[float, float]:
    """The covariance of R with its neighbours, and its standard error."""
    count = cells[COUNT]
    variance = noise_variance(cells[LEVEL] / np.maximum(count, 1), *noise.T[..., None])
    total = max(count.sum(), 1)
    error = float(np.sqrt((count * variance**2).sum() / 4) / total)
    return max(float(cells[_SHARED].sum() / total), 0), error


class _Groups:
    """Means over the cells of like colour, level and detail."""

    def __init__(self, cells: Array, noise: Array, known: Array, kinds: Array) -> None:
        channel = np.nonzero(is_used := cells[_N] > 0)[0]
        cells = cells[:, is_used]
        count, level = cells[_N], cells[_N_LEVEL] / cells[_N]
        beta = noise[channel].T + known[channel].T * (cells[KNOWN] / cells[COUNT])
        shot, read = noise_variance(level, beta[0], 0.0), beta[1]
        kind, band = kinds[channel], np.zeros(len(level), int)
        for mine in (kind == k for k in np.unique(kind)):
            band[mine] = level_bands(level[mine])
        typical = (shot + read).sum() / max(len(level), 1)
        step = np.searchsorted(_DETAIL_STEPS * typical, cells[_ROUGHNESS] / cells[COUNT])
        shape = kinds.max() + 1, _LEVEL_GROUPS, len(_DETAIL_STEPS) + 1
        keys, group = np.unique(
            np.ravel_multi_index((kind, band, step), shape), return_inverse=True
        )
        self._kind, self._band, self._step = np.unravel_index(keys, shape)
        self._count = np.bincount(group, count)
        parts = shot, read, cells[_SQUARE] / cells[COUNT]
        sums = *(part * count for part in parts), cells[_N_DETAIL], cells[_N_RESIDUAL]
        means = (np.bincount(group, part) / self._count for part in sums)
        self._shot, self._read, self._square, detail, self._residual = means
        self._detail = np.maximum(detail, 0)

    def draws(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draws from the posterior: the mean loss, the variance of gain, and the excess."""
        noise, detail = self._shot + self._read, self._detail
        weight = self._count * detail / (self._count @ detail + 1e-30)
        same_kind = self._kind[:, None] == self._kind
        same_level = same_kind & (self._band[:, None] == self._band)
        calibration = _BETA1_ERROR**2 * np.outer(self._shot, self._shot)
        calibration += _BETA2_ERROR**2 * np.outer(self._read, self._read)
        calibration += np.outer(noise, noise) * (
            _COLOUR_ERROR**2 * same_kind + _LEVEL_ERROR**2 * same_level
        )
        sampling = 2 * np.maximum(self._residual, noise) ** 2 / self._count
        spread = _RANGE_SPREAD**2 * (self._step[:, None] == self._step)
        spread = spread + _GROUP_SPREAD**2 * np.eye(len(noise))
        gain_errors, excesses = (part.ravel() for part in np.meshgrid(_GAIN_ERRORS, _EXCESSES))
        prior = np.log(np.outer(_EXCESS_ODDS, _GAIN_ERROR_ODDS)).ravel()
        gaps = self._residual - np.outer(1 + excesses, noise) - np.outer(gain_errors, self._square)
        rows = []
        for (loss, loss_odds), misfit in product(zip(_LOSSES, _LOSS_ODDS, strict=True), _MISFITS):
            covariance = calibration + loss**2 * spread * np.outer(detail, detail)
            covariance += np.diag(sampling + (misfit * noise) ** 2)
            root = np.linalg.cholesky(covariance)
            towards = loss**2 * detail * (spread @ weight)
            whitened = linalg.solve_triangular(
                root, np.vstack([gaps - loss * detail, towards]).T, lower=True, check_finite=False
            )
            gap, link = whitened[:, :-1], whitened[:, -1]
            odds = prior - (gap**2).sum(axis=0) / 2 - np.log(np.diag(root)).sum()
            odds += np.log(loss_odds)
            deviation = np.sqrt(max(loss**2 * weight @ spread @ weight - link @ link, 0))
            columns = odds, deviation, loss + link @ gap, gain_errors, excesses
            rows.append(np.column_stack(np.broadcast_arrays(*columns)))
        odds, deviations, losses, gain_errors, excesses = np.vstack(rows).T
        chances = np.cumsum(np.exp(odds - odds.max()))
        # Evenly spaced, not random, so that a small change of the data moves the result little.
        at = np.searchsorted(chances, (np.arange(_DRAWS) + 0.5) / _DRAWS * chances[-1])
        drawn = losses[at] + deviations[at] * rng.standard_normal(_DRAWS)
        return drawn, gain_errors[at], excesses[at]


@compiled
def _cells(
    mean: Array, noisy: Array, flags: Array, weight: Array, beta: Array, clip: Array, row_step: int
) -> Array:
    height, width = mean.shape
    strips, across = -(-height // (CELL * row_step)), -(-width // CELL)
    sums = np.zeros((_N_RESIDUAL + 1, strips * across), np.float32)
    beta1, beta2, quarter = np.float32(beta[0]), np.float32(beta[1]), np.float32(0.25)
    low, high = clip[0] + np.float32(1e-7), clip[1] - np.float32(1e-7)
    below = np.zeros(width + 2 * (_LAG + 1), np.float32)
    for strip in range(strips):
        top = strip * CELL * row_step
        for y in range(max(top, 1), min(top + CELL, height - 1)):
            for x in range(width):
                r = mean[y + 1, x] - noisy[y + 1, x]
                below[x + _LAG + 1] = 0 if flags[y + 1, x] or np.isnan(r) else r
            for x in range(1, width - 1):
                m, cell = mean[y, x], strip * across + x // CELL
                own = mean[y, x - 1] + mean[y, x + 1] + mean[y - 1, x] + mean[y + 1, x]
                seen = noisy[y, x - 1] + noisy[y, x + 1] + noisy[y - 1, x] + noisy[y + 1, x]
                own, seen, r = m - quarter * own, noisy[y, x] - quarter * seen, m - noisy[y, x]
                if flags[y, x] or np.isnan(own + seen):
                    continue
                # In another row and other columns, so that neither row nor column noise counts.
                around = below[x] + below[x + 1] + below[x + 2 * _LAG + 1] + below[x + 2 * _LAG + 2]
                shared = quarter * r * around
                variance = noise_variance(m, beta1, beta2)
                limit = np.float32(_OUTLIER) * (np.sqrt(variance) + beta1)
                sums[COUNT, cell] += 1
                sums[KNOWN, cell] += np.float32(1) / max(weight[y, x], np.float32(1))
                sums[LEVEL, cell] += m
                sums[RESIDUAL, cell] += r
                sums[AT_CLIP, cell] += not low < noisy[y, x] < high
                sums[_SQUARE, cell] += m * m
                if abs(r) > limit:
                    # A lone spike of which the truth has no trace is the noisy frame's own.
                    is_spike = abs(own) < quarter * abs(seen) and abs(r) < 2 * abs(seen)
                    sums[_OUTLYING, cell] += 0 if is_spike else r * r - variance
                    sums[VARIANCE, cell] += limit * limit
                    continue
                sums[VARIANCE, cell] += r * r - shared
                sums[_DETAIL, cell] += own * seen  # the frames' noises do not add to a product
                sums[_ROUGHNESS, cell] += own * own
                sums[_MISSING, cell] -= own * r
                sums[_SHARED, cell] += shared
                room = min(m - clip[0], clip[1] - m)
                if room * abs(room) > _NEAR_CLIP * variance:
                    sums[_N, cell] += 1
                    sums[_N_LEVEL, cell] += m
                    sums[_N_DETAIL, cell] += own * seen
                    sums[_N_RESIDUAL, cell] += r * r - shared
    return sums
