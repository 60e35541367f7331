"""The residual summed over small cells: enough to find movers and lighting in a whole frame."""

import numpy as np

from dndx.kernels.boxes import Box
from dndx.kernels.types import Array, compiled

# Rows of the sums. With weights w = 1/σ², level m and residual r:
COUNT, W, WM, WMM, WR, WMR, DETAIL, MISFIT = range(8)

_MOST_VALUES = 700_000
# Shares of the local contrast that a still scene's residual may reach: the first for what
# resampling gets wrong at edges, the second for a change of light.
_EDGE_SLACK, _LIGHT_SLACK = 0.12, 0.1
_CAP = 3.0  # standard deviations, so that no single pixel condemns a cell


def cell_size(shape: tuple[int, ...]) -> int:
    """Plane pixels a side: as small as statistics allow and memory affords."""
    size = 8 if shape[0] == 1 else 4
    while np.prod(shape) / size**2 > _MOST_VALUES and size < 64:
        size *= 2
    return size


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


@compiled
def cell_sums(mean: Array, noisy: Array, reasons: Array, beta: Array, size: int) -> Array:
    """(sum, y, x) for one plane. Pixels with a reason against them are left out."""
    height, width = mean.shape
    out = np.zeros((8, -(-height // size), -(-width // size)), np.float32)
    padded = out.shape[2] * size
    # Rows of one strip of cells; weight 0 marks a pixel that is left out.
    level, residual = np.zeros((size, padded), np.float32), np.zeros((size, padded), np.float32)
    weight, detail = np.zeros((size, padded), np.float32), np.zeros((size, padded), np.float32)
    columns, centres = np.zeros((8, padded), np.float32), np.zeros((3, padded), np.float32)
    for strip in range(out.shape[1]):
        rows = min(size, height - strip * size)
        for i in range(rows):
            y = strip * size + i
            _fill(mean, y, noisy[y], reasons[y], beta, level[i], residual[i], weight[i], detail[i])
        # The first round takes plain means; later ones pull in what lies far from them.
        for attempt in range(3):
            columns[:] = 0
            for i in range(rows):
                _add(level[i], residual[i], weight[i], detail[i], centres, attempt > 0, columns)
            _fold(columns, size, out[:, strip], centres)
    return out


@compiled
def _fill(
    mean: Array,
    y: int,
    noisy: Array,
    reasons: Array,
    beta: Array,
    level: Array,
    residual: Array,
    weight: Array,
    detail: Array,
) -> None:
    row, above, below = mean[y], mean[max(y - 1, 0)], mean[min(y + 1, len(mean) - 1)]
    beta1, beta2, zero = np.float32(beta[0]), np.float32(beta[1]), np.float32(0)
    for x in range(len(row)):
        known = (reasons[x] == 0) & (not np.isnan(noisy[x] + row[x]))
        level[x] = row[x] if known else zero
        residual[x] = row[x] - noisy[x] if known else zero
        weight[x] = np.float32(1) / (beta1 * max(row[x], zero) + beta2) if known else zero
        detail[x] = (above[x] - row[x]) ** 2 + (below[x] - row[x]) ** 2
    for x in range(len(row) - 2):
        detail[x + 1] += (row[x] - row[x + 1]) ** 2 + (row[x + 2] - row[x + 1]) ** 2


@compiled
def _add(
    level: Array,
    residual: Array,
    weight: Array,
    detail: Array,
    centres: Array,
    capped: bool,
    sums: Array,
) -> None:
    one, cap = np.float32(1), np.float32(_CAP if capped else 1e15)
    edge, light = np.float32(_EDGE_SLACK**2), np.float32(_LIGHT_SLACK**2)
    for x in range(len(level)):
        w, m = weight[x], level[x]
        known = one if w > 0 else np.float32(0)
        busy = detail[x] if detail[x] >= 0 else np.float32(0)
        slack = edge * busy + light * (m - centres[0, x]) ** 2
        sigma = np.sqrt(one / (w + (one - known)) + slack)
        z = min(max((residual[x] - centres[1, x]) / sigma, -cap), cap)
        r = centres[1, x] + z * sigma
        sums[COUNT, x] += known
        sums[W, x] += w
        sums[WM, x] += w * m
        sums[WMM, x] += w * m * m
        sums[WR, x] += w * r
        sums[WMR, x] += w * m * r
        sums[DETAIL, x] += w * busy
        sums[MISFIT, x] += known * z * z


@compiled
def _fold(columns: Array, size: int, cells: Array, centres: Array) -> None:
    for j in range(cells.shape[1]):
        first, end = np.uint64(j * size), np.uint64(j * size + size)
        for k in range(8):
            total = np.float32(0)
            for x in range(first, end):
                total += columns[k, x]
            cells[k, j] = total
        share = np.float32(1) / max(cells[W, j], np.float32(1e-9))
        for x in range(first, end):
            centres[0, x], centres[1, x] = cells[WM, j] * share, cells[WR, j] * share
