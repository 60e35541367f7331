"""Start a local dask cluster, or join the user's, for the length of a command."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dndx
from dndx.errors import DndxError, UsageError

logger = logging.getLogger(__name__)

# The kernels release the GIL, so threads share a worker's imports and compiled code for free.
_THREADS_A_WORKER = 4
_DASHBOARD_PORT = 8787


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None  # 0 is threads, with no cluster
    memory_limit: str | None = None
    scheduler: str | None = None
    performance_report: str | None = None


@contextmanager
def connect(options: ClusterOptions, *, holds_gil: bool = False) -> Iterator[None]:
    """Make a client active. Work that `holds_gil`, as users' denoisers may, gets processes."""
    if options.scheduler and (options.workers is not None or options.memory_limit):
        raise UsageError("--workers and --memory-limit are for a local cluster; drop --scheduler.")
    if options.workers == 0:
        if options.performance_report:
            raise UsageError("--performance-report needs a cluster; drop --workers 0.")
        yield
        return
    import distributed

    with ExitStack() as stack:
        if options.scheduler:
            client = stack.enter_context(_join(options.scheduler))
            check_versions(client)
        else:
            client = stack.enter_context(_start(options, holds_gil))
        logger.info("Dashboard: %s", client.dashboard_link)
        if options.performance_report:
            stack.enter_context(distributed.performance_report(options.performance_report))
        yield


def check_versions(client: Any) -> None:
    """Refuse a cluster on which tasks would fail obscurely, or run other code than ours."""

    def installed() -> str | None:  # nested, so that it runs where dndx is missing
        try:
            return str(__import__("dndx").__version__)
        except (ImportError, AttributeError):
            return None

    found = {f"worker {name}": version for name, version in client.run(installed).items()}
    if not found:
        logger.warning("The scheduler has no workers yet; waiting for the first.")
        client.wait_for_workers(1)
        return check_versions(client)
    for name, version in {**found, "scheduler": client.run_on_scheduler(installed)}.items():
        if version != dndx.__version__:
            has = f"dndx version {version}" if version else "no dndx"
            raise DndxError(
                f"The {name} has {has}, but this command is version {dndx.__version__}. Install "
                "the same version on the scheduler and on every worker."
            )


def _join(address: str) -> Any:
    import distributed

    try:
        return distributed.Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise DndxError(
            f"No dask scheduler answers at {address} ({error}). Check the address, or leave "
            "--scheduler out to work on this machine."
        ) from error


@contextmanager
def _start(options: ClusterOptions, holds_gil: bool) -> Iterator[Any]:
    import dask
    import distributed
    from dask.system import CPU_COUNT

    workers = options.workers or (CPU_COUNT if holds_gil else -(-CPU_COUNT // _THREADS_A_WORKER))
    settings = {"distributed.worker.profile.enabled": bool(options.performance_report)}
    with dask.config.set(settings), ExitStack() as stack:
        with warnings.catch_warnings():
            # With the usual port taken dask picks another, and we print which.
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=max(CPU_COUNT // workers, 1),
                memory_limit=options.memory_limit or "auto",
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=f"127.0.0.1:{_DASHBOARD_PORT}",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(cluster))
