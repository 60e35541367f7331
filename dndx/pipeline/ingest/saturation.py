"""Store a capture again with lower clip levels, where its scene shows that it saturates softly."""

from functools import partial

from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.sources.inspection.response import saturated_captures
from dndx.store.arrays import StoredArray
from dndx.store.captures import read_captures, write_capture
from dndx.store.store import Store


def lower_clip_levels(store: Store) -> tuple[list[Capture], list[Failure]]:
    """The captures that changed. Each is a new one to the store, so its results are redone."""
    jobs = [
        Job(capture.label, partial(task, "ingest", partial(_rewrite, store, capture)))
        for capture in saturated_captures([c for c in read_captures(store) if not c.is_damaged])
    ]
    if not jobs:
        return [], []
    outcome = run_jobs("saturation", jobs)
    store.tidy("captures")
    return list(outcome.results.values()), outcome.failures


def _rewrite(store: Store, capture: Capture) -> Capture:
    counts = StoredArray(store.files, f"{capture.group}/counts", capture.label, capture.shape)
    return write_capture(store, capture, counts.read(Box.whole(capture.shape)), slot=capture.slot)
