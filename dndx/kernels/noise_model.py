"""The paper's noise model: its variance (Eq. 2b), clipped mean (Eq. 3) and VST."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, ndtr, xlogy

from dndx.kernels.compile import compiled, inlined
from dndx.kernels.types import Array

_ENTRIES = 16384
# Beyond this many standard deviations from a clip level, A is the identity in float32.
_REACH = 5.5
_VARIANCE_FLOOR = 1e-14

_SKEW_ENTRIES = 512
_TERMS = 32
_MOST_EVENTS = 10  # the terms cover a Poisson law up to this mean


@inlined
def noise_variance(y: Any, beta1: Any, beta2: Any) -> Any:
    """σ²(y) = β1·y + β2 (Eq. 2b), for numbers and arrays, in Python or in compiled code.

    Below black there are no photons, so only β2 is left. The result has the precision of `y`
    and β, which a literal 0 in `max` would raise to float64 under Numba.
    """
    return beta1 * (y * (y > 0)) + beta2


def normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def clipped_mean(y: ArrayLike, beta: ArrayLike, clip: ArrayLike) -> Array:
    """A(y) in closed form, for variance beta[0] * y + beta[1] and clip levels (low, high)."""
    y, (beta1, beta2), (low, high) = np.asarray(y, float), np.asarray(beta), np.asarray(clip)
    s = np.sqrt(np.maximum(noise_variance(y, beta1, beta2), _VARIANCE_FLOOR))
    return np.asarray(y + _lost(y - low, s) - _lost(high - y, s))


def _lost(distance: Array, deviation: Array) -> Array:
    """What a clip level at this distance takes from the mean of a Gaussian."""
    z = distance / deviation
    return np.asarray(deviation * (normal_density(z) - z * ndtr(-z)))


def poisson_clipped_mean(y: ArrayLike, beta: ArrayLike, clip: ArrayLike) -> Array:
    """A(y) for photons that come whole, where Eq. 3 takes their number as Gaussian.

    No pixel has fewer than none, so only read noise is ever clipped at black. A Gaussian of a few
    photons would reach far below it, and undoing that A would turn the shadows black.
    """
    levels, difference = _poisson_less_gaussian(*map(float, np.hstack([beta, clip])))
    return np.asarray(clipped_mean(y, beta, clip) + np.interp(np.asarray(y), levels, difference))


@lru_cache(maxsize=256)  # every block of a frame asks
def _poisson_less_gaussian(
    beta1: float, beta2: float, low: float, high: float
) -> tuple[Array, Array]:
    """Intensities, closest at both ends of the range, and by how much the two A differ there."""
    if not beta1 > 0 < high:
        return np.zeros(1), np.zeros(1)
    beta = np.array([beta1, max(beta2, _VARIANCE_FLOOR)])
    inside = high * np.sin(np.linspace(0, np.pi / 2, _SKEW_ENTRIES)) ** 2
    beyond = high + np.sqrt(noise_variance(high, *beta)) * np.linspace(0, 2 * _REACH, 32)[1:]
    y = np.concatenate([inside, beyond])
    chance, centre, deviation = _photon_terms(y, beta)
    centre += y[:, None]
    gained = np.sum(chance * (_lost(centre - low, deviation) - _lost(high - centre, deviation)), 1)
    return y, y + gained - clipped_mean(y, beta, (low, high))


class Debias:
    """A and its inverse for one channel, by tables, which cost a hundredth of the closed form."""

    def __init__(self, beta: Array, clip: Array, *, gaussian: bool = False) -> None:
        mean_of = clipped_mean if gaussian else poisson_clipped_mean
        # An open end is one that no intensity comes near.
        low, high = max(float(clip[0]), -4.0), min(float(clip[1]), 4.0)
        spread = _REACH * np.sqrt(noise_variance(np.array([low, high]), *beta)) + 1e-4
        y = np.linspace(max(low, -0.5) - spread[0], high + spread[1], _ENTRIES)
        mean = np.maximum.accumulate(mean_of(y, beta, (low, high)))
        unchanged = y[np.abs(mean - y) < 2e-8]
        identity = [unchanged[0], unchanged[-1]] if unchanged.size else [np.inf, -np.inf]
        if unchanged.size and unchanged[0] == y[0]:
            identity[0] = -np.inf
        ends = np.clip(mean_of([low, high], beta, (low, high)), mean[0], mean[-1])
        back = np.interp(np.linspace(ends[0], ends[1], _ENTRIES), mean, y).clip(low, high)
        self.ceiling = float(ends[1]) - 1e-5  # the mean of an intensity at the upper clip level
        self._forward = mean.astype(np.float32), np.array([y[0], y[-1], *identity], np.float32)
        self._inverse = back.astype(np.float32), np.array([*ends, *identity], np.float32)

    def forward(self, values: Array) -> None:
        """Replace contiguous float32 intensities by their clipped means."""
        _look_up(values.reshape(-1), *self._forward)

    def inverse(self, values: Array) -> None:
        """The way back. Results stay between the clip levels, beyond which A is nearly flat."""
        _look_up(values.reshape(-1), *self._inverse)


@compiled
def _look_up(values: Array, table: Array, limits: Array) -> None:
    first, same_from, same_to = limits[0], limits[2], limits[3]
    last = np.float32(len(table) - 1.001)
    scale = np.float32((len(table) - 1) / (limits[1] - first))
    for start in range(0, len(values), 64):
        run = values[start : start + 64]
        affected = 0
        for i in range(len(run)):
            affected += (run[i] < same_from) | (run[i] > same_to)
        if affected:
            for i in range(len(run)):
                if run[i] < same_from or run[i] > same_to:
                    position = min(max((run[i] - first) * scale, np.float32(0)), last)
                    k = np.uint32(position)
                    run[i] = table[k] + (position - np.float32(k)) * (table[k + 1] - table[k])


def _photon_terms(latent: Array, beta: Array) -> tuple[Array, Array, Array]:
    """The noise at each intensity as a sum of Gaussians, one for each whole number of events:
    their chances, their centres relative to `latent`, and their deviation."""
    photons = np.maximum(latent, 0)[:, None] / beta[0]
    # Many photons are stood in for by a few lumps and a Gaussian, of the same variance and skew.
    lump = np.cbrt(np.maximum(photons / _MOST_EVENTS, 1))
    rate, count = photons / lump**3, np.arange(_TERMS)
    chance = np.exp(xlogy(count, rate) - rate - gammaln(count + 1))
    deviation = np.sqrt(beta[1] + beta[0] ** 2 * photons * (1 - 1 / lump))
    return chance, beta[0] * lump * (count - rate), deviation


def clipped_moments(
    latent: Array, beta: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Mean, variance and the share of unclipped values, for each of the `latent` intensities."""
    chance, centre, deviation = _photon_terms(latent, beta)
    a, b = (
        np.clip(((end - latent)[:, None] - centre) / deviation, -9e3, 9e3) for end in (low, high)
    )
    below, above = ndtr(a), ndtr(-b)
    inside = 1 - below - above
    at_a, at_b = normal_density(a), normal_density(b)
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + inside + a * at_a - b * at_b
    shift = np.sum(chance * (centre + deviation * first), axis=1)
    square = centre**2 + 2 * centre * deviation * first + deviation**2 * second
    return (
        latent + shift,
        np.sum(chance * square, axis=1) - shift**2,
        np.sum(chance * inside, axis=1),
    )


