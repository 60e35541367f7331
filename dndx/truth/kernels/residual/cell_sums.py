"""The residual summed over small cells: enough to find motion and lighting in a whole frame."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.flags import CLIPPED, MOVED
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

# Rows of each channel's sums, with weights w = 1/σ², level m and residual r. z is the level of the
# pixels around. It follows m but has none of its noise, so a line that takes z as its instrument
# does not lose slope to a noisy reference.
W, WR, WZM, WZR, WZ, WM = range(6)
SATURATED = 6  # and 1 where the cell's middle is
_ROW_SUMS = 4  # the first of these are also kept for each row
# Rows of the grey sums, over the relative residual averaged over each period of the colour filter.
# What resampling makes of detail too fine for the mosaic cancels in that mean; what moved does not.
# The first ten are the weighted products of (1, slope down, slope across, r), as `triu_indices`.
COUNT, DETAIL, TOLERANCE = 10, 11, 12

_W, _M, _R, _Z = range(4)
_KNOWN, _DOWN, _ACROSS, _RESIDUAL, _BUSY, _WEIGHT = range(6)
_GREY_PRODUCTS = np.array(
    [(_WEIGHT, i, j) for i in range(4) for j in range(i, 4)]
    + [(_KNOWN, _KNOWN, _KNOWN), (_KNOWN, _KNOWN, _BUSY), (_WEIGHT, _KNOWN, _BUSY)]
)
_MOST_VALUES = 700_000  # of one sum in a frame
_LARGEST_CELL = 64  # plane pixels: blocks are multiples of it
# Shares of the local contrast that a still scene's residual may reach, in grey and in one plane.
_GREY_TOLERANCE, _PLANE_TOLERANCE = 0.04, 0.025
_STANDS_OUT = 5.0  # standard deviations
_FEW_PHOTONS = 5  # at the `floor`


def cell_size(shape: tuple[int, ...]) -> int:
    """Plane pixels a side: as small as statistics allow and memory affords."""
    size = 8 if shape[0] == 1 else 4
    while np.prod(shape) / size**2 > _MOST_VALUES and size < _LARGEST_CELL:
        size *= 2
    return size


def segment_size(cell: int) -> int:
    """Plane pixels of a row that are summed together."""
    return min(8 * cell, _LARGEST_CELL)


class CellSums(NamedTuple):
    channels: Array  # (sum, channel, y, x)
    grey: Array  # (sum, y, x)
    rows: Array  # (sum, channel, row, segment)


class CellMask:
    """True on whole cells. Some of them may be `spilled` on by saturated ones."""

    def __init__(self, cells: Array, size: int, spilled: Array | None = None) -> None:
        self.cells, self.size, self.spilled = cells, size, spilled

    def blame_saturation(self, flags: Array, box: Box) -> None:
        """Flag as clipped, in place, what only seems to have moved."""
        if self.spilled is not None and self.spilled.any():
            spilled = CellMask(self.spilled, self.size).read(box)
            flags |= (spilled & (flags & MOVED > 0)) * np.uint8(CLIPPED)

    def read(self, box: Box) -> Array:
        rows, columns = (
            (np.arange(box[i], box[i + 2]) // self.size).clip(0, self.cells.shape[i] - 1)
            for i in (0, 1)
        )
        first = rows.min(initial=len(self.cells))
        across = self.cells[first : rows.max(initial=0) + 1].take(columns, axis=1)
        return np.asarray(across[rows - first])


def cell_sums(
    means: Array,
    noisy: Array,
    flags: Array,
    noise: Array,
    size: int,
    floor: float,
    is_noisy: bool,
    staircase: Array | float = 0.0,
) -> CellSums:
    """Flagged pixels are left out. The grey residual is relative to the level plus `floor`.

    `noise` is β of the residual. If `means` has much of it (`is_noisy`), weights follow z: those
    that followed a pixel's own noise would favour the dark ones. That costs a part of one photon,
    so they do the same where photons are few. No variance is less than that of one photon, or
    each photon in the shadows would be an outlier.

    The `staircase` of coarse counts is a variance for each channel that a cell's pixels share.
    """
    beta1, beta2 = noise.T
    noise = np.stack([beta1, np.maximum(beta2, beta1**2)], axis=1)
    is_noisy = is_noisy or bool(floor < _FEW_PHOTONS * beta1.mean())
    (channels, height, width), segment = means.shape, segment_size(size)
    segments = -(-width // segment)
    cells = -(-height // size), segments * segment // size
    sums = np.zeros((channels, SATURATED + 1, *cells), np.float32)
    grey_sums = np.zeros((len(_GREY_PRODUCTS), *cells), np.float32)
    row_sums = np.zeros((channels, _ROW_SUMS, height, segments), np.float32)
    settings = noise.astype(np.float32), np.float32(floor), is_noisy, size
    _sum_rows(means, noisy, flags, *settings, sums, grey_sums, row_sums)
    grey_sums[TOLERANCE] *= _GREY_TOLERANCE**2
    if np.any(staircase):
        sums /= 1 + sums[:, W, None] * np.reshape(staircase, (-1, 1, 1, 1))
    middles = np.s_[:, size // 2 :: size, size // 2 :: size]
    saturated = (flags[middles] & CLIPPED > 0) & (means[middles] > floor)
    sums[:, SATURATED, : saturated.shape[1], : saturated.shape[2]] = saturated
    within = np.s_[..., : -(-width // size)]
    return CellSums(sums.swapaxes(0, 1)[within], grey_sums[within], row_sums.swapaxes(0, 1))


@compiled
def _sum_rows(
    means: Array,
    noisy: Array,
    flags: Array,
    noise: Array,
    floor: np.float32,
    is_noisy: bool,
    size: int,
    sums: Array,
    grey_sums: Array,
    row_sums: Array,
) -> None:
    """One row at a time, whose terms stay in the cache. Columns are added at a cell's end."""
    (channels, height, _), width = means.shape, sums.shape[3] * size
    terms, grey = np.zeros((4, width), np.float32), np.empty((6, width), np.float32)
    columns = np.zeros((channels, WM + 1, width), np.float32)
    grey_columns = np.zeros((len(grey_sums), width), np.float32)
    for y in range(height):
        grey.fill(0)
        for c in range(channels):
            _level_around(means[c], y, terms[_Z])
            level = terms[_Z] if is_noisy else means[c, y]
            _weigh(means[c], level, noisy[c], flags[c, y], y, noise[c], terms)
            _add_to_grey(means[c], level, y, floor, terms, grey)
            _add_channel(terms, y, columns[c], row_sums[c])
        _average(grey)
        for n, (i, j, k) in enumerate(_GREY_PRODUCTS):
            for x in range(width):
                grey_columns[n, x] += grey[i, x] * grey[j, x] * grey[k, x]
        if (y + 1) % size == 0 or y == height - 1:
            for c in range(channels):
                _end_cells(columns[c], y // size, sums[c])
            _end_cells(grey_columns, y // size, grey_sums)


@subroutine
def _level_around(mean: Array, y: int, out: Array) -> None:
    """For a row, the mean of eight pixels two steps away, where resampling has not spread the
    centre's noise. At the border and beside NaN it is the pixel itself, or 0."""
    height, width = mean.shape
    up, row = mean[y - 2 if y > 1 else min(y + 2, height - 1)], mean[y]
    down = mean[y + 2 if y + 2 < height else max(y - 2, 0)]
    for x in range(width):
        out[x] = row[x] if not np.isnan(row[x]) else np.float32(0)
    for x in range(width - 4):
        total = up[x] + up[x + 2] + up[x + 4] + row[x] + row[x + 4]
        total += down[x] + down[x + 2] + down[x + 4]
        own = out[x + 2]
        out[x + 2] = total * np.float32(0.125) if not np.isnan(total) else own


# Each loop below stores to few rows, and loads before it chooses, or it would not be vectorised.
@subroutine
def _weigh(
    mean: Array, level: Array, noisy: Array, flags: Array, y: int, beta: Array, terms: Array
) -> None:
    """Fill in a row's weight, level and residual, which are 0 where it is left out."""
    zero, one, limit = np.float32(0), np.float32(1), np.float32(_STANDS_OUT**2)
    beta1, beta2, up, down = beta[0], beta[1], max(y - 1, 0), min(y + 1, len(mean) - 1)
    above, row, below, seen = mean[up], mean[y], mean[down], noisy[y]
    seen_above, seen_below, weights, around = noisy[up], noisy[down], terms[_W], terms[_Z]
    for x in range(len(row) - 2):
        r, a, b = row[x + 1] - seen[x + 1], row[x] - seen[x], row[x + 2] - seen[x + 2]
        c, d = above[x + 1] - seen_above[x + 1], below[x + 1] - seen_below[x + 1]
        variance = noise_variance(level[x + 1], beta1, beta2)
        # A lone outlier is a hot pixel, which must not condemn its cell. NaN fails this too.
        usual = r * r < limit * variance + np.float32(4) * (a * a + b * b + c * c + d * d)
        a, b = row[x] - row[x + 2], above[x + 1] - below[x + 1]
        # Kernels ring beside a lamp, where z is far from m and so has most leverage on a line.
        c = np.float32(2) * (around[x + 1] - row[x + 1])
        weight = one / (variance + np.float32(_PLANE_TOLERANCE**2) * (a * a + b * b + c * c))
        weights[x + 1] = weight if usual & (flags[x + 1] == 0) else zero
    for x in range(len(row)):
        m, r, known = row[x], row[x] - seen[x], weights[x] > 0
        terms[_M, x], terms[_R, x] = m if known else zero, r if known else zero


@subroutine
def _add_to_grey(
    mean: Array, level: Array, y: int, floor: np.float32, terms: Array, grey: Array
) -> None:
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    above, row, below = mean[max(y - 1, 0)], mean[y], mean[min(y + 1, len(mean) - 1)]
    for x in range(len(row)):
        w, scale = terms[_W, x], one / (abs(level[x]) + floor)
        residual, variance = terms[_R, x] * scale, scale * scale / w
        grey[_KNOWN, x] += one if w > 0 else zero
        grey[_RESIDUAL, x] += residual if w > 0 else zero
        grey[_WEIGHT, x] += variance if w > 0 else zero
    for x in range(len(row) - 2):
        m, known, scale = row[x + 1], terms[_W, x + 1] > 0, one / (abs(level[x + 1]) + floor)
        a, b = (row[x] - m) * scale, (row[x + 2] - m) * scale
        c, d = (above[x + 1] - m) * scale, (below[x + 1] - m) * scale
        grey[_DOWN, x + 1] += half * (d - c) if known else zero
        grey[_ACROSS, x + 1] += half * (b - a) if known else zero
        grey[_BUSY, x + 1] += a * a + b * b + c * c + d * d if known else zero


@subroutine
def _add_channel(terms: Array, y: int, columns: Array, row_sums: Array) -> None:
    w, m, r, z = terms[_W], terms[_M], terms[_R], terms[_Z]
    for x in range(len(w)):
        columns[W, x] += w[x]
        columns[WR, x] += w[x] * r[x]
        columns[WM, x] += w[x] * m[x]
    for x in range(len(w)):
        columns[WZ, x] += w[x] * z[x]
        columns[WZM, x] += w[x] * z[x] * m[x]
        columns[WZR, x] += w[x] * z[x] * r[x]
    segment = len(w) // row_sums.shape[2]
    for j in range(row_sums.shape[2]):
        a = b = c = d = np.float32(0)
        for x in range(np.uint64(j * segment), np.uint64((j + 1) * segment)):
            a, b = a + w[x], b + w[x] * r[x]
            c, d = c + w[x] * z[x] * m[x], d + w[x] * z[x] * r[x]
        row_sums[W, y, j], row_sums[WR, y, j] = a, b
        row_sums[WZM, y, j], row_sums[WZR, y, j] = c, d


@subroutine
def _average(grey: Array) -> None:
    """From sums over the channels to means, with their weight in place of the variance."""
    one = np.float32(1)
    for n in range(_DOWN, _WEIGHT + 1):
        for x in range(grey.shape[1]):
            grey[n, x] /= max(grey[_KNOWN, x], one)
    for x in range(grey.shape[1]):
        count = grey[_KNOWN, x]
        variance = grey[_WEIGHT, x] / max(count, one) + np.float32(1e-20)
        variance += np.float32(_GREY_TOLERANCE**2) * grey[_BUSY, x]
        grey[_KNOWN, x], grey[_WEIGHT, x] = min(count, one), min(count, one) / variance


@subroutine
def _end_cells(columns: Array, row: int, out: Array) -> None:
    size = columns.shape[1] // out.shape[2]
    for n in range(len(columns)):
        for j in range(out.shape[2]):
            total = np.float32(0)
            for x in range(np.uint64(j * size), np.uint64((j + 1) * size)):
                total += columns[n, x]
            out[n, row, j] = total
    columns.fill(0)
