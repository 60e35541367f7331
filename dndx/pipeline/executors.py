"""Where graphs run: on the active dask client, or else on threads."""

import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT

from dndx.errors import DndxError
from dndx.graphs.tasks import Lazy
from dndx.pipeline.cluster import check_workers

logger = logging.getLogger(__name__)

_SECONDS_TO_WARNING = 10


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

    def submit(self, graph: Lazy) -> Any:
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

    def submit(self, graph: Lazy) -> Any:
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
