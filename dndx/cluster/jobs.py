"""Run many independent graphs, a few at a time. One that fails does not stop the others."""

import logging
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dndx.cluster.executors import Cluster, Threads, WorkerKilledError, executor
from dndx.cluster.executors import active_client as active_client
from dndx.cluster.fusion import fused
from dndx.cluster.progress import progress
from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Delayed
from dndx.store.filesystem import UnusableStoreError

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 2  # at the cluster, which may have grown or gone


@dataclass(frozen=True)
class Job:
    """`build` makes the graph when its turn comes: one graph for all would be slow and large."""

    name: str
    build: Callable[[], Delayed]
    faults: Callable[[Any], str | None] | None = None  # what failed, of a job that gave a result


@dataclass
class Outcome:
    results: dict[int, Any] = field(default_factory=dict)  # by the job's position, in order
    failures: list[Failure] = field(default_factory=list)


def run_jobs(stage: str, jobs: Sequence[Job], *, fuse: bool = False) -> Outcome:
    """Compute on the active client, or else on threads. Results must be small.

    With `fuse`, a worker may build and compute a job's whole graph as one task, which spares the
    scheduler and the client. Each `build` is then pickled, so it should hold little.

    A fault that every job would meet, such as a full disk or a lost scheduler, is raised.
    """
    if not jobs:
        return Outcome()
    ends: dict[int, Any] = {}
    with executor(stage) as pool, progress(stage, len(jobs)) as advance:
        interrupted = []
        for index, end in _ends(pool, stage, dict(enumerate(jobs)), fuse):
            if isinstance(end, _Failed) and end.killed_workers and len(jobs) > 1:
                interrupted.append(index)
            else:
                ends[index] = end
                advance()
        # A worker takes all its tasks down with it. Alone, the others go through.
        for index in interrupted:
            ends.update(_ends(pool, stage, {index: jobs[index]}, fuse))
            advance()
    in_order = sorted(ends.items())
    return Outcome(
        {index: end for index, end in in_order if not isinstance(end, _Failed)},
        [
            Failure(jobs[index].name, end.reason)
            for index, end in in_order
            if isinstance(end, _Failed)
        ],
    )


class _Failed:
    """Keeps the words only: the error's traceback would hold on to the task's pixels."""

    def __init__(self, job: Job, error: Exception) -> None:
        if isinstance(error, UnusableStoreError):
            raise error
        logger.debug("%s failed", job.name, exc_info=error)
        self.killed_workers = isinstance(error, WorkerKilledError)
        self.reason = str(error)
        if isinstance(error, MemoryError):
            self.reason = f"memory ran out ({error}). Allow more, or use fewer workers."
        elif not isinstance(error, DndxError):
            self.reason = f"{type(error).__name__}: {error} (set DNDX_DEBUG=1 for the traceback)"


def _ends(
    pool: Threads | Cluster, stage: str, jobs: dict[int, Job], fuse: bool
) -> Iterator[tuple[int, Any]]:
    """Each job's result or `_Failed`, as it ends."""
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    waiting = list(jobs)[::-1]
    running: dict[int, Any] = {}
    start = announced = time.monotonic()
    try:
        # The width is asked for once more at the end, since it raises if the cluster is gone.
        while (width := pool.width()) and (waiting or running):
            if (now := time.monotonic()) - announced > _SECONDS_BETWEEN_LOOKS:
                done = len(jobs) - len(waiting) - len(running)
                pool.announce((now - start) / max(done, 1) * len(waiting))
                announced = now
            try:
                if waiting and len(running) < width:
                    is_fused = fuse and not pool.should_spread(len(waiting), len(jobs))
                    build = jobs[index := waiting.pop()].build
                    running[index] = pool.submit(fused(stage, build) if is_fused else build())
                    running[index].add_done_callback(lambda _, i=index: ended.put(i))
                    continue
                index = ended.get(timeout=_SECONDS_BETWEEN_LOOKS)
                end = pool.result(running.pop(index))
            except queue.Empty:
                continue
            except Exception as error:
                end = _Failed(jobs[index], error)
            yield index, end
    finally:
        for future in running.values():
            with suppress(Exception):  # the scheduler may be what failed
                future.cancel()
