"""Run many independent graphs, a few at a time. One that fails does not stop the others."""

import logging
import os
import queue
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Lazy
from dndx.pipeline.progress import progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """`build` makes the graph when its turn comes: one graph for all would be slow and large."""

    name: str
    build: Callable[[], Lazy]


@dataclass
class Outcome:
    results: dict[int, Any] = field(default_factory=dict)  # by the job's position, in order
    failures: list[Failure] = field(default_factory=list)


def active_client() -> Any:
    """The dask client in use, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def run_jobs(stage: str, jobs: Sequence[Job]) -> Outcome:
    """Compute on the active client, or else on threads. Results must be small."""
    results: dict[int, Any] = {}
    failures: dict[int, Failure] = {}
    ended: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    waiting = list(enumerate(jobs))[::-1]
    running: dict[int, Any] = {}
    with _executor(stage) as (submit, width), progress(stage, len(jobs)) as advance:
        while waiting or running:
            try:
                if waiting and len(running) < width():
                    index, job = waiting.pop()
                    running[index] = submit(job.build())
                    running[index].add_done_callback(lambda f, i=index: ended.put((i, f)))
                    continue
                index, future = ended.get()
                del running[index]
                results[index] = future.result()
            except Exception as error:
                logger.debug("%s failed", jobs[index].name, exc_info=True)
                failures[index] = Failure(jobs[index].name, _reason(error))
            future = None  # lets the cluster forget the result
            advance()
    return Outcome(dict(sorted(results.items())), [failures[i] for i in sorted(failures)])


@contextmanager
def _executor(stage: str) -> Iterator[tuple[Callable[[Lazy], Any], Callable[[], int]]]:
    """How to start a graph, and how many to keep in flight."""
    client = active_client()
    if client is not None:
        from distributed import span

        with span(stage):
            # Asked anew each time, since clusters grow.
            yield client.compute, lambda: sum(client.nthreads().values()) + 1
        return
    cores = os.cpu_count() or 1
    with ExitStack() as stack:
        graphs, tasks = ThreadPoolExecutor(cores), ThreadPoolExecutor(cores)
        stack.callback(graphs.shutdown, cancel_futures=True)
        stack.callback(tasks.shutdown, cancel_futures=True)
        yield lambda graph: graphs.submit(graph.compute, pool=tasks), lambda: cores


def _reason(error: Exception) -> str:
    if isinstance(error, DndxError):
        return str(error)
    if type(error).__name__ == "KilledWorker":
        return (
            "its task killed several workers, most likely for lack of memory. Raise "
            "--memory-limit or use fewer --workers, then run the same command again."
        )
    return f"{type(error).__name__}: {error} (set DNDX_DEBUG=1 for the traceback)"
