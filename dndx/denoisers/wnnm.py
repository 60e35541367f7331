"""WNNM: Gu, Zhang, Zuo and Feng, "Weighted nuclear norm minimization with application to image
denoising", CVPR 2014.

Similar patches, stacked as a matrix, have low rank. Each singular value of the stack is shrunk by
an amount that falls as the value grows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dndx.denoisers.common.eigen import leading_eigenvectors
from dndx.denoisers.common.matching import match
from dndx.denoisers.common.patches import add_at, extract, spread, take_at
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.types import Array


class _Preset(NamedTuple):
    up_to_level: float
    size: int
    step: int
    neighbours: int
    iterations: int
    noise_factor: float


_PRESETS = (
    _Preset(10, size=6, step=4, neighbours=50, iterations=4, noise_factor=0.60),
    _Preset(20, size=6, step=4, neighbours=60, iterations=8, noise_factor=0.54),
    _Preset(40, size=7, step=4, neighbours=70, iterations=8, noise_factor=0.58),
    _Preset(math.inf, size=8, step=5, neighbours=100, iterations=10, noise_factor=0.58),
)
_RADIUS = 30
_FEEDBACK = 0.1
_REWEIGHTINGS = 3
_GROUPS_AT_ONCE = 32  # which stay in the cache


def denoise(noisy: Standardised) -> Array:
    """Shrink groups repeatedly, each time giving back a little of what was removed."""
    preset = next(preset for preset in _PRESETS if noisy.level <= preset.up_to_level)
    size, step = preset.size, preset.step
    estimate = noisy.plane
    for iteration in range(preset.iterations):
        current = estimate + _FEEDBACK * (noisy.plane - estimate)
        if iteration % 2 == 0:  # A cleaner picture needs fewer neighbours.
            count = preset.neighbours - 5 * iteration
            groups = match(current, size=size, step=step, radius=_RADIUS, count=count).patch
        removed = extract((noisy.plane - current) ** 2, size, step).mean(axis=1)
        variance = np.abs(1 - removed) * (preset.noise_factor**2 if iteration else 1.0)
        estimate = _low_rank_estimate(current, groups, variance, size)
    return estimate


def shrink(groups: Array, variance: Array) -> Array:
    """The low-rank estimate of each (patch, pixel) matrix, given the variance of its noise."""
    count, pixels = groups.shape[1:]
    mean = np.full((1, count), 1 / count, groups.dtype) @ groups
    centred = groups - mean
    # The Gram matrix is quicker to decompose than the stack, but needs twice the digits.
    precise = centred.astype(np.float64)
    gram = precise.mT @ precise if count >= pixels else precise @ precise.mT
    squares, vectors = leading_eigenvectors(gram, _largest_lost(count) * variance, groups.dtype)
    kept = vectors * _gains(squares, count, variance[:, None]).astype(groups.dtype)[..., None]
    estimate: Array = (
        centred @ vectors.mT @ kept if count >= pixels else kept.mT @ (vectors @ centred)
    )
    estimate += mean
    return estimate


def _gains(squares: Array, count: int, variance: Array | float) -> Array:
    """The factor on each singular value, from its square."""
    singular = np.sqrt(squares.clip(min=1e-12))
    strength = 2 * math.sqrt(2 * count) * variance
    clean = np.sqrt((squares - count * variance).clip(min=0))
    for _ in range(_REWEIGHTINGS):
        clean = (singular - strength / (clean + 1e-12)).clip(min=0)
    return np.asarray(clean / singular)


@functools.cache
def _largest_lost(count: int) -> float:
    """In units of the variance, a square up to which the gain is 0. Most lie below it."""
    squares = count * np.geomspace(1, 100, 1000)
    return float(squares[_gains(squares, count, 1.0) == 0].max())


def _low_rank_estimate(plane: Array, groups: Array, variance: Array, size: int) -> Array:
    total = np.zeros_like(plane)
    for start in range(0, len(groups), _GROUPS_AT_ONCE):
        batch = slice(start, start + _GROUPS_AT_ONCE)
        estimates = shrink(take_at(plane, groups[batch], size), variance[batch])
        add_at(total, estimates, groups[batch], size)
    uses = np.bincount(groups.ravel(), minlength=math.prod(n - size + 1 for n in plane.shape))
    total /= spread(uses, plane.shape, np.ones(size * size, np.float32))
    return total
