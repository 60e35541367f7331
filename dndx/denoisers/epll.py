"""EPLL: expected patch log likelihood under a Gaussian mixture (Zoran and Weiss, ICCV 2011).

Half-quadratic splitting alternates two steps while their coupling β grows. Each patch gets the
Wiener filter of its most probable component. Each pixel then weighs the patches that cover it
against its noisy value, which counts by the inverse of its own noise variance.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dndx.denoisers.common.patches import aggregate, extract
from dndx.denoisers.common.scaling import Standardised
from dndx.denoisers.common.trained import Model, Models
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

# β × noise variance, and where that round's grid of patches begins.
_ROUNDS = ((1, (0, 0)), (4, (1, 1)), (8, (0, 1)), (16, (1, 0)), (32, (0, 0)), (64, (1, 1)))
_STEP = 2
_PATCHES_AT_ONCE = 128


class Mixture(NamedTuple):
    """Zero-mean Gaussians, each given by its variances along its own axes."""

    log_shares: Array
    variances: Array
    axes: Array

    @classmethod
    def from_model(cls, model: Model, level: float) -> Self:
        """The trained mixture, in units of a noise whose σ is `level` of 255."""
        count, entries = model["lower_triangles"].shape
        size = math.isqrt(2 * entries)
        covariances = np.zeros((count, size, size), np.float32)
        covariances[:, *np.tril_indices(size)] = model["lower_triangles"]
        variances, axes = np.linalg.eigh(covariances)
        return cls(np.log(model["shares"]), np.maximum(variances, 0) / level**2, axes)

    def restore(self, patches: Array, noise: float) -> Array:
        """The most probable clean patches, under white noise of this variance."""
        centred = patches - patches.mean(axis=1, keepdims=True)
        totals = self.variances + noise
        precisions = (self.axes / totals[:, None, :]) @ self.axes.mT
        offsets = 2 * self.log_shares - np.log(totals).sum(axis=1)
        chosen = np.argmax(offsets - quadratic_forms(precisions, centred), axis=1)
        restored = patches.copy()
        for component in np.unique(chosen):
            members = np.flatnonzero(chosen == component)
            restored[members] -= noise * (centred[members] @ precisions[component])
        return restored


def denoise(noisy: Standardised, models: Models) -> Array:
    mixture = Mixture.from_model(models[0], noisy.level)
    side = math.isqrt(mixture.axes.shape[1])
    estimate, variance = noisy.plane, noisy.variance
    for coupling, (top, left) in _ROUNDS:
        margins = ((top, 0), (left, 0))
        shifted = np.pad(estimate, margins, "reflect")
        patches = extract(shifted, side, _STEP)
        # β follows the noise under each patch, in half octaves so that patches can share filters.
        local = extract(np.pad(variance, margins, "reflect"), side, _STEP).mean(axis=1)
        local = np.exp2(np.round(2 * np.log2(local)) / 2)
        for value in np.unique(local):
            patches[local == value] = mixture.restore(patches[local == value], value / coupling)
        betas = np.broadcast_to(coupling / local[:, None], patches.shape)
        pull, weight = (
            aggregate(values, shifted.shape, side, _STEP)[top:, left:]
            for values in (betas * patches, betas)
        )
        estimate = (noisy.plane / variance + pull) / (1 / variance + weight)
    return estimate


def quadratic_forms(matrices: Array, vectors: Array) -> Array:
    """vᵀ M v for each vector and each symmetric matrix, from half of the products vᵢ vⱼ."""
    rows, columns = np.tril_indices(vectors.shape[1])
    factors = (matrices[:, rows, columns] * np.where(rows == columns, 1, 2)).astype(np.float32)
    forms = np.empty((len(vectors), len(matrices)), np.float32)
    for start in range(0, len(vectors), _PATCHES_AT_ONCE):
        some = slice(start, start + _PATCHES_AT_ONCE)
        forms[some] = (factors @ _products(np.ascontiguousarray(vectors[some].T))).T
    return forms


@compiled
def _products(columns: Array) -> Array:
    size, count = columns.shape
    products = np.empty((size * (size + 1) // 2, count), np.float32)
    for i in range(size):
        for j in range(i + 1):
            target, first, second = products[i * (i + 1) // 2 + j], columns[i], columns[j]
            for n in range(count):
                target[n] = first[n] * second[n]
    return products
