"""A cluster on this machine that listens on loopback only, and starts and stops quickly.

Start-up is nearly all imports, so the workers do theirs while the command does its own.
"""

import asyncio
import importlib
import logging
import multiprocessing.resource_tracker
import signal
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed.system import MEMORY_LIMIT

from dndx.errors import DndxError, UsageError

_AMPLE_MEMORY = 1_000_000_000  # for one worker
_LEAST_MEMORY = "300MB"  # an idle worker takes nearly that, and would be killed again and again
_ATTEMPTS = 3  # to start a worker
_DASHBOARD = "127.0.0.1:8787"
_QUIET_LOOPBACK = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
_PRELOAD = "dndx.cluster.preload"
_SETTINGS = {
    # Tasks hold their pixels themselves, so a paused worker would free nothing and never resume.
    "distributed.worker.memory.pause": False,
    "distributed.admin.tick.interval": "500ms",
    # dask has glibc hand back every freed array, and the next block then faults its pages in.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 * 2**20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
}


@contextmanager
def local_client(workers: int | None, memory_limit: str | None, *, profile: bool) -> Iterator[Any]:
    # A fifth of the work holds the GIL, and users' denoisers may all the time.
    workers = workers or max(min(CPU_COUNT, MEMORY_LIMIT // _AMPLE_MEMORY), 1)
    share = parse_bytes(memory_limit) if memory_limit else MEMORY_LIMIT // workers
    if share < parse_bytes(_LEAST_MEMORY):
        raise UsageError(
            f"A worker needs {_LEAST_MEMORY} at the very least, and would have {share // 10**6}MB. "
            "Raise --memory-limit, or use fewer --workers."
        )
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": profile}))
        with _deaf_to_ctrl_c(), warnings.catch_warnings():
            # With the usual port taken dask picks another, and we print which.
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = distributed.LocalCluster(
                n_workers=0,
                dashboard_address=_DASHBOARD,
                scheduler_kwargs={"dashboard": False},
                **_QUIET_LOOPBACK,
            )
            stack.enter_context(cluster)
        cluster.scheduler.http_application.add_application(_DashboardOnDemand(cluster.scheduler))
        starting = [
            asyncio.run_coroutine_threadsafe(
                _start_worker(cluster.scheduler_address, max(CPU_COUNT // workers, 1), share),
                cluster.loop.asyncio_loop,
            )
            for _ in range(workers)
        ]
        stack.callback(cluster.sync, _stop_workers, starting)
        client = stack.enter_context(distributed.Client(cluster))
        importlib.import_module(_PRELOAD)
        for worker in starting:
            worker.result()
        yield client


async def _start_worker(scheduler: str, threads: int, memory: int) -> Any:
    """A nanny replaces a worker that dies later, but not one that dies as it starts."""
    preload = [_PRELOAD, *dask.config.get("distributed.worker.preload")]
    for _ in range(_ATTEMPTS):
        with suppress(RuntimeError):
            return await distributed.Nanny(
                scheduler, nthreads=threads, memory_limit=memory, preload=preload, **_QUIET_LOOPBACK
            )
    raise DndxError("The worker processes do not start. `--workers 0` works without them.")


async def _stop_workers(starting: list[Future[Any]]) -> None:
    async def stop(worker: Future[Any]) -> None:
        with suppress(DndxError):
            await (await asyncio.wrap_future(worker)).close()

    await asyncio.gather(*map(stop, starting))


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads started in here, and their child processes, leave Ctrl-C to the command."""
    if sys.platform == "win32":
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # its first start would undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _DashboardOnDemand:
    """Importing bokeh is a third of the start-up, so it waits for the dashboard's first request."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        routes = self._scheduler.http_application
        routes.applications.remove(self)
        connect(routes, self._scheduler.http_server, self._scheduler)
        return routes.find_handler(request, **options)
