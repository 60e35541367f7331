"""Give each stored capture the white level that its camera shows, and the clip levels that it and
the other frames of its scene show."""

from dataclasses import replace
from functools import partial

from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.upkeep.dependents import remove_captures
from dndx.sources.inspection.response import with_scene_clip_levels
from dndx.sources.inspection.saturation import clip_levels
from dndx.sources.inspection.white_level import with_camera_white_levels
from dndx.store.arrays import StoredArray
from dndx.store.captures import read_captures, update_origin, write_capture
from dndx.store.store import Store


def settle_clip_levels(store: Store) -> tuple[list[Capture], list[Failure]]:
    """The captures that changed. Each is a new one to the store, so its results are redone.

    Call it, while writing, whenever captures have come or gone.
    """
    rescaled, failures = _settle_white_levels(store)
    stored, jobs = read_captures(store, as_stated=True), []
    for old, new in zip(stored, with_scene_clip_levels(stored), strict=True):
        if old.is_damaged:
            continue
        if new.clip_high != old.clip_high:
            jobs.append(Job(new.label, partial(task, "ingest", _rewrite, store, new)))
        elif new.details.warnings != old.details.warnings:
            update_origin(store, new)
    rewritten, more_failures = _replace_captures(store, jobs)
    return list({c.slot: c for c in rescaled + rewritten}.values()), failures + more_failures


def _settle_white_levels(store: Store) -> tuple[list[Capture], list[Failure]]:
    stored = read_captures(store, as_stated=True)
    jobs = [
        Job(new.label, partial(task, "ingest", _rescale, store, new))
        for old, new in zip(stored, with_camera_white_levels(stored), strict=True)
        if new.white_level != old.white_level and not old.is_damaged
    ]
    return _replace_captures(store, jobs) if jobs else ([], [])


def _replace_captures(store: Store, jobs: list[Job]) -> tuple[list[Capture], list[Failure]]:
    outcome = run_jobs("saturation", jobs)
    if jobs:
        remove_captures(store)  # those that were replaced
    return list(outcome.results.values()), outcome.failures


def _rewrite(store: Store, capture: Capture) -> Capture:
    return write_capture(store, capture, _counts(store, capture), slot=capture.slot)


def _rescale(store: Store, capture: Capture) -> Capture:
    """Where a frame clips is judged against its white level, and so is measured again."""
    counts, stated = _counts(store, capture), capture.details.stated.get("clip_level")
    clips = [
        clip_levels(plane, black, capture.white_level, may_be_soft=True)
        for plane, black in zip(counts, capture.black_level, strict=True)
    ]
    low, high = tuple(c.low for c in clips), tuple(float(stated or c.high) for c in clips)
    capture = replace(capture, clip_low=low, clip_high=high).with_details(own_clip_high=high)
    return write_capture(store, capture, counts, slot=capture.slot)


def _counts(store: Store, capture: Capture) -> Array:
    counts = StoredArray(store.files, f"{capture.group}/counts", capture.label, capture.shape)
    return counts.read(Box.whole(capture.shape))
