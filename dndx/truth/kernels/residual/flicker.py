"""The bands that flickering light leaves under a rolling shutter: a gain that is periodic in rows.

A few sinusoids are fitted to the gain of each row. Row noise stays out of them, since it is not
periodic, and since it adds to the signal where flicker multiplies it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box, grid_weights
from dndx.kernels.types import Array

_MOST_SINUSOIDS = 12  # enough for the harmonics of a rectified sine or a square wave
_TREND_DEGREE = 2  # fitted beside the sinusoids, or a change of light would bend them
_WINDOW_ROWS = 128  # at least, over which the local strength of the bands is fitted
_LEAST_GAIN = np.float32(0.05)  # references are divided by it
_DEEPEST = 0.5


@dataclass(frozen=True)
class FlickerSettings:
    """Periods are in sensor rows, and amplitudes are shares of the gain."""

    # Derived:
    shortest_period: float = 7  # shorter ones are the mosaic's own, up to X-Trans's 6
    significant: float = 30.0  # times the periodogram's median; noise exceeds it once in 2³⁰
    # Tuned on tests/truth/test_light.py, so that a moved object or a drift is no band:
    few_cycles: float = 3  # fewer in a frame are believed only
    longest_of_few: float = 320  # up to this period
    main_share: float = 0.5  # of what varies above the noise, which the first sinusoid must explain
    least_strength: float = 0.3  # real bands show at least so strongly
    width_share: float = 0.7  # on so much of the frame's width
    # Set by hand, on no recorded data:
    longest_period: float = 1200  # longer ones pass for a change of illumination
    faintest_first: float = 0.003  # the least amplitude of the first sinusoid
    faintest: float = 0.0007  # and of further ones
    strength_spread: float = 0.3  # of the bands' local strength, as lamps mix with daylight
    outlier: float = 0.05  # beyond the bands' own depth: something else changed there


DEFAULT = FlickerSettings()


@dataclass(frozen=True)
class Flicker:
    """gain = 1 + strength · profile."""

    cfa: ColourFilter
    profile: Array  # by sensor row
    strength: Array  # (channel, y, x), about 1, on a grid
    spacing: int  # of that grid, in plane pixels

    def gain(self, box: Box, channel: int, shift_y: Array | float = 0.0) -> Array:
        """For a plane over `box`, whose sites lie `shift_y` sensor rows further down."""
        rows = np.arange(box.top, box.bottom) * self.cfa.period[0] + self.cfa.sites[channel][0]
        profile = np.interp(rows[:, None] + shift_y, np.arange(len(self.profile)), self.profile)
        down, across = grid_weights(box, self.spacing, self.strength.shape[1:])
        strength = down @ self.strength[channel] @ across.T
        return np.asarray(np.maximum(1 + strength * profile.astype(np.float32), _LEAST_GAIN))

    def cell_means(self, size: int, cells: tuple[int, ...]) -> Array:
        """The mean gain of each cell of `size` plane pixels, over all channels."""
        rows = size * self.cfa.period[0]
        profile = np.pad(self.profile, (0, -len(self.profile) % rows), "edge")
        down, across = grid_weights(Box.whole(cells), self.spacing // size, self.strength.shape[1:])
        strength = down @ self.strength.mean(axis=0) @ across.T
        return np.asarray(
            np.maximum(1 + strength * profile.reshape(-1, rows).mean(1)[:, None], _LEAST_GAIN)
        )


def fit_flicker(
    sums: Array, cfa: ColourFilter, segment: int, *, settings: FlickerSettings = DEFAULT
) -> Flicker | None:
    """None if the light is steady.

    `sums` are (4, channel, row, segment): over `segment` pixels of a row, the sums of w, w·r, w·z·m
    and w·z·r, as `cell_sums` names them.
    """
    weight, residual, information, evidence = sums.astype(float)
    is_known = information > 0
    gain = np.where(is_known, -evidence / np.where(is_known, information, 1), np.nan)
    if not is_known.any():
        return None
    information = information.clip(0)
    gain -= _weighted_mean(gain, information)[:, None]
    # The median across the frame ignores whatever moved. The mean is quicker to rule bands out.
    _, period = _sinusoids(*_by_row(gain, information, cfa, _weighted_mean), 1, settings)
    if not period:
        return None
    # A bright object must not outweigh the rest of its rows.
    even = np.minimum(information, np.median(information, axis=2, keepdims=True) + 1e-9)
    row_gain, row_weight = _by_row(gain, even, cfa, _weighted_median)
    _, period = _sinusoids(row_gain, row_weight, 1, settings)
    rows = np.arange(gain.shape[1]) * cfa.period[0] + np.array(cfa.sites)[:, :1]
    if not period or not _is_banded(row_gain, row_weight, period, gain, even, rows, settings):
        return None
    profile, period = _sinusoids(row_gain, row_weight, _MOST_SINUSOIDS, settings)
    wave = profile[rows][:, :, None]
    is_kept = np.abs(gain - wave) < settings.outlier + np.abs(profile).max()
    multiplying = _explained(wave, information * is_kept, evidence * is_kept)
    if multiplying < _explained(wave, weight * is_kept, residual * is_kept):
        return None
    window = max(2 * period, _WINDOW_ROWS) / cfa.period[0]
    prior = settings.strength_spread**-2
    strength = _strength(wave, information * is_kept, -evidence * is_kept, segment, window, prior)
    return Flicker(cfa, profile, strength, segment)


def _by_row(
    gain: Array, weight: Array, cfa: ColourFilter, average: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """The `average` gain of each sensor row, over its channels and segments, and its weight."""
    row_gain, row_weight = np.zeros((2, gain.shape[1] * cfa.period[0]))
    for first in range(cfa.period[0]):
        mine = np.array(cfa.sites)[:, 0] == first
        values, weights = np.hstack(list(gain[mine])), np.hstack(list(weight[mine]))
        row_gain[first :: cfa.period[0]] = average(values, weights)
        row_weight[first :: cfa.period[0]] = weights.sum(axis=1)
    return row_gain, np.minimum(row_weight, np.median(row_weight[row_weight > 0]))


def _sinusoids(
    gain: Array, weight: Array, most: int, settings: FlickerSettings
) -> tuple[Array, float]:
    """Matching pursuit: the trend plus the sinusoids found, and the first one's period or 0."""
    rows, root = np.arange(len(gain)), np.sqrt(weight / weight.mean())
    trend = np.polynomial.legendre.legvander(2 * rows / len(rows) - 1, _TREND_DEGREE)
    length = fft.next_fast_len(8 * len(rows), real=True)
    longest = max(len(rows) / settings.few_cycles, min(0.8 * len(rows), settings.longest_of_few))
    grid, lowest = fft.rfftfreq(length), 1 / min(longest, settings.longest_period)
    allowed = np.flatnonzero((grid >= lowest) & (grid <= 1 / settings.shortest_period))

    def fitted(frequencies: Array) -> tuple[Array, Array]:
        """The weighted residual, and the fit."""
        phases = 2 * np.pi * np.outer(rows, frequencies)
        design = np.hstack([trend, np.cos(phases), np.sin(phases)])
        factors = np.linalg.lstsq(design * root[:, None], gain * root, rcond=1e-3)[0]
        return (gain - design @ factors) * root, design @ factors

    found = np.empty(0)
    while len(found) < most and len(allowed):
        power = np.abs(fft.rfft(fitted(found)[0] * root, length)[allowed]) ** 2
        amplitude = 2 * np.sqrt(power.max()) / len(rows)
        is_faint = amplitude < (settings.faintest if len(found) else settings.faintest_first)
        if is_faint or power.max() < settings.significant * np.median(power):
            break
        found = optimize.least_squares(
            lambda frequencies: fitted(frequencies)[0] / amplitude,  # noqa: B023
            np.append(found, grid[allowed[power.argmax()]]),
            bounds=(0.99 * lowest, 1.01 / settings.shortest_period),
            x_scale=1 / len(rows),
            max_nfev=10,
        ).x
    return fitted(found)[1], 1 / found[0] if len(found) else 0.0


