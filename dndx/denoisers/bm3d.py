"""BM3D: Dabov, Foi, Katkovnik and Egiazarian, "Image denoising by sparse 3-D transform-domain
collaborative filtering", IEEE TIP 2007.

The 2-D transforms are separable. That of the columns is done once for each pixel and undone once
for the sum of all estimates, so a group only has its patches' rows to transform. A patch is then 64
consecutive values, and each of its columns one `Lanes`. Only the rows that a search window spans
are kept so, in a ring that fits the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from dndx.denoisers.common.matching import match
from dndx.denoisers.common.patches import bior15, dct, starts
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.compile import compiled
from dndx.kernels.lanes import LANES, load, store
from dndx.kernels.types import Array

_SIZE = LANES
_PATCH = _SIZE * _SIZE
_WINDOW = np.kaiser(_SIZE, 2.0).astype(np.float32)
_ALL_BUT_LAST = np.float32(np.arange(_SIZE) < _SIZE - 1)


class Stage(NamedTuple):
    """The settings of hard thresholding, or of the Wiener filter."""

    basis: Array
    step: int  # between reference patches
    radius: int  # of the search
    group: int  # the most patches in a group
    distance: float  # the greatest mean squared difference of a match
    strength: float  # the threshold, or the noise variance in the Wiener filter


# The paper's settings, with distances on the 8-bit scale. Unless the noise is strong, it has 3000,
# 400 and a variance of 1. Those here were tuned on pictures of Train400 and scikit-image.
_HARD = Stage(bior15(_SIZE), step=3, radius=19, group=16, distance=6000, strength=2.7)
_WIENER = Stage(dct(_SIZE), step=3, radius=19, group=32, distance=1000, strength=0.85)
_STRONG_NOISE = (
    _HARD._replace(group=32, distance=25000),
    _WIENER._replace(distance=3500, strength=1),
)


def denoise(noisy: Standardised) -> Array:
    stages = (_HARD, _WIENER) if noisy.level <= 40 else _STRONG_NOISE
    scaled = (stage._replace(distance=stage.distance / noisy.level**2) for stage in stages)
    return np.asarray(filtered(noisy.plane[None], *scaled)[0])


def filtered(planes: Array, first: Stage, second: Stage) -> Array:
    """Hard thresholding gives a pilot, which then steers matching and a Wiener filter.

    The planes (channel, y, x) have noise of σ = 1, and all take the groups of the first.
    """
    return _stage(planes, _stage(planes, None, first), second)


def _stage(noisy: Array, pilots: Array | None, stage: Stage) -> Array:
    guides, (_, height, width) = noisy if pilots is None else pilots, noisy.shape
    matches = match(guides[0], size=_SIZE, step=stage.step, radius=stage.radius, count=stage.group)
    near = np.count_nonzero(matches.distance <= stage.distance, axis=1)
    lengths = 2 ** np.log2(near).astype(np.int64)
    # From a patch's number to that of its first column in the ring.
    row, ring = matches.patch // (width - _SIZE + 1), 2 * stage.radius + 1
    members = matches.patch + row * (_SIZE - 1) - row // ring * (ring * width)
    tops = starts(height, _SIZE, stage.step)
    groups = tops, members.reshape(len(tops), -1, members.shape[1]), lengths.reshape(len(tops), -1)
    forward = stage.basis.astype(np.float32)
    backward = np.linalg.inv(stage.basis).astype(np.float32) * _WINDOW[:, None]
    settings = pilots is not None, np.float32(stage.strength), stage.radius
    result = np.empty_like(noisy)
    for plane, guide, out in zip(noisy, guides, result, strict=True):
        _filter_plane(plane, guide, *settings, *groups, forward, backward, out)
    return result


@compiled
def _filter_plane(
    plane: Array,
    pilot: Array,
    wiener: bool,
    strength: np.float32,
    radius: int,
    tops: Array,
    members: Array,
    lengths: Array,
    forward: Array,
    backward: Array,
    out: Array,
) -> None:
    """Each row takes the place in the ring of one that no further group reaches."""
    (height, width), ring = plane.shape, 2 * radius + 1
    columns, pilots, sums = np.zeros((3, ring, width, _SIZE), np.float32)
    weights = np.zeros((ring, width), np.float32)
    pending = np.zeros((2, (width + 1) * _SIZE), np.float32)
    forward_columns, backward_columns, done = forward.T.copy(), backward.T.copy(), 0
    for y in range(height + ring):
        place = y % ring
        if y >= ring:
            _finish_row(backward_columns, sums[place], weights[place], pending, out[y - ring])
        if y <= height - _SIZE:
            _transform_columns(forward_columns, plane, y, columns[place])
            if wiener:
                _transform_columns(forward_columns, pilot, y, pilots[place])
        if done < len(tops) and y == tops[done] + radius:
            groups = members[done], lengths[done]
            _filter(columns, pilots, wiener, strength, *groups, forward, backward, sums, weights)
            done += 1


@compiled
def _transform_columns(basis: Array, plane: Array, top: int, spectra: Array) -> None:
    """Into (x, frequency), of the pixels from row `top` downwards. `basis` is transposed."""
    for x in range(plane.shape[1]):
        total = plane[top, x] * load(basis, 0)
        for y in range(1, _SIZE):
            total += plane[top + y, x] * load(basis, y * _SIZE)
        store(spectra, x * _SIZE, total)


@compiled
def _finish_row(basis: Array, sums: Array, weights: Array, pending: Array, out: Array) -> None:
    """Move a row's sums and weights out of the ring and into `pending`, which holds them for each
    column's next pixels. The first of those is then complete. `basis` is transposed."""
    totals, divisors, kept = pending[0], pending[1], load(_ALL_BUT_LAST, 0)
    for x in range(len(out)):
        at = x * _SIZE
        total = kept * load(totals, at + 1)
        for v in range(_SIZE):
            total += sums[x, v] * load(basis, v * _SIZE)
        store(totals, at, total)
        store(divisors, at, kept * load(divisors, at + 1) + weights[x] * load(_WINDOW, 0))
        out[x] = totals[at] / divisors[at]
        store(sums, at, 0)
        weights[x] = 0


@compiled
def _filter(
    columns: Array,
    pilots: Array,
    wiener: bool,
    strength: np.float32,
    members: Array,
    lengths: Array,
    forward: Array,
    backward: Array,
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
        squared_gains = 0 * load(_WINDOW, 0)
        for at in range(0, length * _PATCH, LANES):
            values, power = load(group, at), load(guide, at) * load(guide, at)
            gain = power / (power + strength) if wiener else abs(values) > strength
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
            store(weights, first, load(weights, first) + weight * load(_WINDOW, 0))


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
