"""Store a user's own truth beside dndx's, judged by the same check."""

import hashlib
import logging
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dndx.capture import Capture
from dndx.cluster.dashboard import one_run
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import ArrayFrame, DirectFrame, Frame, Reader
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.labelled.labels import channel_order
from dndx.labelled.planes import as_planes
from dndx.pipeline.calibrate.calibrate import calibrate
from dndx.pipeline.frames import seen_frame
from dndx.pipeline.truth.plan import OTHER_LEVELS, TruthPlan
from dndx.pipeline.truth.result import TruthResult
from dndx.pipeline.upkeep.dependents import dependents, remove_results
from dndx.schema import LABELS, PLANES
from dndx.store.arrays import StoredArray
from dndx.store.captures import read_captures
from dndx.store.labels import frame_ids
from dndx.store.masks import MaskFrame
from dndx.store.noise import read_noise
from dndx.store.pairs import PairWriter, StoredPair, read_truths, read_variants
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store
from dndx.store.truth_options import check_saved_name, remembered_options
from dndx.truth.graph import TruthGraph
from dndx.truth.methods import PairInputs
from dndx.truth.records import PairParameters

logger = logging.getLogger(__name__)


def save_truth(store: Location, dataset: xr.Dataset, *, method: str = "mine") -> TruthResult:
    """Store your own ground truth beside dndx's, judged as `assess` does.

    It is computed now, a few pairs at a time, and stored as it is. The store's masks and known
    defects are not valid in it either. `method=` then chooses it wherever there are filters. It
    outlives every rerun, and goes only with its noisy frame or by `remove`.

    Parameters
    ----------
    store : str or path
        The store's folder or URL. It is calibrated first if it has to be.
    dataset : xarray.Dataset
        `ground_truth`, and `valid` if not all pixels are, for one pair or along `pair`. They are
        whole frames on the noisy frame's grid and scale, with the labels that `open_pairs` gave.
        NaN is not valid.
    method : str
        Its name. For these pairs it replaces what was saved under that name before.

    Returns
    -------
    TruthResult
        The truths that were `made` now, those that were `kept` with their scores because the store
        already had the same, and the `failures`.
    """
    opened = Store.open(store)
    with opened.writing(), one_run():
        check_saved_name(opened, method)
        given = _by_frame(dataset, read_captures(opened))
        noise, failures = read_noise(opened), []
        if any(c.camera not in noise or c.iso not in noise[c.camera].isos for c, _ in given):
            failures = calibrate(opened).failures
        plan = TruthPlan(opened, remembered_options(opened))
        truths = {(p.noisy.slot, p.parameters.variant): p for p in read_truths(opened)}
        orders = []
        for capture, one in given:
            noisy = next(c for c in plan.captures if c.slot == capture.slot)  # as calibrated
            shown = _label(one, "method")
            source = truths.get((noisy.slot, shown)) or truths.get((noisy.slot, None))
            frames = partial(_array_frames, *_planes(one, noisy))
            before = truths.get((noisy.slot, method))
            orders.append(_Order(noisy, method, _as_seen(one, noisy, source), frames, before))
        result = _save(opened, plan, orders)
    for pair in result.made:
        if pair.summary.verdict == "poor":
            logger.warning("%s is a poor truth. %s", pair.label, " ".join(pair.summary.advice))
    for failure in result.failures:
        logger.warning("Not saved: %s", failure)
    return replace(result, failures=failures + result.failures)


def judge_saved_again(store: Store) -> list[Failure]:
    """Give the saved truths the masks, noise and references that their frames have now."""
    saved = [pair for pair in read_variants(store) if pair.parameters.saved]
    plan, orders = TruthPlan(store, remembered_options(store)), []
    for pair in saved:
        reasons = plan.changes(pair)
        if OTHER_LEVELS in reasons:
            logger.warning("The truth %s stays out of date, as %s.", pair.entry.label, OTHER_LEVELS)
        elif not pair.entry.is_damaged and not _is_current(plan, pair):
            frames = partial(_stored_frames, pair.ground_truth, pair.entry.array("left_out"))
            orders.append(_Order(pair.noisy, pair.method, pair.parameters, frames, pair))
    return _save(store, plan, orders).failures if orders else []


@dataclass(frozen=True)
class _Order:
    noisy: Capture
    name: str
    seen: PairParameters  # what comes off the noisy frame
    frames: Callable[[], tuple[Frame, Frame]]  # gives the truth, and where it is left out
    before: StoredPair | None  # that it replaces


@dataclass
class _Draft:
    order: _Order
    parameters: PairParameters
    writer: PairWriter = field(init=False)


