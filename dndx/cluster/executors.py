"""What computes a job's graph: the active dask client, or else threads."""

import logging
import math
import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta

from dndx.cluster.connect import check_workers
from dndx.cluster.progress import COMPILING, relay_compiling
from dndx.errors import DndxError
from dndx.graphs.tasks import Delayed
from dndx.kernels.compile import announce_compiling

logger = logging.getLogger(__name__)

_SECONDS_TO_WARNING = 10  # without a worker
_SECONDS_BETWEEN_COUNTS = 0.5  # of the threads: after each job, a hundred workers would wait for it
_THREADS_A_SPARE = 4  # for each graph that is submitted ahead
_GROWTH = 3  # an adaptive cluster is asked for at most this many times its threads at once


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


@contextmanager
def executor(stage: str) -> Iterator["Threads | Cluster"]:
    client = active_client()
    with ExitStack() as stack:
        if client is None:
            yield Threads(stack)
        else:
            from distributed import span

            stack.enter_context(span(stage))
            client.subscribe_topic(COMPILING, lambda event: announce_compiling())
            cluster = Cluster(client)
            stack.callback(cluster.announce, 0)
            yield cluster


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

    def should_spread(self, waiting: int, total: int) -> bool:
        """Always: small tasks cost little here, and Ctrl-C waits for none for long."""
        return True

    def announce(self, seconds: float) -> None:
        """There will be no more threads."""

    def submit(self, graph: Delayed) -> Any:
        return self._graphs.submit(graph.compute, pool=self._tasks)

    def result(self, future: Any) -> Any:
        return future.result()


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, 0
        self._counted = -math.inf
        self._checked: set[str] = set()
        self._placeholders: list[Any] = []
        self._last_staffed, self._has_warned = time.monotonic(), False

    def width(self) -> int:
        """How many graphs to keep in flight, so that no thread waits while the next is built."""
        if time.monotonic() > self._counted + _SECONDS_BETWEEN_COUNTS or not self._threads:
            self._count_threads()
        return self._threads + 1 + self._threads // _THREADS_A_SPARE

    def _count_threads(self) -> None:
        """Workers come and go, and so may the scheduler."""
        try:
            threads = self._client.nthreads() if self._client.status == "running" else None
            if threads and (new := threads.keys() - self._checked):
                check_workers(self._client, new)
                self._client.run(relay_compiling, workers=list(new), on_error="ignore")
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
        self._threads, self._counted = sum(threads.values()), time.monotonic()

    def should_spread(self, waiting: int, total: int) -> bool:
        """Whether the next job is among the last ones, which would leave half the threads idle."""
        if dask.config.get("optimization.fuse.active", None) is False:
            return True
        last = total % max(self._threads, 1)
        return total == 1 or waiting <= last <= self._threads // 2

    def announce(self, seconds: float) -> None:
        """Show the scheduler the work that is not submitted yet: `seconds` on today's threads.

        An adaptive cluster grows by the expected time of the tasks that are ready, and a graph has
        few of those at any moment. Placeholders make up for it. They ask for a resource that no
        worker has, so they never run, and each counts as a task of unknown duration.
        """
        if getattr(self._client.cluster, "_adaptive", "unknown") is None:
            return
        each, target = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("scheduler.unknown-task-duration", "adaptive.target-duration")
        )
        wanted = math.ceil(min(seconds, _GROWTH * target) * self._threads / each)
        del self._placeholders[wanted:]
        if missing := wanted - len(self._placeholders):
            keys = [f"waiting_jobs-{uuid.uuid4().hex}" for _ in range(missing)]
            options = {"key": keys, "resources": {"more workers": 1}}
            self._placeholders += self._client.map(int, range(missing), **options)

    def submit(self, graph: Delayed) -> Any:
        # Earlier graphs go first, so that results come steadily and the time left is right.
        return self._client.compute(graph, fifo_timeout="0ms")

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except Exception as error:
            self._counted = -math.inf  # it may be the cluster that failed
            if isinstance(error, KilledWorker):
                raise WorkerKilledError from error
            raise
