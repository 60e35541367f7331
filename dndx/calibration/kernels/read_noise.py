"""Read noise beyond the Gaussian: stripes along rows and columns, and heavy tails.

Stripes are offsets that all pixels of a line share, new in each frame. Their variance is the
covariance of different patches along a line, to which the pixels' own noise adds nothing. The scene
and flickering light make stripes too. Those grow with the intensity and have most of their energy
at low frequencies, whereas an offset adds to the signal and is white.

Tails are the shape λ of Tukey's lambda distribution, as in Wei, Fu, Yang and Huang, "A
Physics-based Noise Formation Model for Extreme Low-light Raw Denoising" (CVPR 2020).
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import boxcox, ndtr

from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate
from dndx.calibration.kernels.patches import (
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
    rough_variance,
)
from dndx.calibration.kernels.variance_curve import regression_slope
from dndx.kernels.types import Array

ROWS, COLUMNS = range(2)
_COARSER_TEXTURE = 3  # the energy of texture in a stripe, for each unit in the middle band
_FEWEST_LINES = 8
_FLICKER_LEFT = 0.1  # a patch's mean is only roughly the intensity of each of its lines

GAUSSIAN = 0.14  # the λ that is nearest to it; lower ones have heavier tails
HEAVIEST = -0.3  # beyond this a few pixels hold most of the variance
# Standard deviations of a pixel beyond which it is a defect or a cosmic ray, and not read noise.
_REACH = 16
_DETAIL_PIXELS = 4


@dataclass(frozen=True)
class StripeSettings:
    """The first four are in standard errors."""

    # Set by hand, on no recorded data:
    significant: float = 2  # from which stripes, or the flicker in them, need explaining
    coloured: float = 2.5  # by which low and high frequencies differ if the scene got in
    local: float = 1.5  # by which near patches share more than far ones if an edge got in
    outlying: float = 8  # at which a line of patches has half its weight, as it holds an edge
    faint_scene: float = 0.01  # of the noise; one frame cannot tell such stripes from the scene's


DEFAULT = StripeSettings()


def stripe_variance(
    patches: PatchSpectra,
    flat: PatchWeights,
    direction: int,
    *,
    of_reference: bool = False,
    is_still: bool = False,
    settings: StripeSettings = DEFAULT,
) -> Estimate:
    """The variance of the offsets in noisy - gain·reference, or in a lone frame.

    `of_reference` gives the reference's own: what it shares with that difference. Where the scene
    `is_still`, none of it is left there.
    """
    lines = _Lines(patches, direction, settings)
    # A monochrome sensor's amplifiers alternate, which is the highest frequency.
    stripes = patches.stripes[:, direction, : None if len(flat.usable) > 1 else -1].astype(float)
    mixture = np.array([-flat.gain, 1])[-len(stripes) :]
    first = second = _weighted(stripes, mixture, patches, flat, lines)
    if of_reference:
        second = _weighted(stripes, np.array([-flat.gain, 0]), patches, flat, lines)
    found, is_white = _covariance(first, second, lines)
    scale = patches.side * (flat.gain**2 if of_reference else 1)
    if is_white and abs(found.value) < settings.significant * found.error and not of_reference:
        return Estimate(found.value / scale, found.error / scale)  # nothing to explain
    halves = lines.half(first, 0), lines.half(second, 1)
    # Allowing for flicker costs precision, so it is done only where that changes the result.
    blinded = lines.blind_to_level(first), lines.blind_to_level(second)
    blind, _ = _covariance(*blinded, lines)
    is_flicker = found.value > blind.value + settings.significant * blind.error
    if blind.is_known and (not is_white or is_flicker):
        flicker = max(found.value + found.error - blind.value, 0)
        found = Estimate(blind.value, float(np.hypot(blind.error, _FLICKER_LEFT * flicker)))
        halves = lines.blind_to_level(halves[0]), lines.blind_to_level(halves[1])
    # An edge is shared by patches near each other, and an offset by those far apart as well.
    far, _ = _covariance(*halves, lines)
    if (local := found.value - far.value - settings.local * far.error) > 0:
        found = Estimate(far.value, float(np.hypot(far.error, local)))
    if len(stripes) == 2:
        left = 0.0 if is_still else _misaligned(stripes, first, flat, lines)
    else:
        left = settings.faint_scene * patches.side * float(first.variance[flat.usable].min())
    # A variance below 0 proves that the scene got in.
    error = np.linalg.norm([found.error, left, min(found.value, 0)])
    return Estimate(found.value / scale, float(error / scale))


@dataclass(frozen=True)
class _Stripes:
    values: Array  # (frequency, channel, patch)
    variance: Array  # (channel, patch): of a value, from noise and local texture
    weight: Array


class _Lines:
    """The patches, grouped by their channel and by the rows or columns that they share."""

    def __init__(self, patches: PatchSpectra, direction: int, settings: StripeSettings) -> None:
        self.settings, level, along = settings, patches.mean[-1], patches.corner[1 - direction]
        line = np.unique(patches.corner[direction], return_inverse=True)[1]
        self.index = line * len(level) + np.arange(len(level))[:, None]
        self._level, self._half = level.astype(float), along > np.median(along)

    def sum(self, values: Array) -> Array:
        """(..., channel, patch) to (..., line)."""
        if values.ndim > 2:
            return np.array([self.sum(each) for each in values])
        return np.bincount(self.index.ravel(), values.ravel())

    def mean(self, values: Array, weight: Array) -> Array:
        return np.asarray(self.sum(values * weight) / np.maximum(self.sum(weight), 1e-30))

    def deviations(self, values: Array, weight: Array) -> Array:
        """What is left of `values` after each line's offset and its flicker."""
        rest = values - self._flicker(values, weight)
        return np.asarray(rest - self.mean(rest, weight)[:, self.index])

    def blind_to_level(self, stripes: _Stripes) -> _Stripes:
        """Without what is proportional to the intensity, and with weights that are blind to it."""
        level, weight = self._level, stripes.weight
        slope = self.sum(weight * level) / np.maximum(self.sum(weight * level**2), 1e-30)
        blind = weight * (1 - slope[self.index] * level)
        # Fitting the flicker puts noise into every value of a line. The deviations are scaled so
        # that their squares stand for just that noise, or faint stripes would come out too low.
        centred = level - self.mean(level, weight)[self.index]
        parts = [w / (self.sum(w)[self.index] + 1e-30) for w in (weight, weight * centred**2)]
        leverage = parts[0] + parts[1]
        kept = self.mean(1 - leverage, blind**2 * stripes.variance)
        different = 1 - self.sum(blind**2) / np.maximum(self.sum(blind) ** 2, 1e-30)
        scale = np.sqrt(np.maximum(different, 0) / np.maximum(kept, 0.1))[self.index]
        rest = stripes.values - self._flicker(stripes.values, weight)
        offset = self.mean(rest, weight)[:, self.index]
        return _Stripes(offset + scale * (rest - offset), stripes.variance, blind)

    def _flicker(self, values: Array, weight: Array) -> Array:
        level = self._level - self.mean(self._level, weight)[self.index]
        slope = self.mean(values * level, weight) / np.maximum(self.mean(level**2, weight), 1e-30)
        return np.asarray(slope[:, self.index] * self._level)

    def half(self, stripes: _Stripes, which: int) -> _Stripes:
        return replace(stripes, weight=stripes.weight * (self._half == which))


