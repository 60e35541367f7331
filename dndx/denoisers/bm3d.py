"""BM3D: Dabov, Foi, Katkovnik and Egiazarian, "Image denoising by sparse 3-D transform-domain
collaborative filtering", IEEE TIP 2007.

The 2-D transforms are linear, so they are taken out of the loop over groups: each patch is
transformed once, its filtered spectra are summed over all groups that hold it, and the sum is
transformed back once. Both are then single matrix products.
"""

from collections.abc import Mapping

import numpy as np

from dndx.denoisers.common.patches import bior15, dct, extract, match, overlap_add, spread
from dndx.denoisers.common.scaling import standardise
from dndx.kernels.compile import Array, compiled

_SIZE = 8
_STEP = 3
_RADIUS = 19
_THRESHOLD = 2.7
_WINDOW = np.outer(np.kaiser(_SIZE, 2.0), np.kaiser(_SIZE, 2.0)).astype(np.float32).ravel()
_GROUPS_AT_ONCE = 6000
# Patches in the first stage's groups, and each stage's greatest distance on the 8-bit scale.
_USUAL = (16, 3000.0, 400.0)
_STRONG_NOISE = (32, 25000.0, 3500.0)


def denoise(noisy: Array, nlf: Mapping[str, float]) -> Array:
    """Hard thresholding gives a pilot, which then steers matching and a Wiener filter."""
    scaled = standardise(noisy, nlf["sigma"])
    count, first_limit, second_limit = _USUAL if scaled.level <= 40 else _STRONG_NOISE
    unit = scaled.level**2
    pilot = _stage(scaled.plane, None, bior15(_SIZE), count, first_limit / unit)
    return scaled.restore(_stage(scaled.plane, pilot, dct(_SIZE), 32, second_limit / unit))


def _stage(noisy: Array, pilot: Array | None, basis: Array, count: int, limit: float) -> Array:
    """Filter groups of up to `count` patches that differ by no more than `limit`."""
    guide = noisy if pilot is None else pilot
    matches = match(guide, size=_SIZE, step=_STEP, radius=_RADIUS, count=count)
    lengths = 2 ** np.log2((matches.distance <= limit).sum(axis=1)).astype(np.int64)
    forward = np.kron(basis, basis).T
    backward = np.linalg.inv(forward).astype(np.float32) * _WINDOW
    forward = forward.astype(np.float32)
    total, weight = np.zeros_like(noisy), np.zeros_like(noisy)
    across = noisy.shape[1] - _SIZE + 1
    scratch = np.empty((2, count, _SIZE**2), np.float32)
    for start in range(0, len(lengths), _GROUPS_AT_ONCE):  # Spectra are 64 times the band's size.
        batch = slice(start, start + _GROUPS_AT_ONCE)
        groups = matches.patch[batch]
        top = int(groups.min()) // across
        band = slice(top, int(groups.max()) // across + _SIZE)
        spectra = extract(noisy[band], _SIZE) @ forward
        pilots = spectra if pilot is None else extract(pilot[band], _SIZE) @ forward
        sums, weights = np.zeros_like(spectra), np.zeros(len(spectra), np.float32)
        members = groups - top * across
        _filter(spectra, pilots, pilot is not None, members, lengths[batch], sums, weights, scratch)
        total[band] += overlap_add(sums @ backward, noisy[band].shape, _SIZE)
        weight[band] += spread(weights, noisy[band].shape, _WINDOW)
    total /= weight
    return total


@compiled
def _filter(
    spectra: Array,
    pilots: Array,
    wiener: bool,
    members: Array,
    lengths: Array,
    sums: Array,
    weights: Array,
    scratch: Array,
) -> None:
    """Shrink each group's 3-D spectrum, and add its patches, weighted, to `sums`."""
    group, guide = scratch[0], scratch[1]
    one = np.float32(1)
    forward = np.bool_(True)  # A literal would have `_haar` compiled once for each value.
    for g in range(len(members)):
        length = lengths[g]
        for i in range(length):
            member = members[g, i]
            for k in range(spectra.shape[1]):
                group[i, k] = spectra[member, k]
                guide[i, k] = pilots[member, k]
        _haar(group, length, forward)
        if wiener:
            _haar(guide, length, forward)
        # The group's mean is never shrunk, or the result would depend on where zero lies.
        mean, group[0, 0], guide[0, 0] = group[0, 0], 0, 0
        noise_left = one
        for i in range(length):
            for k in range(spectra.shape[1]):
                if wiener:
                    power = guide[i, k] * guide[i, k]
                    gain = power / (power + one)
                else:
                    gain = np.float32(abs(group[i, k]) > np.float32(_THRESHOLD))
                group[i, k] *= gain
                noise_left += gain * gain
        group[0, 0] = mean
        _haar(group, length, not forward)
        weight = one / noise_left
        for i in range(length):
            member = members[g, i]
            weights[member] += weight
            for k in range(spectra.shape[1]):
                sums[member, k] += weight * group[i, k]


@compiled
def _haar(group: Array, length: int, forward: bool | np.bool_) -> None:
    """The orthonormal Haar transform of the first rows, or its inverse, in place."""
    root_half = np.float32(0.5**0.5)
    gap = 1 if forward else length // 2
    while 0 < gap < length:
        for i in range(0, length, 2 * gap):
            for k in range(group.shape[1]):
                first, second = group[i, k], group[i + gap, k]
                group[i, k] = (first + second) * root_half
                group[i + gap, k] = (first - second) * root_half
        gap = gap * 2 if forward else gap // 2
