"""The product's ground truth for a pair that is small enough to be made within one task."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask
import numpy as np

from dndx.graphs.tasks import Lazy, task
from dndx.kernels.boxes import Box, blank
from dndx.kernels.types import Array
from dndx.truth.alignment import align
from dndx.truth.blocks import Block
from dndx.truth.graph import TruthGraph
from dndx.truth.prediction import Link
from dndx.truth.summary import TruthSummary


class HeldFrame:
    """Planes in memory as a `Frame`, without the cost of a dask array's graph."""

    def __init__(self, planes: Array) -> None:
        self._planes = planes
        self.shape = planes.shape

    def read(self, box: Box) -> Array:
        whole = Box.whole(self.shape)
        part = box.overlap(whole)
        out = blank(self.shape[:1], box, part)
        out[part.within(box)] = self._planes[part.within(whole)]
        return out

    def around(self, box: Box) -> "HeldFrame":
        return self

    def after(self, step: Lazy) -> "HeldFrame":
        return self


class HeldTruth(NamedTuple):
    truth: Array
    valid: Array
    summary: TruthSummary


def held_truths(link: Link, methods: Sequence[str]) -> dict[str, HeldTruth]:
    """By each method. These are the graphs of `dndx ground-truth`, run on the calling thread."""
    aligned = replace(link, pair=align(link.pair))
    lazy = {method: _gathered(TruthGraph([aligned], method)) for method in methods}
    truths: dict[str, HeldTruth] = dask.compute(lazy, scheduler="sync")[0]
    return truths


def _gathered(graph: TruthGraph) -> Lazy:
    blocks = graph.blocks()
    sums = [task("summary", getattr, block, "sums") for row in blocks for block in row]
    return task("gather", _joined, blocks, graph.summary(sums))


def _joined(blocks: list[list[Block]], summary: TruthSummary) -> HeldTruth:
    truth = np.block([[block.truth for block in row] for row in blocks])
    reasons = np.block([[block.reasons for block in row] for row in blocks])
    return HeldTruth(truth, reasons == 0, summary)
