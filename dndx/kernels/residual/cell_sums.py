"""The residual summed over small cells: enough to find movers and lighting in a whole frame."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.compile import Array, compiled
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance

# Rows of each channel's sums, with weights w = 1/σ², level m and residual r. z is the level of the
# pixels around. It follows m but has none of its noise, so a line that takes z as its instrument
# does not lose slope to a noisy reference.
W, WR, WZM, WZR, WZ, WM = range(6)
_ROW_SUMS = 4  # the first of these are also kept for each row
# Rows of the grey sums, over the relative residual averaged over each period of the colour filter.
# What resampling makes of detail too fine for the mosaic cancels in that mean; what moved does not.
# The first ten are the weighted products of (1, slope down, slope across, r), as `triu_indices`.
COUNT, DETAIL, TOLERANCE = 10, 11, 12

_W, _M, _R, _Z, _ONE = range(5)
_CHANNEL_PRODUCTS = np.array(
    [(_W, a, b) for a, b in ((_ONE, _ONE), (_R, _ONE), (_Z, _M), (_Z, _R), (_Z, _ONE), (_M, _ONE))]
)
_KNOWN, _DOWN, _ACROSS, _RESIDUAL, _BUSY, _WEIGHT = range(6)
_GREY_PRODUCTS = np.array(
    [(_WEIGHT, i, j) for i in range(4) for j in range(i, 4)]
    + [(_KNOWN, _KNOWN, _KNOWN), (_KNOWN, _KNOWN, _BUSY), (_WEIGHT, _KNOWN, _BUSY)]
)
_STRIP = 16  # rows at a time, which stay in the cache
_MOST_VALUES = 700_000  # of one sum in a frame
_LARGEST_CELL = 64  # plane pixels: blocks are multiples of it
# Shares of the local contrast that a still scene's residual may reach, in grey and in one plane.
_EDGE_TOLERANCE, _PLANE_TOLERANCE = 0.04, 0.025
_STANDS_OUT = 5.0  # standard deviations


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
    """True on whole cells."""

    def __init__(self, cells: Array, size: int) -> None:
        self.cells, self.size = cells, size

    def read(self, box: Box) -> Array:
        rows, columns = (
            (np.arange(box[i], box[i + 2]) // self.size).clip(0, self.cells.shape[i] - 1)
            for i in (0, 1)
        )
        return np.asarray(self.cells[rows].take(columns, axis=1))


def cell_sums(
    means: Array, noisy: Array, flags: Array, noise: Array, size: int, floor: float, is_noisy: bool
) -> CellSums:
    """Flagged pixels are left out. The grey residual is relative to the level plus `floor`.

    `noise` is β of the residual. If `means` has much of it (`is_noisy`), weights follow z: those
    that followed a pixel's own noise would favour the dark ones.
    """
    (channels, height, width), segment = means.shape, segment_size(size)
    segments = -(-width // segment)
    cells = -(-height // size), segments * segment // size
    sums = np.zeros((channels, len(_CHANNEL_PRODUCTS), *cells), np.float32)
    grey_sums = np.zeros((len(_GREY_PRODUCTS), *cells), np.float32)
    row_sums = np.zeros((channels, _ROW_SUMS, height, segments), np.float32)
    betas, rows = noise.astype(np.float32), max(size, _STRIP)
    for top in range(0, height, rows):
        shape = min(rows, height - top), segments * segment
        terms, grey = np.zeros((5, *shape), np.float32), np.zeros((6, *shape), np.float32)
        terms[_ONE] = 1
        for c, mean in enumerate(means):
            _level_around(mean, top, terms[_Z])
            level = terms[_Z] if is_noisy else mean[top:]
            _weigh(mean, level, noisy[c], flags[c], top, betas[c], np.float32(floor), terms, grey)
            _add_products(terms, _CHANNEL_PRODUCTS, size, size, top // size, sums[c])
            _add_products(terms, _CHANNEL_PRODUCTS[:_ROW_SUMS], 1, segment, top, row_sums[c])
        _average(grey)
        _add_products(grey, _GREY_PRODUCTS, size, size, top // size, grey_sums)
    grey_sums[TOLERANCE] *= _EDGE_TOLERANCE**2
    within = np.s_[..., : -(-width // size)]
    return CellSums(sums.swapaxes(0, 1)[within], grey_sums[within], row_sums.swapaxes(0, 1))


@compiled
def _level_around(mean: Array, top: int, out: Array) -> None:
    """For a strip, the mean of eight pixels two steps away, where resampling has not spread the
    centre's noise. At the border and beside NaN it is the pixel itself, or 0."""
    height, width = mean.shape
    for i in range(len(out)):
        y = top + i
        up, row = mean[y - 2 if y > 1 else min(y + 2, height - 1)], mean[y]
        down = mean[y + 2 if y + 2 < height else max(y - 2, 0)]
        for x in range(width):
            out[i, x] = row[x] if not np.isnan(row[x]) else np.float32(0)
        for x in range(width - 4):
            total = up[x] + up[x + 2] + up[x + 4] + row[x] + row[x + 4]
            total += down[x] + down[x + 2] + down[x + 4]
            out[i, x + 2] = total * np.float32(0.125) if not np.isnan(total) else out[i, x + 2]


