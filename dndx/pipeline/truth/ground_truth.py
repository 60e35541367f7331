"""Make the ground truth of a store's pairs. A second run does only what has changed."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from dndx import revisions
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.pipeline.calibrate.calibrate import calibrate, is_outdated
from dndx.pipeline.calibrate.darks import dark_patterns, forget_unused_patterns
from dndx.pipeline.calibrate.measure import measurement_slot
from dndx.pipeline.truth.graph import pair_graph
from dndx.pipeline.truth.parameters import (
    calibration_parameters,
    changes,
    is_calibrated,
    shot_frames,
)
from dndx.sources.pairing import pair_up
from dndx.store.captures import read_captures
from dndx.store.masks import mask_entries
from dndx.store.noise import read_noise
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Location, Store
from dndx.truth.graph import check_method

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TruthResult:
    """The store's pairs: `made` by this call, and `kept` as they were."""

    made: list[StoredPair]
    kept: list[StoredPair]
    failures: list[Failure]
    redone: dict[str, str] = field(default_factory=dict)  # why, by label, of those made again


def make_ground_truth(
    store: Location, *, method: str = "matched", subtract_darks: bool = False
) -> TruthResult:
    """Store the ground truth of every pair, for `open_pairs`.

    Frames that the calibration has not seen are calibrated first. A pair that fails is named in the
    result, and the rest go on.

    Parameters
    ----------
    store : str or path
        The store's folder or URL.
    method : {"matched", "paper"}
        The more accurate default, or the paper's own method.
    subtract_darks : bool
        Take the fixed pattern of the frames with the role "dark" off the noisy frames and the
        references. `open_pairs` and the scores then see them so; `open_captures` stays as shot.

    Returns
    -------
    TruthResult
        The pairs that were `made` now or `kept` as they were, and the `failures`. `redone` says
        why each stored pair that was made again had to be.
    """
    check_method(method)
    opened = Store.open(store)
    with opened.writing():
        captures, noise, failures = read_captures(opened), read_noise(opened), []
        if is_outdated(captures, noise):
            failures += calibrate(opened).failures
            captures, noise = read_captures(opened), read_noise(opened)
        pairing = pair_up(captures)
        for warning in pairing.warnings:
            logger.warning("%s", warning)
        frames = [frame for pair in pairing.pairs for frame in shot_frames(pair)]
        darks, unread = dark_patterns(opened, captures, frames) if subtract_darks else ({}, [])
        masks, measurements = mask_entries(opened), opened.entries("surveys")
        stored = {pair.noisy.slot: pair for pair in read_pairs(opened)}
        jobs, current, redone = [], set(), {}
        for pair in pairing.pairs:
            if not is_calibrated(pair, noise):
                reason = (
                    "its camera and ISO have no calibration. Put that right, and run this again."
                )
                failures.append(Failure(pair.noisy.label, reason))
                continue
            mask = masks.get(pair.noisy.digest)
            parameters = {
                "method": "given" if pair.truth_is_given else method,
                "revision": revisions.TRUTH,
                "mask": mask and mask.key,
                **calibration_parameters(pair, noise[pair.noisy.camera], darks),
            }
            if old := stored.get(pair.noisy.slot):
                if not (reasons := " and ".join(changes(old, pair, parameters))):
                    current.add(pair.noisy.slot)
                    continue
                redone[pair.noisy.label] = reasons
            own = [measurements.get(measurement_slot(r, pair.noisy)) for r in pair.references]
            graph = partial(pair_graph, opened, pair, parameters, mask, own)
            jobs.append(Job(pair.noisy.label, graph))
        _log_reasons(redone)
        outcome = run_jobs("ground_truth", jobs)
        _forget_others(opened, {pair.noisy.slot for pair in pairing.pairs})
        forget_unused_patterns(opened)
        pairs = read_pairs(opened)
    for done in pairs:
        if done.summary.verdict == "poor":
            logger.warning("%s is a poor pair. %s", done.label, " ".join(done.summary.advice))
    before = {pair.entry.path for pair in stored.values()}
    made = [pair for pair in pairs if pair.entry.path not in before]
    kept = [pair for pair in pairs if pair.noisy.slot in current]
    return TruthResult(made, kept, failures + unread + outcome.failures, redone)


def _log_reasons(redone: Mapping[str, str]) -> None:
    by_reason = defaultdict(list)
    for label, reason in redone.items():
        by_reason[reason].append(label)
    for reason, (first, *others) in by_reason.items():
        more = f" and {len(others)} more" if others else ""
        logger.info("Redoing %s%s, because %s.", first, more, reason)


def _forget_others(store: Store, slots: set[str]) -> None:
    for slot, entry in store.entries("pairs").items():
        if slot not in slots:
            store.remove(entry)
    store.tidy("pairs")
