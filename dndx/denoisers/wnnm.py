"""WNNM: Gu, Zhang, Zuo and Feng, "Weighted nuclear norm minimization with application to image
denoising", CVPR 2014.

Similar patches, stacked as a matrix, have low rank. Each singular value of the stack is shrunk by
an amount that falls as the value grows.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dndx.denoisers.common.patches import add_at, extract, match, spread
from dndx.denoisers.common.scaling import standardise
from dndx.kernels.compile import Array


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
_GROUPS_AT_ONCE = 64


def denoise(noisy: Array, nlf: Mapping[str, float]) -> Array:
    """Shrink groups repeatedly, each time giving back a little of what was removed."""
    scaled = standardise(noisy, nlf["sigma"])
    preset = next(preset for preset in _PRESETS if scaled.level <= preset.up_to_level)
    size, step = preset.size, preset.step
    estimate = scaled.plane
    for iteration in range(preset.iterations):
        current = estimate + _FEEDBACK * (scaled.plane - estimate)
        if iteration % 2 == 0:  # A cleaner picture needs fewer neighbours.
            count = preset.neighbours - 5 * iteration
            groups = match(current, size=size, step=step, radius=_RADIUS, count=count).patch
        removed = extract((scaled.plane - current) ** 2, size, step).mean(axis=1)
        variance = np.abs(1 - removed) * (preset.noise_factor**2 if iteration else 1.0)
        estimate = _low_rank_estimate(current, groups, variance, size)
    return scaled.restore(estimate)


def shrink(groups: Array, variance: Array) -> Array:
    """The low-rank estimate of each (patch, pixel) matrix, given the variance of its noise."""
    count, pixels = groups.shape[1:]
    mean = groups.mean(axis=1, keepdims=True)
    tall = groups - mean if count >= pixels else (groups - mean).mT
    # The Gram matrix is quicker to decompose than the stack, but needs twice the digits.
    precise = tall.astype(np.float64)
    squares, vectors = np.linalg.eigh(precise.mT @ precise)
    singular = np.sqrt(squares.clip(min=1e-12))
    strength = 2 * math.sqrt(2 * count) * variance[:, None]
    clean = np.sqrt((squares - count * variance[:, None]).clip(min=0))
    for _ in range(_REWEIGHTINGS):
        clean = (singular - strength / (clean + 1e-12)).clip(min=0)
    vectors, gain = vectors.astype(groups.dtype), (clean / singular).astype(groups.dtype)
    shrunk = tall @ ((vectors * gain[:, None]) @ vectors.mT)
    estimate: Array = mean + (shrunk if count >= pixels else shrunk.mT)
    return estimate


def _low_rank_estimate(plane: Array, groups: Array, variance: Array, size: int) -> Array:
    patches = extract(plane, size)
    total = np.zeros_like(plane)
    for start in range(0, len(groups), _GROUPS_AT_ONCE):
        batch = slice(start, start + _GROUPS_AT_ONCE)
        add_at(total, shrink(patches[groups[batch]], variance[batch]), groups[batch], size)
    uses = np.bincount(groups.ravel(), minlength=len(patches))
    total /= spread(uses, plane.shape, np.ones(size * size, np.float32))
    return total
