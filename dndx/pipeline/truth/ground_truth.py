"""Make the ground truth of a store's pairs. A second run does only what has changed."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Literal

from dndx.capture import Capture
from dndx.cluster.dashboard import one_run
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.pipeline.calibrate.calibrate import calibrate
from dndx.pipeline.calibrate.darks import make_patterns
from dndx.pipeline.calibrate.inputs import measurement_slot
from dndx.pipeline.truth.graph import PairOrder, burst_graph, pair_graph
from dndx.pipeline.truth.outdated import by_reason
from dndx.pipeline.truth.plan import TruthPlan
from dndx.pipeline.truth.result import TruthResult
from dndx.pipeline.upkeep.dependents import dependents, remove_results
from dndx.store.pairs import StoredPair, read_pairs, read_variants
from dndx.store.store import Location, Store
from dndx.store.truth_options import (
    TruthOptions,
    remembered_options,
    remembered_variants,
    state_options,
    variant_options,
)
from dndx.truth.settings import Settings

logger = logging.getLogger(__name__)


def make_ground_truth(
    store: Location,
    *,
    method: str | None = None,
    subtract_darks: bool | None = None,
    burst_frames: int | Literal["all"] | None = None,
    bracket: bool | None = None,
    settings: Settings | None = None,
    variant: str | None = None,
) -> TruthResult:
    """Store the ground truth of every pair, for `open_pairs`.

    The calibration is brought up to date first. A pair that fails is named in the result, and the
    rest go on. The store remembers the options until you state another value.

    Parameters
    ----------
    store : str or path
        The store's folder or URL.
    method : {"matched", "paper"}, optional
        The more accurate method, with which a store begins, or the paper's own method.
    subtract_darks : bool, optional
        Take the fixed pattern of the frames with the role "dark" off the noisy frames and the
        references. `open_pairs` and the scores then see them so; `open_captures` stays as shot.
        A store begins with it.
    burst_frames : int or "all", optional
        So many frames of each burst get a truth from the others. A store begins with 1.
    bracket : bool, optional
        Every longer exposure of a scene is a reference, where it does not clip. A store begins
        without.
    settings : dict, optional
        The method's `radius`, `tobit_cut`, `mask_sensitivity` and `motion`, as {"radius": 20}.
        Each is remembered by itself, until you give another value or "default".
    variant : str, optional
        Leave the main truth alone, and store this one beside it under this name, which `method=`
        then chooses wherever there are filters. It begins with the main truth's method and
        settings. A call without `variant` brings the variants up to date too.

    Returns
    -------
    TruthResult
        The pairs that were `made` now or `kept` as they were, and the `failures`. `redone` says
        why each stored pair that was made again had to be.
    """
    stated = TruthOptions(method, subtract_darks, burst_frames, bracket, settings)
    stated.check()
    opened = Store.open(store)
    with opened.writing(), one_run():
        state_options(opened, stated, variant)
        uncalibrated = calibrate(opened).failures if opened.entries("captures") else []
        result = update_pairs(opened, variant)
    return replace(result, failures=uncalibrated + result.failures)


def update_pairs(store: Store, variant: str | None = None) -> TruthResult:
    """Make the truths of a calibrated store what its captures, masks and options call for.

    That is this `variant`, or else all. The result lists the variant, or else the main truth.
    """
    main, variants = remembered_options(store), remembered_variants(store)
    plans = {name: variant_options(own, main) for name, own in variants.items()}
    if variant:
        return _update(store, TruthPlan(store, plans[variant], variant))
    result = _update(store, TruthPlan(store, main))
    failures = list(result.failures)
    for name, options in plans.items():
        failed = _update(store, TruthPlan(store, options, name)).failures
        failures += [
            Failure(f"{name}, {f.item}", f.reason) for f in failed if f not in result.failures
        ]
    if any(pair.parameters.saved for pair in read_variants(store)):
        from dndx.pipeline.truth.save_truth import judge_saved_again  # it brings xarray

        failures += judge_saved_again(store)
    return replace(result, failures=failures)


def _read(store: Store, variant: str | None) -> dict[str, StoredPair]:
    """By the noisy frames' slots."""
    pairs = read_variants(store) if variant else read_pairs(store)
    return {pair.noisy.slot: pair for pair in pairs if pair.parameters.variant == variant}


