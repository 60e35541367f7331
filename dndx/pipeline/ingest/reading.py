"""What `ingest` and `preview` share: tasks that read a source's files, and what they show."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.sources.entry import SourceFrame
from dndx.sources.read import read_capture
from dndx.sources.stacks import count_frames, may_be_stack

logger = logging.getLogger(__name__)

T = TypeVar("T")


def run_each(
    stage: str,
    function: Callable[..., T],
    entries: Mapping[int, SourceFrame],
    arguments: Callable[[int], tuple[Any, ...]] = lambda index: (),
    then: Callable[[T], None] | None = None,
) -> tuple[dict[int, T], dict[int, Failure]]:
    """`function(entry, *arguments(index))` in a task for each entry. Both results are by index."""
    jobs = [
        Job(entry.label, partial(task, stage, function, entry, *arguments(index)), then=then)
        for index, entry in entries.items()
    ]
    outcome, indices = run_jobs(stage, jobs, light=True), list(entries)
    results = {indices[n]: value for n, value in outcome.results.items()}
    failed = [index for index in indices if index not in results]
    return results, {
        index: Failure(entries[index].file.url, failure.reason)
        for index, failure in zip(failed, outcome.failures, strict=True)
    }


def read_metadata(entry: SourceFrame) -> Capture:
    return read_capture(entry)[0]


def stack_sizes(entries: Sequence[SourceFrame], failed: Iterable[int]) -> dict[int, int]:
    """Of the entries that failed because their file holds several frames."""
    doubted = {index: entries[index] for index in failed if may_be_stack(entries[index])}
    sizes, _ = run_each("count", count_frames, doubted)  # the others' failures are known
    return {index: size for index, size in sizes.items() if size > 1}


def duplicates(captures: Iterable[Capture]) -> dict[Capture, list[Capture]]:
    """The first of several captures that are one shot, such as a file and its copy, and the rest.

    As repeats they would have no noise between them. Saturated frames are equal of themselves.
    """
    shots: dict[tuple[object, ...], list[Capture]] = defaultdict(list)
    for c in captures:
        if c.digest and not c.details.constant:
            settings = c.iso, c.exposure_time, c.f_number
            shots[c.scene, c.camera, c.digest, settings, c.role, c.details.truth_of].append(c)
    found = {first: copies for first, *copies in shots.values() if copies}
    for first, copies in found.items():
        for copy in copies:
            logger.warning("%s is a duplicate of %s, and taken once.", copy.source, first.source)
    return found


def log_warnings(captures: Iterable[Capture]) -> None:
    """Each warning once, however many frames it is about."""
    frames: dict[str, list[str]] = defaultdict(list)
    for capture in captures:
        for warning in capture.details.warnings:
            frames[warning].append(capture.label)
    for warning, (first, *others) in frames.items():
        logger.warning("%s%s %s", first, f" (like {len(others)} more)" if others else "", warning)
