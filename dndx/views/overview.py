"""What a block of a pair contributes to its pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dndx.graphs.tasks import Lazy, task
from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array
from dndx.truth.prediction import Sensor
from dndx.views.cells import Cells
from dndx.views.pixels import PairPixels
from dndx.views.residuals import measure_stages


def overview(cells: Cells, pixels: PairPixels, stages: Sequence[str]) -> Lazy:
    """A lazy mapping: the colours of `noisy` and `truth`, `flags`, and each stage's residual."""
    return cells.gather(_measure, pixels, task("overview", pixels.sensor), stages)


def read_block(
    cells: Cells, box: Box, pixels: PairPixels
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The block's planes, and what they come to in each cell."""
    planes = {"noisy": pixels.noisy(box), "truth": pixels.truth(box), "flags": pixels.flags(box)}
    shrunk = {name: cells.colours(planes[name]) for name in ("noisy", "truth")}
    return planes, shrunk | {"flags": flag_shares(cells, planes["flags"])}


def flag_shares(cells: Cells, reasons: Array) -> Array:
    """(flag, y, x): the share of each cell's periods in which some channel has that flag."""
    any_channel = np.bitwise_or.reduce(reasons, axis=0)
    return np.stack([cells.mean(any_channel & bit > 0) for bit in flags.NAMES])


def _measure(
    cells: Cells, box: Box, pixels: PairPixels, sensor: Sensor, stages: Sequence[str]
) -> dict[str, Any]:
    planes, shrunk = read_block(cells, box, pixels)
    return shrunk | measure_stages(cells, box, pixels, sensor, stages, planes)
