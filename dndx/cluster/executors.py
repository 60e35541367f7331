"""What computes a job's graph: the active dask client, or else threads."""

import logging
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from dask.highlevelgraph import HighLevelGraph
from dask.local import get_async
from dask.system import CPU_COUNT

from dndx.cluster.allocator import keep_freed_memory
from dndx.cluster.connect import check_workers
from dndx.cluster.progress import COMPILING, relay_compiling
from dndx.errors import DndxError
from dndx.graphs.tasks import Delayed
from dndx.kernels.compile import announce_compiling

logger = logging.getLogger(__name__)

_SECONDS_TO_WARNING = 10  # without a worker
_SECONDS_BETWEEN_COUNTS = 2  # of the threads: after each job, a hundred workers would wait for it
_SECONDS_TO_FINISH = 4  # for running tasks, after Ctrl-C
_THREADS_A_SPARE = 4  # for each graph that is submitted ahead
_LIGHT_AHEAD = 16  # more graphs, if they hold no pixels while they wait
_PRIORITY = -1  # what the user computes meanwhile goes first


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


class Raised(NamedTuple):
    """In the place of a future or a result."""

    error: Exception


def _tried(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except Exception as error:
        return Raised(error)


@contextmanager
def executor(stage: str, *, light: bool) -> Iterator["Threads | Cluster"]:
    client = active_client()
    with ExitStack() as stack:
        if client is None:
            yield Threads(stack)
        else:
            from distributed import span

            stack.enter_context(span(stage))
            client.subscribe_topic(COMPILING, lambda event: announce_compiling())
            yield Cluster(client, _LIGHT_AHEAD if light else 0)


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
        self.threads, self.ahead = int(CPU_COUNT), 0
        self._graphs, self._tasks = _DaemonPool(self.threads), _DaemonPool(self.threads)
        stack.callback(self._graphs.stop, 0)
        stack.callback(self._tasks.stop, _SECONDS_TO_FINISH)

    def width(self) -> int:
        return self.threads

    def submit(self, graphs: Sequence[Delayed]) -> list[Any]:
        scheduler = partial(get_async, self._tasks.submit, self.threads)
        return [self._graphs.submit(partial(g.compute, scheduler=scheduler)) for g in graphs]

    def results(self, futures: Sequence[Any]) -> list[Any]:
        return [_tried(future.result) for future in futures]


class _DaemonPool:
    """Python would wait at its exit for the threads of its own pool, even after Ctrl-C."""

    def __init__(self, size: int) -> None:
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._calls, self._lock, self._is_stopped = queue.SimpleQueue(), threading.Lock(), False
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size)]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if self._is_stopped:
                raise CancelledError
            self._calls.put((future, partial(function, *args)))
        return future

    def stop(self, seconds: float) -> None:
        """Drop the calls that have not begun, and give the others so long to end."""
        with self._lock:
            self._is_stopped = True
        for _ in self._threads:
            self._calls.put(None)
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _serve(self) -> None:
        while call := self._calls.get():
            future, function = call
            if self._is_stopped:
                future.cancel()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except BaseException as error:
                    future.set_exception(error)
            del call, future, function  # or their pixels would stay while this thread waits


class Cluster:
    def __init__(self, client: Any, ahead: int) -> None:
        self.ahead = ahead  # graphs beyond the width, with which a batch is filled up
        self._client, self.threads, self._others_wait = client, 0, False
        self._counted = -math.inf
        self._checked: set[str] = set()
        self._last_staffed, self._has_warned = time.monotonic(), False

    def width(self) -> int:
        """How many graphs to keep in flight, so that no thread waits while the next is built.

        None while the user's own tasks are queued: dask starts those only on a worker that has
        nothing left to do, whatever their priority.
        """
        if time.monotonic() > self._counted + _SECONDS_BETWEEN_COUNTS or not self.threads:
            self._count_threads()
        if self._others_wait and self.threads:
            return 0
        return self.threads + 1 + self.threads // _THREADS_A_SPARE

    def _count_threads(self) -> None:
        """Workers come and go, and so may the scheduler."""
        try:
            if self._client.status != "running":
                raise ClusterLostError
            threads, self._others_wait = self._client.run_on_scheduler(_load)
            if new := threads.keys() - self._checked:
                check_workers(self._client, new)
                self._client.run(_prepare, workers=list(new), on_error="ignore")
                self._checked |= new
        except (OSError, CancelledError) as error:
            raise ClusterLostError from error
        if threads:
            self._last_staffed = time.monotonic()
        elif not self._has_warned and time.monotonic() - self._last_staffed > _SECONDS_TO_WARNING:
            logger.warning("The scheduler has no workers; waiting for one.")
            self._has_warned = True
        self.threads, self._counted = sum(threads.values()), time.monotonic()

    def submit(self, graphs: Sequence[Delayed]) -> list[Any]:
        """A future for each, or what it `Raised`."""
        if not graphs:
            return []
        try:
            whole, keys = HighLevelGraph.merge(*(g.dask for g in graphs)), [g.key for g in graphs]
            # Earlier graphs go first, so that results come steadily and the time left is right.
            order = {"priority": _PRIORITY, "fifo_timeout": "0ms"}
            return list(self._client.get(whole, keys, sync=False, **order))
        except Exception as error:  # one that cannot be pickled must not fail the others
            return [self.submit([g])[0] for g in graphs] if len(graphs) > 1 else [Raised(error)]

    def results(self, futures: Sequence[Any]) -> list[Any]:
        """The result of each, or what it `Raised`."""
        try:
            with suppress(Exception):
                return list(self._client.gather(futures))
            self._counted = -math.inf  # it may be the cluster that failed
            return [_tried(_result, future) for future in futures]
        finally:
            for future in futures:
                future.release()  # an error's traceback would keep it


def _prepare(dask_worker: Any) -> None:
    relay_compiling(dask_worker)
    keep_freed_memory()


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise WorkerKilledError from error


def _load(dask_scheduler: Any) -> tuple[dict[str, int], bool]:
    """The threads of each worker, and whether the user's own tasks are queued."""
    threads = {address: worker.nthreads for address, worker in dask_scheduler.workers.items()}
    queued = dask_scheduler.queued
    return threads, bool(queued) and -queued.peek().priority[0] > _PRIORITY
