"""Run many independent graphs, a few at a time. One that fails does not stop the others."""

import logging
import queue
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Lazy
from dndx.pipeline.executors import active_client as active_client
from dndx.pipeline.executors import executor
from dndx.pipeline.progress import progress
from dndx.store.files import UnusableStoreError

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 2  # at the cluster, which may have grown or gone


@dataclass(frozen=True)
class Job:
    """`build` makes the graph when its turn comes: one graph for all would be slow and large."""

    name: str
    build: Callable[[], Lazy]


@dataclass
class Outcome:
    results: dict[int, Any] = field(default_factory=dict)  # by the job's position, in order
    failures: list[Failure] = field(default_factory=list)


def run_jobs(stage: str, jobs: Sequence[Job]) -> Outcome:
    """Compute on the active client, or else on threads. Results must be small.

    A fault that every job would meet, such as a full disk or a lost scheduler, is raised.
    """
    if not jobs:
        return Outcome()
    results: dict[int, Any] = {}
    failures: dict[int, Failure] = {}
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    waiting = list(enumerate(jobs))[::-1]
    running: dict[int, Any] = {}

    def fail(index: int, error: Exception) -> None:
        if isinstance(error, UnusableStoreError):
            raise error
        logger.debug("%s failed", jobs[index].name, exc_info=True)
        failures[index] = Failure(jobs[index].name, _reason(error))

    with executor(stage) as pool, progress(stage, len(jobs)) as advance:
        try:
            while waiting or running:
                if len(running) < pool.width() and waiting:
                    index, job = waiting.pop()
                    try:
                        running[index] = pool.submit(job.build())
                        running[index].add_done_callback(lambda _, i=index: ended.put(i))
                    except Exception as error:
                        fail(index, error)
                        advance()
                    continue
                with suppress(queue.Empty):
                    index = ended.get(timeout=_SECONDS_BETWEEN_LOOKS)
                    try:
                        results[index] = pool.result(running.pop(index))
                    except Exception as error:
                        fail(index, error)
                    advance()
        finally:
            for future in running.values():
                with suppress(Exception):  # the scheduler may be what failed
                    future.cancel()
        if failures:
            pool.width()  # raises if the cluster was the cause
    return Outcome(dict(sorted(results.items())), [failures[i] for i in sorted(failures)])


def _reason(error: Exception) -> str:
    if isinstance(error, DndxError):
        return str(error)
    return f"{type(error).__name__}: {error} (set DNDX_DEBUG=1 for the traceback)"