def _is_banded(
    row_gain: Array,
    row_weight: Array,
    period: float,
    gain: Array,
    weight: Array,
    rows: Array,
    settings: FlickerSettings,
) -> bool:
    """Whether a sinusoid dominates the rows, right across the frame. Any other change can be
    written as sinusoids too, but takes many, or lies to one side."""
    count, root = len(row_gain), np.sqrt(row_weight)
    phase = 2 * np.pi * np.arange(count) / period
    # A polynomial needs about three degrees a cycle, so this one takes only slower changes.
    degree = int(np.clip(count / period, _TREND_DEGREE, 20))
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)

    def detrended(values: Array) -> Array:
        factors = np.linalg.lstsq(trend * root[:, None], values * root[:, None])[0]
        return np.asarray(values - trend @ factors)

    columns = detrended(np.stack([row_gain, np.cos(phase), np.sin(phase)], axis=1))
    varying, waves = columns[:, 0] * root, columns[:, 1:]
    wave = waves @ np.linalg.lstsq(waves * root[:, None], varying)[0]
    noise = np.sum(np.diff(varying - wave * root) ** 2) / 2
    if np.sum((wave * root) ** 2) < settings.main_share * (np.sum(varying**2) - noise):
        return False
    wave, cut = wave[rows][:, :, None], np.nan_to_num(gain).clip(-_DEEPEST, _DEEPEST)
    information = np.sum(wave**2 * weight, axis=(0, 1))
    strength = np.sum(wave * weight * cut, axis=(0, 1)) / (information + 1e-30)
    is_shown = strength[information > 0] > settings.least_strength
    return bool(is_shown.mean() >= settings.width_share)


