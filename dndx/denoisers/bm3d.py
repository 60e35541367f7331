"""BM3D: Dabov, Foi, Katkovnik and Egiazarian, "Image denoising by sparse 3-D transform-domain
collaborative filtering", IEEE TIP 2007.

The 2-D transforms are separable. That of the columns is done once for the whole plane and undone
once for the sum of all estimates, so a group only has its patches' rows to transform. A patch is
then 64 consecutive values, and each of its columns one `Lanes`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.denoisers.common.matching import match
from dndx.denoisers.common.patches import bior15, dct
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.compile import compiled
from dndx.kernels.lanes import LANES, load, store
from dndx.kernels.types import Array

# The paper's settings.
_SIZE = LANES
_PATCH = _SIZE * _SIZE
_STEP = 3
_RADIUS = 19
_THRESHOLD = 2.7
_WINDOW = np.kaiser(_SIZE, 2.0).astype(np.float32)
# Patches in the first stage's groups, and each stage's greatest distance on the 8-bit scale.
_USUAL = (16, 3000.0, 400.0)
_STRONG_NOISE = (32, 25000.0, 3500.0)


def denoise(noisy: Standardised) -> Array:
    """Hard thresholding gives a pilot, which then steers matching and a Wiener filter."""
    count, first_limit, second_limit = _USUAL if noisy.level <= 40 else _STRONG_NOISE
    unit = noisy.level**2
    pilot = _stage(noisy.plane, None, bior15(_SIZE), count, first_limit / unit)
    return _stage(noisy.plane, pilot, dct(_SIZE), 32, second_limit / unit)


def _stage(noisy: Array, pilot: Array | None, basis: Array, count: int, limit: float) -> Array:
    """Filter groups of up to `count` patches that differ by no more than `limit`."""
    guide = noisy if pilot is None else pilot
    matches = match(guide, size=_SIZE, step=_STEP, radius=_RADIUS, count=count)
    lengths = 2 ** np.log2((matches.distance <= limit).sum(axis=1)).astype(np.int64)
    forward = basis.astype(np.float32)
    backward = np.linalg.inv(basis).astype(np.float32) * _WINDOW[:, None]
    columns = _column_spectra(noisy, forward)
    pilots = columns if pilot is None else _column_spectra(pilot, forward)
    sums, weights = np.zeros_like(columns), np.zeros(columns.shape[:2], np.float32)
    # From a patch's number to that of its first column.
    members = matches.patch + matches.patch // (noisy.shape[1] - _SIZE + 1) * (_SIZE - 1)
    transforms = forward, backward, _WINDOW
    _filter(columns, pilots, pilot is not None, members, lengths, *transforms, sums, weights)
    pixels = (backward @ sums.reshape(-1, _SIZE).T).reshape(_SIZE, *weights.shape)
    total, weight = np.zeros_like(noisy), np.zeros_like(noisy)
    for y in range(_SIZE):
        total[y : y + len(weights)] += pixels[y]
        weight[y : y + len(weights)] += _WINDOW[y] * weights
    total /= weight
    return total


def _column_spectra(plane: Array, basis: Array) -> Array:
    """(y, x, frequency): the transform of the pixels from each one downwards."""
    pixels = np.moveaxis(sliding_window_view(plane, _SIZE, axis=0), 2, 0)
    spectra: Array = np.ascontiguousarray(pixels).reshape(_SIZE, -1).T @ basis.T
    return spectra.reshape(*pixels.shape[1:], _SIZE)


@compiled
def _filter(
    columns: Array,
    pilots: Array,
    wiener: bool,
    members: Array,
    lengths: Array,
    forward: Array,
    backward: Array,
    window: Array,
    sums: Array,
    weights: Array,
) -> None:
    """Shrink each group's 3-D spectrum, and add its patches, weighted, to `sums`."""
    group = np.empty(members.shape[1] * _PATCH, np.float32)
    guide, patch = np.empty_like(group), np.empty(_PATCH, np.float32)
    there = np.bool_(True)  # A literal would have `_haar` compiled once for each value.
    for g in range(len(members)):
        length = lengths[g]
        for i in range(length):
            _transform_rows(forward, columns, members[g, i] * _SIZE, group, i * _PATCH)
            if wiener:
                _transform_rows(forward, pilots, members[g, i] * _SIZE, guide, i * _PATCH)
        _haar(group, length, there)
        if wiener:
            _haar(guide, length, there)
        # The group's mean is never shrunk, or the result would depend on where zero lies.
        mean, group[0], guide[0] = group[0], 0, 0
        squared_gains = 0 * load(window, 0)
        for at in range(0, length * _PATCH, LANES):
            values, power = load(group, at), load(guide, at) * load(guide, at)
            gain = power / (power + 1) if wiener else abs(values) > _THRESHOLD
            store(group, at, gain * values)
            squared_gains += gain * gain
        group[0] = mean
        _haar(group, length, not there)
        store(patch, 0, squared_gains)
        weight = 1 / (1 + patch[:LANES].sum())
        for i in range(length):
            first = members[g, i]
            _transform_rows(backward, group, i * _PATCH, patch, np.intp(0))
            for x in range(_SIZE):
                at = (first + x) * _SIZE
                store(sums, at, load(sums, at) + weight * load(patch, x * _SIZE))
            store(weights, first, load(weights, first) + weight * load(window, 0))


@compiled
def _transform_rows(
    basis: Array, source: Array, start: int, target: Array, at: int | np.intp
) -> None:
    """From the patch at `start` of `source` to that `at` in `target`."""
    for v in range(_SIZE):
        total = basis[v, 0] * load(source, start)
        for x in range(1, _SIZE):
            total += basis[v, x] * load(source, start + x * _SIZE)
        store(target, at + v * _SIZE, total)


@compiled
def _haar(group: Array, length: int, forward: bool | np.bool_) -> None:
    """The orthonormal Haar transform across the first patches, or its inverse, in place."""
    gap = 1 if forward else length // 2
    while 0 < gap < length:
        for i in range(0, length, 2 * gap):
            for x in range(_SIZE):
                one, other = i * _PATCH + x * _SIZE, (i + gap) * _PATCH + x * _SIZE
                first, second = load(group, one), load(group, other)
                store(group, one, (first + second) * 0.5**0.5)
                store(group, other, (first - second) * 0.5**0.5)
        gap = gap * 2 if forward else gap // 2
