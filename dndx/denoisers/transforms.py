"""One-dimensional transforms as matrices whose rows have unit length, so that noise keeps its σ."""

import numpy as np

from dndx.kernels.types import Array

_BIOR15_LOW_PASS = (3, -3, -22, 22, 128, 128, 22, -22, -3, 3)


def dct(size: int) -> Array:
    """The orthonormal DCT-II."""
    return unit_rows(np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size))


def bior15(size: int) -> Array:
    """The full periodic decomposition by the biorthogonal spline wavelet 1.5, coarse to fine."""
    coarse = np.eye(size)
    details: list[Array] = []
    while len(coarse) > 1:
        details.insert(0, coarse[::2] - coarse[1::2])
        shifted = [np.roll(coarse, 4 - tap, axis=0)[::2] for tap in range(len(_BIOR15_LOW_PASS))]
        coarse = np.tensordot(_BIOR15_LOW_PASS, shifted, axes=1)
    return unit_rows(np.vstack([coarse, *details]))


def unit_rows(matrix: Array) -> Array:
    scaled: Array = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    return scaled