def _explained(wave: Array, weight: Array, evidence: Array) -> float:
    """How much of the squared residual one factor of `wave` in each channel takes away."""
    mean = (wave * weight).sum(1, keepdims=True) / np.maximum(weight.sum(1, keepdims=True), 1e-30)
    information = ((wave - mean) ** 2 * weight).sum(axis=(1, 2)) + 1e-30
    return float(np.sum(((wave - mean) * evidence).sum(axis=(1, 2)) ** 2 / information))


def _strength(
    wave: Array, weight: Array, evidence: Array, segment: int, window: float, prior: float
) -> Array:
    """The slope of the gain against `wave` around each node, drawn towards the channel's own."""
    terms = np.stack([weight, wave * weight, wave**2 * weight, evidence, wave * evidence])
    nodes = np.add.reduceat(terms, np.arange(0, terms.shape[2], segment), axis=2)
    size = (1, 1, int(window / segment) | 1, 3)
    w, s, ss, g, sg = ndimage.uniform_filter(nodes, size, mode="constant") * np.prod(size)
    mean = s / np.maximum(w, 1e-9)
    information, slope = np.maximum(ss - mean * s, 0), sg - mean * g
    usual = (slope.sum(axis=(1, 2)) + prior) / (information.sum(axis=(1, 2)) + prior)
    return np.asarray((slope + prior * usual[:, None, None]) / (information + prior), np.float32)


def _weighted_mean(values: Array, weights: Array) -> Array:
    """Along the second axis, of gains that are cut to a plausible depth; 0 without any weight."""
    cut = np.nan_to_num(values).clip(-_DEEPEST, _DEEPEST)
    return np.asarray((cut * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-30))


def _weighted_median(values: Array, weights: Array) -> Array:
    """Along the second axis; 0 without any weight."""
    values, weights = np.nan_to_num(values), weights + 1e-30
    return np.asarray(np.quantile(values, 0.5, 1, weights=weights, method="inverted_cdf"))