def _weighted(
    stripes: Array, mixture: Array, patches: PatchSpectra, flat: PatchWeights, lines: _Lines
) -> _Stripes:
    """Of a weighted sum of the frames. Texture is judged by what the offsets do not touch."""
    values = np.tensordot(mixture, stripes, 1)
    fine, middle = (patches.mixed_energy(mixture, band) for band in (FINE, MIDDLE))
    noise = rough_variance(flat.sets, fine, flat.usable, patches.side).astype(float).clip(1e-24)
    variance = _with_texture(noise, middle, band_size(patches.side, MIDDLE))
    weight = flat.usable / variance
    for _ in range(2):
        scatter = np.mean(lines.deviations(values, weight) ** 2, axis=0)
        textured = _with_texture(variance, scatter, len(values))
        weight = flat.usable / textured
    return _Stripes(values, textured, weight)


def _with_texture(variance: Array, squares: Array, freedom: int) -> Array:
    """The `variance`, raised as far as a mean of `squares` exceeds what chance gives."""
    excess = np.maximum(squares / variance - 1 - 3 * (2 / freedom) ** 0.5, 0)
    return np.asarray(variance * (1 + _COARSER_TEXTURE * excess))


def _covariance(a: _Stripes, b: _Stripes, lines: _Lines) -> tuple[Estimate, bool]:
    """Over pairs of different patches of a line; and whether it is the same at all frequencies."""
    found, noise = _products(a, b, lines)
    settings = lines.settings
    whole = _robust_mean(found, noise, settings)
    low, high = (_robust_mean(half, noise, settings) for half in np.array_split(found, 2))
    fall = abs(low.value - high.value) - settings.coloured * np.hypot(low.error, high.error)
    if not fall > 0:
        return whole, True
    # What is not white is mostly the scene's, and some of that is in the lower figure too.
    least = min(low, high)
    return Estimate(least.value, float(np.hypot(least.error, fall / 8))), False


