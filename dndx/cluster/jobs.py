"""Run many independent graphs, a few at a time. One that fails does not stop the others."""

import logging
import queue
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from dask.system import CPU_COUNT

from dndx.cluster.connect import check_workers
from dndx.cluster.progress import progress
from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Delayed
from dndx.store.filesystem import UnusableStoreError

logger = logging.getLogger(__name__)

_SECONDS_TO_WARNING = 10

_SECONDS_BETWEEN_LOOKS = 2  # at the cluster, which may have grown or gone


class ClusterLostError(DndxError):
    def __init__(self) -> None:
        super().__init__(
            "The connection to the dask scheduler was lost. Start it again and run the same "
            "command; finished results are kept."
        )


class WorkerKilledError(DndxError):
    def __init__(self) -> None:
        super().__init__(
            "its task killed several workers. If they ran out of memory, raise --memory-limit or "
            "use fewer --workers; otherwise a damaged file or a denoiser crashes them."
        )


def active_client() -> Any:
    """The dask client in use, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


class Threads:
    def __init__(self, stack: ExitStack) -> None:
        self._graphs, self._tasks = ThreadPoolExecutor(CPU_COUNT), ThreadPoolExecutor(CPU_COUNT)
        stack.callback(self._graphs.shutdown, cancel_futures=True)
        stack.callback(self._tasks.shutdown, cancel_futures=True)

    def width(self) -> int:
        return int(CPU_COUNT)

    def submit(self, graph: Delayed) -> Any:
        return self._graphs.submit(graph.compute, pool=self._tasks)

    def result(self, future: Any) -> Any:
        return future.result()


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._last_staffed, self._has_warned = time.monotonic(), False

    def width(self) -> int:
        """How many graphs to keep in flight. Workers come and go, so each call asks anew."""
        try:
            threads = self._client.nthreads() if self._client.status == "running" else None
            if threads and (new := threads.keys() - self._checked):
                check_workers(self._client, new)
                self._checked |= new
        except (OSError, CancelledError) as error:
            raise ClusterLostError from error
        if threads is None:
            raise ClusterLostError
        if threads:
            self._last_staffed = time.monotonic()
        elif not self._has_warned and time.monotonic() - self._last_staffed > _SECONDS_TO_WARNING:
            logger.warning("The scheduler has no workers; waiting for one.")
            self._has_warned = True
        # An adaptive cluster grows only while tasks wait, so there is always one more.
        return int(sum(threads.values())) + 1

    def submit(self, graph: Delayed) -> Any:
        # Earlier graphs go first, so that results come steadily and the time left is right.
        return self._client.compute(graph, fifo_timeout="0ms")

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker as error:
            raise WorkerKilledError from error


@contextmanager
def executor(stage: str) -> Iterator[Threads | Cluster]:
    client = active_client()
    with ExitStack() as stack:
        if client is None:
            yield Threads(stack)
        else:
            from distributed import span

            stack.enter_context(span(stage))
            yield Cluster(client)


@dataclass(frozen=True)
class Job:
    """`build` makes the graph when its turn comes: one graph for all would be slow and large."""

    name: str
    build: Callable[[], Delayed]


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
    ends: dict[int, Any] = {}
    with executor(stage) as pool, progress(stage, len(jobs)) as advance:
        suspects = []
        for index, end in _ends(pool, dict(enumerate(jobs))):
            if isinstance(end, _Failed) and end.killed_workers and len(jobs) > 1:
                suspects.append(index)
            else:
                ends[index] = end
                advance()
        # A worker takes all its tasks down with it. Alone, the blameless ones go through.
        for index in suspects:
            ends.update(_ends(pool, {index: jobs[index]}))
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
        if not isinstance(error, DndxError):
            self.reason = f"{type(error).__name__}: {error} (set DNDX_DEBUG=1 for the traceback)"


def _ends(pool: Threads | Cluster, jobs: dict[int, Job]) -> Iterator[tuple[int, Any]]:
    """Each job's result or `_Failed`, as it ends."""
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    waiting = list(jobs)[::-1]
    running: dict[int, Any] = {}
    try:
        # The width is asked for once more at the end, since it raises if the cluster is gone.
        while (width := pool.width()) and (waiting or running):
            try:
                if waiting and len(running) < width:
                    index = waiting.pop()
                    running[index] = pool.submit(jobs[index].build())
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
