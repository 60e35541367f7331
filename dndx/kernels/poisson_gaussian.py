"""Draws of Poisson-Gaussian noise (Eq. 13)."""

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.types import Array

TILE = 256
_MOST_PHOTONS = 1e12  # NumPy's Poisson sampler has a limit; the law is Gaussian long before it


def draw_noisy(clean: Array, beta1: ArrayLike, beta2: ArrayLike, rng: np.random.Generator) -> Array:
    """Float32 values of mean `clean` and variance β1·max(clean, 0) + β2. NaN stays NaN."""
    light = np.fmax(clean, np.float32(0))
    step = np.maximum(beta1, 1 / _MOST_PHOTONS)
    photons = np.fmin(light / step, _MOST_PHOTONS)
    noisy: Array = rng.standard_normal(clean.shape, np.float32)
    noisy *= np.sqrt(beta2, dtype=np.float32)
    noisy += (rng.poisson(photons) - photons) * step
    noisy += clean
    return noisy


def draw_noisy_tiles(
    clean: Array, beta1: Array, beta2: Array, seed: int, origin: tuple[int, ...]
) -> Array:
    """The same for a block that starts at `origin` of a larger (..., y, x) array.

    Each tile of the whole array has its own random stream, so blocks made of whole tiles give the
    same values however they are cut.
    """
    noisy = np.empty(clean.shape, np.float32)
    tiles = (*clean.shape[:-2], *(-(-size // TILE) for size in clean.shape[-2:]))
    for *leading, row, column in np.ndindex(*tiles):
        top, left = row * TILE, column * TILE
        tile = (*leading, slice(top, top + TILE), slice(left, left + TILE))
        place = tuple(a + b for a, b in zip(origin, (*leading, top, left), strict=True))
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))
        noisy[tile] = draw_noisy(clean[tile], beta1[tile], beta2[tile], rng)
    return noisy
