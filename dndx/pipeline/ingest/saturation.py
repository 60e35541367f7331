"""Give each stored capture the clip levels that it and the other frames of its scene show."""

from functools import partial

from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.pipeline.upkeep.dependents import remove_captures
from dndx.sources.inspection.response import with_scene_clip_levels
from dndx.store.arrays import StoredArray
from dndx.store.captures import read_captures, update_origin, write_capture
from dndx.store.store import Store


def settle_clip_levels(store: Store) -> tuple[list[Capture], list[Failure]]:
    """The captures that changed. Each is a new one to the store, so its results are redone.

    Call it, while writing, whenever captures have come or gone.
    """
    stored, jobs = read_captures(store, as_stated=True), []
    for old, new in zip(stored, with_scene_clip_levels(stored), strict=True):
        if old.is_damaged:
            continue
        if new.clip_high != old.clip_high:
            jobs.append(Job(new.label, partial(task, "ingest", _rewrite, store, new)))
        elif new.details.warnings != old.details.warnings:
            update_origin(store, new)
    outcome = run_jobs("saturation", jobs)
    if jobs:
        remove_captures(store)  # those that were replaced
    return list(outcome.results.values()), outcome.failures


def _rewrite(store: Store, capture: Capture) -> Capture:
    counts = StoredArray(store.files, f"{capture.group}/counts", capture.label, capture.shape)
    return write_capture(store, capture, counts.read(Box.whole(capture.shape)), slot=capture.slot)
