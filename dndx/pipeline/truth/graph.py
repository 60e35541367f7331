"""The graphs that make and store the ground truth of one pair, or of a burst's pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, repeat

from dndx.errors import DndxError
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task, tasks_about
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.pipeline.frames import corrected_pairs
from dndx.registration.align import refine
from dndx.sources.exposure import equal_groups, mean_level
from dndx.sources.pairing import Pair
from dndx.store.pairs import PairWriter
from dndx.store.results import Result
from dndx.store.store import Store
from dndx.truth import bracket
from dndx.truth.burst import BurstGraph
from dndx.truth.graph import TruthGraph
from dndx.truth.methods import PairInputs
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary


@dataclass(frozen=True)
class PairOrder:
    """A pair with all that it is to be made from."""

    pair: Pair
    parameters: PairParameters
    mask: Result | None
    measurements: Sequence[Result | None]  # of each reference with the noisy frame


def pair_graph(store: Store, order: PairOrder) -> Delayed:
    pair, parameters, plan = order.pair, order.parameters, None
    exposures = [list(map(pair.references.index, g)) for g in equal_groups(pair.references)]
    if parameters.method == "matched" and pair.noisy.role != "burst" and len(exposures) > 1:
        plan = partial(bracket.plan, exposures, mean_level(pair.noisy))
    graph = TruthGraph(_inputs(store, order), parameters.method, parameters=parameters, plan=plan)
    return _stored(store, order, graph)


def burst_graph(store: Store, first: PairOrder, orders: Sequence[PairOrder]) -> Delayed:
    """Some pairs of one burst, which share the work on the pair of its `first` frame."""
    burst = BurstGraph(_inputs(store, replace(first, mask=None)), first.parameters)
    frames, commits = [first.pair.noisy, *first.pair.references], []
    for order in orders:
        with tasks_about(order.pair.noisy.label):
            graph = burst.anchor
            if place := frames.index(order.pair.noisy):
                _refuse_copies(order.pair)
                graph = burst.without(place, order.parameters, order.pair.nominal_gain)
            commits.append(_stored(store, order, graph))
    return task("commit", list, commits)


def _refuse_copies(pair: Pair) -> None:
    for reference in pair.references:
        if reference.digest == pair.noisy.digest:
            raise DndxError(
                f"{reference.label} and {pair.noisy.label} hold the same pixels, so one cannot be "
                "the other's reference. Check the catalog's paths."
            )


def _inputs(store: Store, order: PairOrder) -> list[PairInputs]:
    pair, parameters, mask = order.pair, order.parameters, order.mask
    _refuse_copies(pair)
    pairs = corrected_pairs(store, pair.references, pair.noisy, mask, parameters)
    return [
        PairInputs(
            frames if mask else _as_aligned(frames, measurement, parameters),
            parameters.noise,
            reference_noise,
            pair.nominal_gain_of(reference),
        )
        for frames, reference, reference_noise, measurement in zip(
            pairs,
            pair.references,
            chain(parameters.reference_noises, repeat(None)),
            order.measurements,
            strict=False,
        )
    ]


def _stored(store: Store, order: PairOrder, graph: TruthGraph) -> Delayed:
    writer = PairWriter(store, order.pair.noisy, order.pair.references, order.parameters)
    black = order.parameters.black_offset
    return task("commit", _commit, writer, black, graph.write(partial(_write, writer, black)))


def _write(writer: PairWriter, black: Array, box: Box, truth: Array, flags: Array) -> None:
    """The truth is made above the true black, and stored on the noisy frame's own scale."""
    if black.any():
        truth += black[:, None, None]
    writer.write(box, truth, flags)


def _commit(writer: PairWriter, black: Array, summary: TruthSummary) -> TruthSummary:
    return writer.commit(replace(summary, alpha2=summary.alpha2 + black))


def _as_aligned(
    frames: FramePair, measurement: Result | None, parameters: PairParameters
) -> FramePair:
    """Calibration has aligned most pairs already, but with dark patterns, which stand still."""
    if measurement is None or not measurement.record.get("motion"):
        return frames
    aligned = replace(frames, motion=Motion.from_json(measurement.record, frames.sensor_size))
    return refine(aligned) if any(parameters.darks.values()) else aligned
