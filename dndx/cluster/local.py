"""A cluster on this machine that listens on loopback, and obeys only the command."""

import importlib
import logging
import multiprocessing.resource_tracker
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed.system import MEMORY_LIMIT

from dndx.errors import DndxError, UsageError

_AMPLE_MEMORY = 1_000_000_000  # for one worker
_LEAST_MEMORY = "300MB"  # an idle worker takes nearly that, and would be killed again and again
_ATTEMPTS = 3  # a nanny replaces a worker that dies later, but not one that dies as it starts
_DASHBOARD = "127.0.0.1:8787"
_PRELOAD = "dndx.cluster.preload"
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_MOST_KEPT = 512 * 2**20  # of freed memory, by a worker
_SETTINGS = {
    # Only a few pairs are in flight, so a paused worker would have nothing to wait for.
    "distributed.worker.memory.pause": False,
    "distributed.worker.daemon": False,  # so that a denoiser may start processes of its own
    "distributed.admin.tick.interval": "500ms",
    # dask has glibc hand back every freed array, and the next block then faults its pages in.
    # Only its first arena can keep a whole frame.
    f"{_ENVIRONMENT}.MALLOC_MMAP_THRESHOLD_": 256 * 2**20,
    f"{_ENVIRONMENT}.MALLOC_ARENA_MAX": 1,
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
    own = {
        "distributed.worker.profile.enabled": profile,
        f"{_ENVIRONMENT}.MALLOC_TRIM_THRESHOLD_": min(share // 8, _MOST_KEPT),
    }
    with (
        dask.config.set(_SETTINGS | own),
        _started(workers, share) as cluster,
        distributed.Client(cluster) as client,
    ):
        importlib.import_module(_PRELOAD)
        yield client


def _started(workers: int, memory: int) -> Any:
    for _ in range(_ATTEMPTS):
        with _deaf_to_ctrl_c(), warnings.catch_warnings(), suppress(RuntimeError):
            # With the usual port taken dask picks another, and we print which.
            warnings.filterwarnings("ignore", "Port .* is already in use")
            return distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=max(CPU_COUNT // workers, 1),
                memory_limit=memory,
                host="127.0.0.1",
                security=distributed.Security.temporary(),  # other users reach loopback too
                dashboard_address=_DASHBOARD,
                silence_logs=logging.CRITICAL,
                preload=[_PRELOAD, *dask.config.get("distributed.worker.preload")],
            )
    raise DndxError("The worker processes do not start. `--workers 0` works without them.")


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