def _products(a: _Stripes, b: _Stripes, lines: _Lines) -> tuple[Array, Array]:
    """Their mean in each line, (frequency, line), and the noise of the two factors, (2, line)."""
    both = a.weight * b.weight
    total = lines.sum(a.weight) * lines.sum(b.weight)
    pairs = total - lines.sum(both)
    used = pairs > 0.3 * np.abs(total)  # else one patch has nearly all the weight
    products = lines.sum(a.weight * a.values) * lines.sum(b.weight * b.values)
    found = (products - lines.sum(both * a.values * b.values))[:, used] / pairs[used]
    noise = [
        lines.sum(each.weight**2 * each.variance)[used] / lines.sum(each.weight)[used] ** 2
        for each in (a, b)
    ]
    return found, noise * np.sqrt(total[used] / pairs[used])


def _robust_mean(found: Array, noise: Array, settings: StripeSettings) -> Estimate:
    if found.shape[1] < _FEWEST_LINES:
        return UNKNOWN
    each, mean = found.mean(axis=0), max(float(np.median(found.mean(axis=0))), 0)
    for _ in range(5):
        shared = max(mean, 0)
        deviation = np.sqrt(2 * np.prod(shared + noise, axis=0) / len(found))
        miss = (each - mean) / deviation
        weight = deviation**-2 / (1 + (miss / settings.outlying) ** 4)
        mean = float(np.average(each, weights=weight))
    scatter = max(np.average(miss**2, weights=weight), 0.5)
    # The channels of a sensor's row share its offset, so only half of the lines are independent.
    dependence = 1 + np.average(shared**2 * 2 / len(found) / deviation**2, weights=weight)
    return Estimate(mean, float(np.sqrt(scatter * dependence / weight.sum())))


def _misaligned(stripes: Array, difference: _Stripes, flat: PatchWeights, lines: _Lines) -> float:
    """How much of the scene's own stripes may be left in the difference of the frames.

    They cancel no better than the detail that differs from patch to patch.
    """
    reference, noisy = flat.gain * stripes[0], stripes[1]
    a, b = (replace(difference, values=values) for values in (reference, noisy))
    shared = _robust_mean(*_products(a, b, lines), lines.settings)
    first, second = (lines.deviations(values, difference.weight) for values in (reference, noisy))
    left, texture = np.mean([(first - second) ** 2, first * second], axis=1)
    return float(np.fmax(shared.value, 0) * 2 * regression_slope(left, texture, flat, 1))


def kurtosis(detail: Array, other: Array) -> Estimate:
    """The excess kurtosis of a frame's noise, from its `diagonal_detail` and another frame's.

    What the two share, texture or a fixed pattern, cancels in the cumulant of their difference
    with the first. The error is that of Gaussian noise.
    """
    own, difference = detail.astype(float), (detail - other).astype(float)
    inside = own**2 < _REACH**2 / _DETAIL_PIXELS * np.mean(own * difference) if own.size else []
    own, difference = own[inside], difference[inside]
    if own.size < 100 or (variance := np.mean(own * difference)) <= 0:
        return UNKNOWN
    squares = own * own
    cumulant = np.mean(squares * own * difference) - 3 * variance * squares.mean()
    error = 6 * squares.mean() ** 3 * (np.mean(difference**2) + 3 * variance) / own.size
    return Estimate(*(float(_DETAIL_PIXELS * v / variance**2) for v in (cumulant, error**0.5)))


def tukey_lambda(excess_kurtosis: float) -> float:
    """The shape that has this kurtosis.

    >>> abs(round(tukey_lambda(1.2), 2))  # the logistic distribution
    0.0
    """
    shapes = np.linspace(GAUSSIAN + 0.01, HEAVIEST, 46).tolist()
    return float(np.interp(excess_kurtosis, [_moments(shape)[1] for shape in shapes], shapes))


def with_tails(normal: Array, shape: Array) -> Array:
    """Standard normal draws, turned into draws of variance 1 from the distribution of `shape`."""
    shapes, which = np.unique(shape, return_inverse=True)
    deviation = np.array([_moments(float(each))[0] for each in shapes])[which].reshape(shape.shape)
    values = np.clip(_quantiles(normal, shape) / deviation, -_REACH, _REACH)
    return np.asarray(np.where(np.isclose(shape, GAUSSIAN), normal, values), np.float32)


def _quantiles(normal: Array, shape: Array | float) -> Array:
    return np.asarray(boxcox(ndtr(normal), shape) - boxcox(ndtr(-normal), shape))


@cache
def _moments(shape: float) -> tuple[float, float]:
    """The standard deviation and the excess kurtosis, within the reach that is measured."""
    normal = np.linspace(0, 7, 1400, endpoint=False) + 0.0025
    squares, density = _quantiles(normal, shape) ** 2, np.exp(-(normal**2) / 2)
    density *= squares < _REACH**2 * np.average(squares, weights=density)
    variance = np.average(squares, weights=density)
    return float(variance**0.5), float(np.average(squares**2, weights=density) / variance**2 - 3)
