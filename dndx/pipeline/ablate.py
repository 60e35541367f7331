"""Table 2 of the paper on the pairs of a store, one task a block."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dndx.errors import DndxError
from dndx.graphs.tasks import Lazy, task, total
from dndx.kernels.residual import ResidualSums
from dndx.pipeline.frames import frame_pair
from dndx.pipeline.jobs import Job
from dndx.sources.pairing import Pair
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Store
from dndx.truth.blocks import block_boxes
from dndx.truth.prediction import Sensor
from dndx.validation.ablation import Ablation, residual_rows
from dndx.validation.trial import Figures


def ablation_jobs(store: Store) -> list[Job]:
    """A data set's own truth is left out, for it has no reference to correct."""
    pairs = [pair for pair in read_pairs(store) if pair.method != "given"]
    if not pairs:
        raise DndxError(
            f"{store} has no ground truth that was made from a reference frame. Make it with "
            "`dndx ground-truth`, or leave the store out to work on simulated pairs."
        )
    return [Job(pair.label, partial(_graph, store, pair)) for pair in pairs]


def _graph(store: Store, pair: StoredPair) -> Lazy:
    frames, found = frame_pair(store, pair.references[0], pair.noisy), pair.summary
    sensor = task("table2", Sensor, frames.cfa, pair.noisy.shape, found.noise, frames.noisy_clip)
    nominal_gain = Pair(pair.noisy, pair.references).nominal_gain
    blocks = []
    for box in (box for row in block_boxes(frames) for box in row):
        reference, noisy, _ = frames.readers(box)
        ablation = Ablation(reference, noisy, pair.flags, box, sensor, found, nominal_gain)
        blocks.append(task("table2", residual_rows, ablation, pair.ground_truth))
    return task("table2", _statistics, blocks)


def _statistics(blocks: Sequence[dict[str, ResidualSums]]) -> Figures:
    rows = {row: total([block[row] for block in blocks]).statistics() for row in blocks[0]}
    if np.isnan([row["variance"] for row in rows.values()]).any():
        raise DndxError("it has too few valid pixels, and is left out. `dndx info` says why.")
    return rows
