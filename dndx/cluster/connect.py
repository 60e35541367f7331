"""Start a local dask cluster, or join the user's, for the length of a command."""

import logging
import pkgutil
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dndx
from dndx.errors import DndxError, UsageError
from dndx.writing import check_replaceable, write_whole

logger = logging.getLogger(__name__)

_SECONDS_TO_CONNECT = 15
# A function of the standard library, so that it runs where dndx is missing or Python differs.
_ASK_VERSION = pkgutil.resolve_name, "dndx:__version__"


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None  # 0 is threads, with no cluster
    memory_limit: str | None = None
    scheduler: str | None = None
    performance_report: str | None = None


@contextmanager
def connect(options: ClusterOptions) -> Iterator[None]:
    """Make a client active."""
    if options.scheduler and (options.workers is not None or options.memory_limit):
        raise UsageError("--workers and --memory-limit are for a local cluster; drop --scheduler.")
    if options.workers == 0:
        if options.performance_report or options.memory_limit:
            option = "--memory-limit" if options.memory_limit else "--performance-report"
            raise UsageError(f"{option} needs a cluster; drop --workers 0.")
        yield
        return
    report = Path(options.performance_report).expanduser() if options.performance_report else None
    if report:
        if not report.parent.is_dir():
            raise UsageError(f"The folder of {report} does not exist. Make it.")
        check_replaceable(report)
    from dndx.cluster.dashboard import one_run

    with ExitStack() as stack:
        if options.scheduler:
            client = stack.enter_context(_join(options.scheduler))
            _check_scheduler(client)
        else:
            from dndx.cluster.local import local_client

            local = local_client(options.workers, options.memory_limit, profile=bool(report))
            client = stack.enter_context(local)
        logger.info("Dashboard: %s", client.dashboard_link)
        if report:
            stack.enter_context(_performance_report(report))
        stack.enter_context(one_run(may_grow=bool(options.scheduler)))
        yield


@contextmanager
def _performance_report(path: Path) -> Iterator[None]:
    """Of a run that failed too."""
    import distributed

    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "report.html")
        try:
            # Inline, so that the page opens without a network.
            with distributed.performance_report(draft, mode="inline"):
                yield
        finally:
            if draft.exists():
                write_whole(path, partial(shutil.copyfile, draft))


def check_workers(client: Any, addresses: Iterable[str]) -> None:
    """Refuse workers on which tasks would fail obscurely, or run other code than ours."""
    found = client.run(*_ASK_VERSION, workers=list(addresses), on_error="return")
    for address, answer in found.items():
        if isinstance(answer, str | ImportError | AttributeError):  # else it has just left
            _check_version(f"worker {address}", answer)


def _check_scheduler(client: Any) -> None:
    """The scheduler unpickles the graphs, so it needs dndx too."""
    try:
        answer = client.run_on_scheduler(*_ASK_VERSION)
    except (ImportError, AttributeError) as error:
        answer = error
    _check_version("scheduler", answer)


def _check_version(who: str, answer: str | Exception) -> None:
    if answer != dndx.__version__:
        has = f"dndx version {answer}" if isinstance(answer, str) else "no dndx"
        raise DndxError(
            f"The {who} has {has}, but this command is version {dndx.__version__}. Install the "
            "same version on the scheduler and on every worker."
        )


def _join(address: str) -> Any:
    import distributed

    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise DndxError(
            f"No dask scheduler answers at {address} ({error}). Check the address, or leave "
            "--scheduler out to work on this machine."
        ) from error
