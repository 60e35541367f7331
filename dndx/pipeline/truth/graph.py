"""The graph that makes and stores the ground truth of one pair."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

from dndx.errors import DndxError
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.pipeline.frames import corrected_pairs
from dndx.sources.pairing import Pair
from dndx.store.pairs import PairWriter
from dndx.store.results import Result
from dndx.store.store import Store
from dndx.truth.graph import TruthGraph
from dndx.truth.methods import PairInputs
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary


def pair_graph(
    store: Store,
    pair: Pair,
    parameters: PairParameters,
    mask: Result | None,
    measurements: Sequence[Result | None],
) -> Delayed:
    for reference in pair.references:
        if reference.digest == pair.noisy.digest:
            raise DndxError(
                f"{reference.label} and {pair.noisy.label} hold the same pixels, so one cannot be "
                "the other's reference. Check the catalog's paths."
            )
    pairs = corrected_pairs(store, pair.references, pair.noisy, mask, parameters)
    inputs = [
        PairInputs(
            frames if mask else _as_aligned(frames, measurement),
            parameters.noise,
            reference_noise,
            pair.nominal_gain_of(reference),
        )
        for reference, frames, reference_noise, measurement in zip_longest(
            pair.references, pairs, parameters.reference_noises, measurements
        )
    ]
    writer = PairWriter(store, pair.noisy, pair.references, parameters)
    black = parameters.black_offset
    summary = TruthGraph(inputs, parameters.method, parameters=parameters).write(
        partial(_write, writer, black)
    )
    return task("commit", _commit, writer, black, summary)


def _write(writer: PairWriter, black: Array, box: Box, truth: Array, flags: Array) -> None:
    """The truth is made above the true black, and stored on the noisy frame's own scale."""
    if black.any():
        truth += black[:, None, None]
    writer.write(box, truth, flags)


def _commit(writer: PairWriter, black: Array, summary: TruthSummary) -> TruthSummary:
    return writer.commit(replace(summary, alpha2=summary.alpha2 + black))


def _as_aligned(frames: FramePair, measurement: Result | None) -> FramePair:
    """Calibration has aligned most pairs already."""
    if measurement is None or not measurement.record.get("motion"):
        return frames
    return replace(frames, motion=Motion.from_json(measurement.record, frames.sensor_size))
