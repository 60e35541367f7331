"""Draws from the paper's noise model (Eq. 13) that are the same on any processor.

NumPy's Poisson sampler takes a varying number of values from one stream, so a mean that differs in
its last bit can change every later pixel. Here each pixel has a stream of its own.

References
----------
W. Hörmann, "The transformed rejection method for generating Poisson random variables", Insurance:
Mathematics and Economics 12, 1993.
G. Steele, D. Lea and C. Flood, "Fast splittable pseudorandom number generators", OOPSLA 2014.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.types import Array

TILE = 256
_FEW_PHOTONS = 10  # Hörmann's constants hold from this mean up
_MOST_PHOTONS = 1e12  # beyond this, float64 cannot tell which draws to reject
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)  # of SplitMix64's state


def draw_noisy(clean: Array, beta1: ArrayLike, beta2: ArrayLike, rng: np.random.Generator) -> Array:
    """Float32 values of mean `clean` and variance β1·max(clean, 0) + β2. NaN stays NaN."""
    step = np.asarray(beta1, float)
    photons = np.zeros(clean.shape)
    np.divide(np.fmax(clean, 0), step, out=photons, where=step > 0)
    np.fmin(photons, _MOST_PHOTONS, out=photons)
    noisy = rng.standard_normal(clean.shape)
    noisy *= np.sqrt(beta2, dtype=float)
    noisy += (draw_poisson(photons, rng) - photons) * step
    noisy += clean
    return noisy.astype(np.float32)


def draw_noisy_tiles(
    clean: Array, beta1: Array, beta2: Array, seed: int, origin: tuple[int, ...]
) -> Array:
    """The same for a block that starts at `origin` of a larger (..., y, x) array.

    Each tile of the whole array has its own random stream, so blocks made of whole tiles give the
    same values however they are cut.
    """
    noisy = np.empty(clean.shape, np.float32)
    tiles = (*clean.shape[:-2], *(math.ceil(size / TILE) for size in clean.shape[-2:]))
    for *leading, row, column in np.ndindex(*tiles):
        top, left = row * TILE, column * TILE
        tile = (*leading, slice(top, top + TILE), slice(left, left + TILE))
        place = tuple(a + b for a, b in zip(origin, (*leading, top, left), strict=True))
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))
        noisy[tile] = draw_noisy(clean[tile], beta1[tile], beta2[tile], rng)
    return noisy


def draw_poisson(means: Array, rng: np.random.Generator) -> Array:
    """A count for each float64 mean. None depends on another's mean."""
    states = rng.integers(2**64, size=means.size, dtype=np.uint64)
    return _poisson(means.ravel(), states).reshape(means.shape)


@compiled
def _poisson(means: Array, states: Array) -> Array:
    counts = np.empty(len(means))
    for i in range(len(means)):
        if means[i] < _FEW_PHOTONS:
            counts[i] = _by_inversion(means[i], _uniform(states[i]))
        else:
            counts[i] = _by_rejection(means[i], states[i])
    return counts


@subroutine
def _by_inversion(mean: float, uniform: float) -> float:
    count, chance = 0.0, math.exp(-mean)
    while uniform > chance > 0:
        uniform -= chance
        count += 1
        chance *= mean / count
    return count


@subroutine
def _by_rejection(mean: float, state: np.uint64) -> float:
    """Hörmann's algorithm PTRS, with his names and constants."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = _uniform(state) - 0.5, _uniform(state + _INCREMENT)
        state += _INCREMENT + _INCREMENT
        us = 0.5 - abs(u)
        k: float = np.floor((2 * a / us + b) * u + mean + 0.43)
        if us >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k < 0 or (us < 0.013 and v > us):
            continue
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / us**2 + b)
        if math.log(v * hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
            return k


@subroutine
def _uniform(state: np.uint64) -> float:
    """SplitMix64's output for a state, strictly between 0 and 1."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52