def anscombe(intensity: ArrayLike, beta1: ArrayLike, beta2: ArrayLike) -> Array:
    """The generalised Anscombe transform, which gives Poisson-Gaussian noise a deviation of 1.

    Both directions work in float64: with little shot noise they subtract large, near-equal numbers.
    """
    gain, offset = _photons(beta1, beta2)
    return np.asarray(
        2 * np.sqrt(np.maximum(np.asarray(intensity, float) / gain + 3 / 8 + offset, 0))
    )


def inverse_anscombe(mean: ArrayLike, beta1: ArrayLike, beta2: ArrayLike) -> Array:
    """The intensity whose transform has this mean (Mäkitalo and Foi's closed form, 2013)."""
    gain, offset = _photons(beta1, beta2)
    root = np.sqrt(1.5)
    d = np.maximum(np.asarray(mean, float), root)  # below, the series turns round and diverges
    series = (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
    return np.asarray(gain * (d * d / 4 + series - 1 / 8 - offset))


def _photons(beta1: ArrayLike, beta2: ArrayLike) -> tuple[Array, Array]:
    """The intensity of one photon, and the read noise's variance in photons.

    Purely Gaussian noise is given a trace of shot noise, which makes the transform linear.
    """
    variance = np.maximum(np.asarray(beta2, float), 0)
    gain = np.maximum(np.asarray(beta1, float), np.maximum(variance / 100, 1e-12))
    return gain, variance / gain**2