def _save(store: Store, plan: TruthPlan, orders: Sequence[_Order]) -> TruthResult:
    """First all are written, each computed once. Then they are judged from the store."""
    drafts, failures = [], []
    for order in orders:
        try:
            drafts.append(_Draft(order, plan.saved_parameters(order.noisy, order.name, order.seen)))
        except DndxError as error:
            failures.append(Failure(order.noisy.label, str(error)))
    jobs = [Job(d.order.noisy.label, partial(_copy_graph, store, plan, d)) for d in drafts]
    copied, due, kept = run_jobs("save_truth", jobs), [], []
    for index, content in copied.results.items():
        draft, before = drafts[index], drafts[index].order.before
        assert draft.parameters.saved
        saved = replace(draft.parameters.saved, content=content)
        draft.parameters = replace(draft.parameters, saved=saved)
        if before and _is_current(plan, before) and _same(before.parameters, draft.parameters):
            kept.append(before)
        else:
            due.append(draft)
    jobs = [Job(d.order.noisy.label, partial(_judge_graph, store, plan, d)) for d in due]
    judged = run_jobs("assess", jobs)
    # Only now, as one pair's truth may be computed from what was saved for another.
    for index in judged.results:
        if before := due[index].order.before:
            store.remove(before.entry)
    store.tidy("variants")
    remove_results(store, dependents(store))
    paths = {due[index].writer.path for index in judged.results}
    made = [pair for pair in read_variants(store) if pair.entry.path in paths]
    return TruthResult(made, kept, failures + copied.failures + judged.failures)


def _is_current(plan: TruthPlan, stored: StoredPair) -> bool:
    record, frames = stored.entry.record, [stored.noisy, *_references(plan, stored.noisy)]
    is_of_them = [record["noisy"], *record["references"]] == [frame.group for frame in frames]
    return is_of_them and not stored.entry.is_damaged and not plan.changes(stored)


def _same(first: PairParameters, second: PairParameters) -> bool:
    one, other = (fingerprint(p.saved, p.darks, p.subtracted_black) for p in (first, second))
    return one == other


def _references(plan: TruthPlan, noisy: Capture) -> tuple[Capture, ...]:
    """The truth does not rest on them, but they are shown with it and give its exposure ratio."""
    pair = plan.pairs.get(noisy.slot)
    return pair.references if pair else ()


def _copy_graph(store: Store, plan: TruthPlan, draft: _Draft) -> Delayed:
    """It gives a fingerprint of what it wrote."""
    noisy = draft.order.noisy
    # A folder of its own, as it may be computed from the truth that it is to replace.
    inputs = noisy, _references(plan, noisy), draft.parameters, uuid.uuid4().hex
    draft.writer = PairWriter(store, *inputs)
    grid = block_grid(noisy.shape, noisy.colour_filter.period)
    blocks = map_blocks("save_truth", _copy, grid, draft.order.frames(), draft.writer)
    return task("save_truth", _content, blocks)


def _copy(box: Box, readers: Sequence[Reader], writer: PairWriter) -> str:
    truth = readers[0].read(box)
    left_out = ((readers[1].read(box) > 0) | ~np.isfinite(truth)).view(np.uint8)
    writer.truth.write(box, truth)
    writer.left_out.write(box, left_out)
    return hashlib.sha256(truth.tobytes() + left_out.tobytes()).hexdigest()


def _content(blocks: Blocks) -> str:
    return fingerprint(blocks.in_order())


def _judge_graph(store: Store, plan: TruthPlan, draft: _Draft) -> Delayed:
    noisy, parameters, writer = draft.order.noisy, draft.parameters, draft.writer
    seen, mask = seen_frame(store, noisy, parameters), plan.masks.get(noisy.digest)
    marks = MaskFrame(mask, noisy.shape) if mask else None
    truth = _StoredFrame(writer.truth, writer.left_out)
    pair = FramePair(truth, seen, noisy.colour_filter, seen.clip, seen.clip, mask=marks)
    graph = TruthGraph([PairInputs(pair, parameters.noise, None)], "given", parameters=parameters)
    return task("commit", writer.commit, graph.write(partial(_write, writer)), parameters)


def _write(writer: PairWriter, box: Box, filled: Array, flags: Array) -> None:
    """The user's values stay, whether valid or not. Only gaps are filled, as in every truth."""
    truth = writer.truth.read(box)
    if not (is_known := np.isfinite(truth)).all():
        writer.truth.write(box, np.where(is_known, truth, filled))
    writer.flags.write(box, flags)


class _StoredFrame(DirectFrame):
    """NaN where it is `left_out`."""

    def __init__(self, array: StoredArray, left_out: StoredArray | None = None) -> None:
        self.shape, self._array = array.shape, array
        self._left_out = _StoredFrame(left_out) if left_out else None

    def read(self, box: Box) -> Array:
        out = np.full((self.shape[0], *box.shape), np.nan, np.float32)
        self._array.read_into(out, box)
        if self._left_out:
            out[self._left_out.read(box) > 0] = np.nan
        return out


