"""NCSR: Dong, Zhang, Shi and Li, "Nonlocally centralized sparse representation for image
restoration", IEEE TIP 2013.

Each patch is coded in the principal components of its cluster, and its code is shrunk towards the
mean code of similar patches, not towards zero.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import gaussian_filter

from dndx.denoisers.common.matching import match
from dndx.denoisers.common.patches import aggregate, dct, extract
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.types import Array


class _Preset(NamedTuple):
    up_to_level: float
    size: int
    neighbours: int
    rounds: int
    strength: float


_PRESETS = (
    _Preset(10, size=6, neighbours=13, rounds=2, strength=0.56),
    _Preset(15, size=6, neighbours=13, rounds=3, strength=0.59),
    _Preset(30, size=7, neighbours=13, rounds=3, strength=0.64),
    _Preset(math.inf, size=9, neighbours=18, rounds=4, strength=0.64),
)
_STEP = 2
_RADIUS = 30
_SHRINKAGES_A_ROUND = 3
_FEEDBACK = 0.02
_NOISE_FACTOR = 0.23
_CLUSTERS = 70
_PATCHES_A_CLUSTER = 500  # With fewer, the principal components fit the noise.
_K_MEANS_STEPS = 10
# These two are in units of the noise's variance.
_BANDWIDTH = 0.5
_LEAST_TEXTURE = 0.06
_PATCHES_AT_ONCE = 256


def denoise(noisy: Standardised) -> Array:
    """Each round learns clusters and matches from the last estimate, and shrinks a few times."""
    preset = next(preset for preset in _PRESETS if noisy.level <= preset.up_to_level)
    size = preset.size
    current, variance = noisy.plane, 1.0
    for _ in range(preset.rounds):
        clusters = _clusters(current, size, variance)
        groups, distance = match(
            current, size=size, step=_STEP, radius=_RADIUS, count=preset.neighbours
        )
        # Counted from the best other match, as noise adds the same to all distances but its own.
        weights = np.exp(-(distance - distance[:, 1:2]).clip(min=0) / _BANDWIDTH)
        weights /= weights.sum(axis=1, keepdims=True)
        for _ in range(_SHRINKAGES_A_ROUND):
            patches = extract(current, size)
            shrunk = np.empty((len(groups), size * size), np.float32)
            for members, basis in clusters:
                codes = patches[groups[members].ravel()] @ basis
                codes = codes.reshape(len(members), -1, size**2)
                centred = centralise(codes, weights[members], variance, preset.strength)
                shrunk[members] = centred @ basis.T
            estimate = aggregate(shrunk, noisy.plane.shape, size, _STEP)
            current = estimate + _FEEDBACK * (noisy.plane - estimate)
            variance = _NOISE_FACTOR**2 * abs(1 - float(np.mean((noisy.plane - current) ** 2)))
    return estimate


def centralise(codes: Array, weights: Array, variance: float, strength: float) -> Array:
    """Soft-threshold each group's first code about the group's weighted mean.

    `codes` is (group, match, component). The less a component varies in a group beyond the noise's
    `variance`, the higher its threshold.
    """
    offsets = codes - weights[:, None] @ codes
    scatter = np.einsum("ijk,ijk->ik", offsets, offsets) / codes.shape[1]
    threshold = strength * math.sqrt(2) * variance / np.sqrt((scatter - variance).clip(min=1e-12))
    shrunk: Array = codes[:, 0] - offsets[:, 0].clip(-threshold, threshold)
    return shrunk


def _clusters(plane: Array, size: int, variance: float) -> list[tuple[Array, Array]]:
    """Batches of patches of one cluster, each with the cluster's orthonormal basis as columns."""
    patches = extract(plane, size, _STEP)
    textured = patches.var(axis=1) > variance + _LEAST_TEXTURE
    labels = np.zeros(len(patches), np.int64)  # Smooth patches stay together as cluster 0.
    if count := min(_CLUSTERS, int(textured.sum()) // _PATCHES_A_CLUSTER):
        detail = extract(plane - gaussian_filter(plane, 2.0), size, _STEP)
        labels[textured] = 1 + _k_means(detail[textured], count)
    batches = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        basis = _principal_components(patches[members], size).astype(np.float32)
        pieces = np.array_split(members, math.ceil(len(members) / _PATCHES_AT_ONCE))
        batches += [(piece, basis) for piece in pieces]
    return batches


def _principal_components(patches: Array, size: int) -> Array:
    if len(patches) < 2 * size**2:  # Too few to learn from. The DCT suits pictures in general.
        return np.kron(dct(size), dct(size)).T
    return np.linalg.eigh(np.cov(patches.T)).eigenvectors


def _k_means(points: Array, count: int) -> Array:
    """SciPy's `kmeans2` warns of empty clusters, which repeated patches make usual here."""
    centres = np.random.default_rng(0).choice(points, count, replace=False)
    for _ in range(_K_MEANS_STEPS):
        labels: Array = vq(points, centres, check_finite=False)[0]
        centres = np.stack([points[labels == label].mean(axis=0) for label in np.unique(labels)])
    return labels
