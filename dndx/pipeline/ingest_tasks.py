"""The tasks of an ingest: one to a file. Only these touch pixels."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from dndx.capture import Capture
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.pipeline.jobs import Job, run_jobs
from dndx.sources.changes import origin
from dndx.sources.entry import Entry
from dndx.sources.locations import open_file
from dndx.sources.places import Place
from dndx.sources.reading import file_checksum, read_capture
from dndx.store.captures import write_capture
from dndx.store.store import Store

logger = logging.getLogger(__name__)


def run_each(
    stage: str, calls: Mapping[int, tuple[Any, ...]], function: Callable[..., Any]
) -> tuple[dict[int, Any], list[Failure]]:
    """`function(entry, ...)` in a task for each call, with the results under the calls' keys."""
    if not calls:
        return {}, []
    # Bound beforehand, or dask would search every record for lazy parts.
    bound = [(args[0].file.url, partial(function, *args)) for args in calls.values()]
    outcome = run_jobs(stage, [Job(url, partial(task, stage, call)) for url, call in bound])
    keys = list(calls)
    return {keys[n]: value for n, value in outcome.results.items()}, outcome.failures


def checksum(entry: Entry) -> str:
    with open_file(entry.file.url) as file:
        return file_checksum(file)


def look(entry: Entry) -> Capture:
    return read_capture(entry)[0]


def store_capture(entry: Entry, place: Place, store: Store, listed_in: str) -> Capture:
    capture, counts = read_capture(entry)
    details = (
        capture.details | origin(entry) | {"listed_in": listed_in, "grouped": entry.is_grouped}
    )
    capture = replace(capture, name=place.name_for(capture.camera), details=details)
    return write_capture(store, capture, counts, slot=place.slot)


def log_doubts(captures: Iterable[Capture]) -> None:
    """Each warning once, however many frames it is about."""
    frames: dict[str, list[str]] = defaultdict(list)
    for capture in captures:
        for warning in capture.details["warnings"]:
            frames[warning].append(capture.label)
    for warning, (first, *others) in frames.items():
        logger.warning("%s%s %s", first, f" (like {len(others)} more)" if others else "", warning)


def log_repeats(groups: Iterable[list[Capture]]) -> None:
    for first, *copies in groups:
        for copy in copies:
            logger.warning("%s is a duplicate of %s, and taken once.", copy.source, first.source)
