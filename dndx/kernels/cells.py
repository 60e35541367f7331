"""The residual summed over small cells: enough to find movers and lighting in a whole frame."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.boxes import Box
from dndx.kernels.types import Array, compiled

# Rows of each channel's sums. With weights w = 1/σ², level m and residual r:
W, WM, WMM, WR, WMR = range(5)
# Rows of the grey sums, over the relative residual averaged over each period of the colour filter.
# What resampling makes of detail too fine for the mosaic cancels in that mean; what moved does not.
# The first ten are the weighted products of (1, slope down, slope across, r), as `triu_indices`.
COUNT, DETAIL, SLACK = 10, 11, 12

_MOST_VALUES = 700_000
_EDGE_SLACK = 0.04  # of the local contrast: what a still scene's residual may reach
_STANDS_OUT = 5.0  # standard deviations


def cell_size(shape: tuple[int, ...]) -> int:
    """Plane pixels a side: as small as statistics allow and memory affords."""
    size = 8 if shape[0] == 1 else 4
    while np.prod(shape) / size**2 > _MOST_VALUES and size < 64:
        size *= 2
    return size


class CellSums(NamedTuple):
    channels: Array  # (sum, channel, y, x)
    grey: Array  # (sum, y, x)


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
    means: Array, noisy: Array, reasons: Array, noise: Array, size: int, floor: float
) -> CellSums:
    """Flagged pixels are left out. The grey residual is relative to the level plus `floor`."""
    channels, height, width = means.shape
    cells = -(-height // size), -(-width // size)
    out = np.zeros((channels * 5 + SLACK + 1, *cells), np.float32)
    _cell_sums(means, noisy, reasons, noise.astype(np.float32), size, np.float32(floor), out)
    per_channel = out[: channels * 5].reshape(channels, 5, *cells).swapaxes(0, 1)
    return CellSums(per_channel, out[channels * 5 :])


@compiled
def _cell_sums(
    means: Array, noisy: Array, reasons: Array, noise: Array, size: int, floor: float, out: Array
) -> None:
    channels, height, width = means.shape
    columns = np.zeros((len(out), out.shape[2] * size), np.float32)
    grey = np.empty((6, width), np.float32)
    for y in range(height):
        grey[:] = 0
        for c in range(channels):
            _add_plane(
                means[c], noisy[c], y, reasons[c, y], noise[c], floor, columns[5 * c :], grey
            )
        _add_grey(grey, columns[5 * channels :])
        if y % size == size - 1 or y == height - 1:
            for k in range(len(out)):
                for j in range(out.shape[2]):
                    total = np.float32(0)
                    for x in range(np.uint64(j * size), np.uint64(j * size + size)):
                        total += columns[k, x]
                    out[k, y // size, j] = total
            columns[:] = 0


@compiled
def _add_plane(
    mean: Array,
    noisy: Array,
    y: int,
    reasons: Array,
    beta: Array,
    floor: float,
    sums: Array,
    grey: Array,
) -> None:
    """Add a row to its channel's `sums`, and to `grey`: count, r, variance, detail, slopes."""
    up, down = max(y - 1, 0), min(y + 1, len(mean) - 1)
    row, above, below = mean[y], mean[up], mean[down]
    seen, seen_above, seen_below = noisy[y], noisy[up], noisy[down]
    zero, one, limit = np.float32(0), np.float32(1), np.float32(_STANDS_OUT**2)
    beta1, beta2 = beta[0], beta[1]
    for left in range(len(row) - 2):
        x, right = left + 1, left + 2
        m, r = row[x], row[x] - seen[x]
        variance = beta1 * max(m, zero) + beta2
        around = (row[left] - seen[left]) ** 2 + (row[right] - seen[right]) ** 2
        around += (above[x] - seen_above[x]) ** 2 + (below[x] - seen_below[x]) ** 2
        # A lone outlier is a hot pixel, which must not condemn its cell. NaN fails this too.
        known = (reasons[x] == 0) & (r * r < limit * variance + np.float32(4) * around)
        m, r = (m, r) if known else (zero, zero)
        w = one / variance if known else zero
        sums[W, x] += w
        sums[WM, x] += w * m
        sums[WMM, x] += w * m * m
        sums[WR, x] += w * r
        sums[WMR, x] += w * m * r
        grey[0, x] += one if known else zero
        scale = one / (abs(m) + floor)
        grey[1, x] += r * scale
        grey[2, x] += variance * scale * scale if known else zero
        detail = (row[left] - m) ** 2 + (row[right] - m) ** 2
        detail += (above[x] - m) ** 2 + (below[x] - m) ** 2
        grey[3, x] += detail * scale * scale if known else zero
        grey[4, x] += (below[x] - above[x]) * scale if known else zero
        grey[5, x] += (row[right] - row[left]) * scale if known else zero


@compiled
def _add_grey(grey: Array, sums: Array) -> None:
    zero, one, slack = np.float32(0), np.float32(1), np.float32(_EDGE_SLACK**2)
    terms = np.ones((5, grey.shape[1]), np.float32)
    for x in range(grey.shape[1]):
        share = one / max(grey[0, x], one)
        half, detail = np.float32(0.5) * share, grey[3, x] * share
        w = one / (grey[2, x] * share * share + slack * detail) if grey[0, x] > 0 else zero
        terms[1, x], terms[2, x] = grey[4, x] * half, grey[5, x] * half
        terms[3, x], terms[4, x] = grey[1, x] * share, w
        sums[COUNT, x] += min(grey[0, x], one)
        sums[DETAIL, x] += detail
        sums[SLACK, x] += w * slack * detail
    k = 0
    for i in range(4):
        for j in range(i, 4):
            for x in range(grey.shape[1]):
                sums[k, x] += terms[4, x] * terms[i, x] * terms[j, x]
            k += 1
