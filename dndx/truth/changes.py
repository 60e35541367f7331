"""Matched resampling's first pass: what moved, and how the light changed."""

from typing import NamedTuple

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.pair import FramePair
from dndx.graphs.tasks import Lazy, task
from dndx.kernels.boxes import Box
from dndx.kernels.cells import CellMask, CellSums, cell_size, cell_sums
from dndx.kernels.drift import Drift, fit_drift
from dndx.kernels.movers import find_movers
from dndx.truth.blocks import block_boxes, read_noisy
from dndx.truth.warp import Warp

_FLOOR = 0.2  # of the mean level: below it, a residual no longer counts relative to the level


class SceneChanges(NamedTuple):
    moved: CellMask
    drift: Drift


def find_changes(pair: FramePair, warp: Lazy) -> Lazy:
    """Lazy `SceneChanges`, from the residual that `warp` leaves on every pixel."""
    size = cell_size(pair.noisy.shape)
    sums = [
        [task("find_movers", _block_sums, warp, box, size, *pair.readers(box)) for box in row]
        for row in block_boxes(pair)
    ]
    return task("find_movers", _changes, sums, size, pair.cfa.period)


def _block_sums(
    warp: Warp, box: Box, size: int, reference: Reader, noisy: Reader, mask: Reader | None
) -> CellSums:
    seen, _ = read_noisy(noisy, mask, box)
    means, reasons = warp.predict(reference, seen, box)
    floor = _FLOOR * np.mean(np.abs(warp.levels * warp.fit.alpha1)) + 1e-6
    return cell_sums(means, seen, reasons, warp.sensor.noise, size, floor)


def _changes(blocks: list[list[CellSums]], size: int, period: tuple[int, int]) -> SceneChanges:
    cells = CellSums(*(np.block([[b[part] for b in row] for row in blocks]) for part in (0, 1)))
    moved = find_movers(cells, size, period)
    return SceneChanges(CellMask(moved, size), fit_drift(cells.channels, ~moved, size, period))