def _average(grey: Array) -> None:
    """From sums over the channels to means, with their weight in place of the variance."""
    share = 1 / np.maximum(grey[_KNOWN], 1)
    grey[_DOWN : _WEIGHT + 1] *= share
    np.minimum(grey[_KNOWN], 1, out=grey[_KNOWN])
    variance = grey[_WEIGHT] * share + np.float32(_EDGE_TOLERANCE**2) * grey[_BUSY]
    np.divide(grey[_KNOWN], variance + np.float32(1e-20), out=grey[_WEIGHT])


@compiled
def _weigh(
    mean: Array,
    level: Array,
    noisy: Array,
    flags: Array,
    top: int,
    beta: Array,
    floor: np.float32,
    terms: Array,
    grey: Array,
) -> None:
    """Fill in a strip's weight, level and residual, 0 where left out, and add them to `grey`.

    Each loop stores to few rows, or the compiler would give up on vectorising it.
    """
    zero, one, limit = np.float32(0), np.float32(1), np.float32(_STANDS_OUT**2)
    beta1, beta2, inner = beta[0], beta[1], mean.shape[1] - 2
    for i in range(terms.shape[1]):
        y = top + i
        up, down = max(y - 1, 0), min(y + 1, len(mean) - 1)
        for x in range(inner):
            r = mean[y, x + 1] - noisy[y, x + 1]
            a, b = mean[y, x] - noisy[y, x], mean[y, x + 2] - noisy[y, x + 2]
            c, d = mean[up, x + 1] - noisy[up, x + 1], mean[down, x + 1] - noisy[down, x + 1]
            variance = noise_variance(level[i, x + 1], beta1, beta2)
            # A lone outlier is a hot pixel, which must not condemn its cell. NaN fails this too.
            usual = r * r < limit * variance + np.float32(4) * (a * a + b * b + c * c + d * d)
            a, b = mean[y, x] - mean[y, x + 2], mean[up, x + 1] - mean[down, x + 1]
            variance += np.float32(_PLANE_TOLERANCE**2) * (a * a + b * b)
            terms[_W, i, x + 1] = one / variance if usual & (flags[y, x + 1] == 0) else zero
        for x in range(inner + 2):
            m, r, w = mean[y, x], mean[y, x] - noisy[y, x], terms[_W, i, x]
            terms[_M, i, x], terms[_R, i, x] = (m, r) if w > 0 else (zero, zero)
        for x in range(inner + 2):
            w = terms[_W, i, x]
            scale = one / (abs(level[i, x]) + floor) if w > 0 else zero
            grey[_KNOWN, i, x] += one if w > 0 else zero
            grey[_RESIDUAL, i, x] += terms[_R, i, x] * scale
            grey[_WEIGHT, i, x] += scale * scale / w if w > 0 else zero
        for x in range(inner):
            m, known = mean[y, x + 1], terms[_W, i, x + 1] > 0
            scale = one / (abs(level[i, x + 1]) + floor)
            a, b = (mean[y, x] - m) * scale, (mean[y, x + 2] - m) * scale
            c, d = (mean[up, x + 1] - m) * scale, (mean[down, x + 1] - m) * scale
            grey[_DOWN, i, x + 1] += np.float32(0.5) * (d - c) if known else zero
            grey[_ACROSS, i, x + 1] += np.float32(0.5) * (b - a) if known else zero
            grey[_BUSY, i, x + 1] += a * a + b * b + c * c + d * d if known else zero


@compiled
def _add_products(
    terms: Array, products: Array, rows: int, size: int, first: int, out: Array
) -> None:
    """Sum each product of three of the `terms` over cells of `rows` by `size` pixels, into `out`
    from row `first` on."""
    columns = np.zeros(terms.shape[2], np.float32)
    for n in range(len(products)):
        a, b, c = terms[products[n, 0]], terms[products[n, 1]], terms[products[n, 2]]
        for y in range(len(a)):
            for x in range(len(columns)):
                columns[x] += a[y, x] * b[y, x] * c[y, x]
            for j in range(out.shape[2] if (y + 1) % rows == 0 or y == len(a) - 1 else 0):
                total = np.float32(0)
                for x in range(np.uint64(j * size), np.uint64(j * size + size)):
                    total += columns[x]
                    columns[x] = 0
                out[n, first + y // rows, j] = total