def _update(store: Store, plan: TruthPlan) -> TruthResult:
    stored = _read(store, plan.variant)
    for warning in [] if plan.variant else plan.pairing.warnings:
        logger.warning("%s", warning)
    failures = make_patterns(store, plan.darks)
    plan.patterns, measurements = store.entries("darks"), store.entries("surveys")
    orders, kept, redone = {}, set(), {}
    for slot, pair in plan.pairs.items():
        try:
            parameters = plan.parameters(pair)
        except DndxError as error:
            failures.append(Failure(pair.noisy.label, str(error)))
            continue
        aligned = [measurements.get(measurement_slot(r, pair.noisy)) for r in pair.references]
        orders[slot] = PairOrder(pair, parameters, plan.masks.get(pair.noisy.digest), aligned)
        if slot in stored:
            if reasons := plan.changes(stored[slot]):
                redone[stored[slot].entry.label] = " and ".join(reasons)
            else:
                kept.add(slot)
    for which in by_reason(redone):
        logger.info("Redoing %s.", which)
    # What is no longer wanted makes room first. The dark patterns wait for the new pairs.
    unwanted = {pair.entry.slot for slot, pair in stored.items() if slot not in plan.pairs}
    remove_results(store, dependents(store, pair_slots=unwanted) | {"darks": []})
    if not plan.variant:
        store.keep_only("pairs", plan.pairs)
    failures += _make(store, orders, kept, stored)
    remove_results(store, dependents(store))  # those of the truths that were replaced
    store.tidy("variants" if plan.variant else "pairs")
    store.tidy("darks")
    pairs, before = _read(store, plan.variant), {pair.entry.path for pair in stored.values()}
    for done in pairs.values():
        if done.summary.verdict == "poor":
            logger.warning("%s is a poor pair. %s", done.entry.label, " ".join(done.summary.advice))
    made = [pair for pair in pairs.values() if pair.entry.path not in before]
    return TruthResult(made, [pairs[slot] for slot in pairs if slot in kept], failures, redone)


def _make(
    store: Store, orders: Mapping[str, PairOrder], kept: Set[str], stored: Mapping[str, StoredPair]
) -> list[Failure]:
    """Make the pairs that are not `kept`. Those of a burst share one job, and fail together."""
    together: dict[tuple[str, bool], list[PairOrder]] = defaultdict(list)
    firsts: dict[frozenset[Capture], str] = {}
    for slot, order in orders.items():
        pair = order.pair
        first = firsts.setdefault(frozenset([pair.noisy, *pair.references]), slot)
        # A mask changes what is fitted, so its pair shares nothing.
        shares = pair.noisy.role == "burst" and order.parameters.method == "matched"
        if slot not in kept:
            together[(first, True) if shares and not order.mask else (slot, False)].append(order)

    def remove_replaced(made: Sequence[PairOrder], result: object) -> None:
        """At once, or redoing a store would take twice its size."""
        for order in made:
            if old := stored.get(order.pair.noisy.slot):
                store.remove(old.entry)

    jobs = []
    for (first, _), due in together.items():
        graph = partial(burst_graph, store, orders[first], due)
        if due[-1] is orders[first]:
            graph = partial(pair_graph, store, orders[first])
        jobs.append(Job(due[0].pair.noisy.label, graph, then=partial(remove_replaced, due)))
    outcome = run_jobs("ground_truth", jobs)
    failed = [due for index, due in enumerate(together.values()) if index not in outcome.results]
    return [
        Failure(order.pair.noisy.label, failure.reason)
        for due, failure in zip(failed, outcome.failures, strict=True)
        for order in due
    ]