def _stored_frames(truth: StoredArray, left_out: StoredArray) -> tuple[Frame, Frame]:
    return _StoredFrame(truth), _StoredFrame(left_out)


def _array_frames(truth: xr.DataArray, left_out: xr.DataArray) -> tuple[Frame, Frame]:
    return ArrayFrame(truth.data), ArrayFrame(left_out.data)


def _by_frame(dataset: xr.Dataset, captures: Sequence[Capture]) -> list[tuple[Capture, xr.Dataset]]:
    """Each of the dataset's truths with its noisy frame, found by its id or else by its labels."""
    if not isinstance(dataset, xr.Dataset) or "ground_truth" not in dataset:
        raise UsageError(
            "Give a dataset that holds `ground_truth`, as `truth.to_dataset(name='ground_truth')`."
        )
    dims = [dim for dim in as_planes(dataset["ground_truth"]).dims if dim not in PLANES]
    ids = frame_ids(captures)
    by_id = {ids[capture.slot]: capture for capture in captures}
    found: dict[str, tuple[Capture, xr.Dataset]] = {}
    for index in np.ndindex(*(dataset.sizes[dim] for dim in dims)):
        one = dataset.isel(dict(zip(dims, index, strict=True)))
        labels = {name: _label(one, name) for name in LABELS if name in one.coords}
        named = [by_id[id_] for n in ("pair", "capture") if (id_ := _label(one, n)) in by_id]
        matching = named or [
            c for c in captures if labels and all(getattr(c, n) == v for n, v in labels.items())
        ]
        if len(matching) != 1:
            raise UsageError(
                f"{len(matching)} frames of the store have the labels {labels}. Give each truth "
                "the labels of its noisy frame, as with `.assign_coords(pairs.coords)`."
            )
        if (noisy := matching[0]).slot in found:
            raise UsageError(f"The dataset has several truths for {noisy.label}. Select one.")
        found[noisy.slot] = noisy, one
    return list(found.values())


def _label(one: xr.Dataset, name: str) -> Any:
    return one[name].item() if name in one.coords and not one[name].ndim else None


def _planes(one: xr.Dataset, noisy: Capture) -> tuple[xr.DataArray, xr.DataArray]:
    """The truth and where it is left out, as the store holds the frame: without any padding."""
    channels, (_, height, width) = list(noisy.colour_filter.channels), noisy.shape
    truth, valid = one["ground_truth"], one.get("valid", xr.DataArray(True))
    if truth.dtype.kind != "f" or valid.dtype != bool:
        raise UsageError(
            f"`ground_truth` has the type {truth.dtype} and `valid` {valid.dtype}. Give "
            "intensities as floats, with black at 0 and white at 1, and `valid` as booleans."
        )
    truth = as_planes(truth)
    for name in {"sensor_y", "sensor_x"} & set(truth.coords):
        if (np.diff(truth[name].values) <= 0).any():
            raise UsageError(
                f"The truth of {noisy.label} is flipped or shuffled. Put it in the frame's order "
                f"with .sortby({name!r})."
            )
    left_out = (xr.zeros_like(truth, bool) | ~valid).transpose(*PLANES)
    at: dict[str, Any] = {"y": slice(height), "x": slice(width)}
    names = truth["channel"].values.tolist()
    if set(channels) <= set(names):
        at["channel"] = [names.index(name) for name in channels]
    elif order := channel_order(truth):
        at["channel"] = order
    may_be_padded = "pair" in one.coords or "capture" in one.coords  # by an opener
    shape, (truth, left_out) = truth.shape, (truth.isel(at), left_out.isel(at))
    if (truth.shape if may_be_padded else shape) != noisy.shape:
        raise UsageError(
            f"The truth of {noisy.label} has the shape {shape}, and its frame {noisy.shape}. Give "
            "the whole frame, with NaN where you have no truth."
        )
    return truth, left_out


def _as_seen(one: xr.Dataset, noisy: Capture, source: StoredPair | None) -> PairParameters:
    """What was taken off the noisy frame that the truth is for. `source` is a stored truth."""
    as_shot = _label(one, "as_shot")
    if as_shot or (as_shot is None and (source is None or source.is_as_shot)):
        return PairParameters(method="given")
    if source is None or source.is_as_shot:
        raise UsageError(
            f"The truth of {noisy.label} is for a frame less its darks, but the store now takes "
            "none off. Open the pairs again."
        )
    if as_shot is None:
        raise UsageError(
            f"The store takes darks or a black offset off {noisy.label}, and the truth does not "
            "say which frame it is for. Add `.assign_coords(as_shot=False)` if it is for that of "
            "`open_pairs`, or True for the frame as it was shot."
        )
    return source.parameters
