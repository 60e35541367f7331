"""Progress with time left, on stderr. Silent unless the command line has switched it on."""

import logging
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

logger = logging.getLogger(__name__)

COMPILING = "dndx compiling"  # the topic of a worker's event
_SECONDS_BETWEEN_LINES = 5

_listening: dict[str, Callable[[], None]] = {}


@contextmanager
def progress(stage: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each of `total` steps."""
    if total and logger.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with _bar(stage, total) as advance:
            yield advance
    else:
        yield _lines(stage, total)


class Ticks:
    """Progress within long jobs, whose tasks call this `total` times in all, wherever they run."""

    def __init__(self, total: int) -> None:
        self.total, self._topic = total, f"dndx progress {uuid.uuid4().hex}"

    def __call__(self) -> None:
        if advance := _listening.get(self._topic):
            advance()
        else:
            from distributed import get_worker

            get_worker().log_event(self._topic, None)

    @contextmanager
    def advancing(self, advance: Callable[[], None], client: Any) -> Iterator[None]:
        _listening[self._topic] = advance
        if client:
            client.subscribe_topic(self._topic, lambda event: advance())
        try:
            yield
        finally:
            del _listening[self._topic]


def relay_compiling(dask_worker: Any) -> None:
    """Run on a worker: its notice that it compiles kernels then goes to the clients."""
    kernels = logging.getLogger("dndx.kernels.compile")
    if not kernels.handlers:
        kernels.addHandler(_Relay(dask_worker))
        kernels.setLevel(logging.INFO)


class _Relay(logging.Handler):
    def __init__(self, worker: Any) -> None:
        super().__init__()
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.log_event(COMPILING, record.getMessage())


@contextmanager
def _bar(stage: str, total: int) -> Iterator[Callable[[], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description:<13}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("left"),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(
        *columns, console=console, refresh_per_second=2, speed_estimate_period=3600
    ) as shown:
        bar = shown.add_task(stage, total=total)
        yield lambda: shown.advance(bar)


def _lines(stage: str, total: int) -> Callable[[], None]:
    """For logs, where a bar cannot redraw itself."""
    start, last, done = time.monotonic(), -float("inf"), 0

    def advance() -> None:
        nonlocal last, done
        now, done = time.monotonic(), done + 1
        if done == total or now - last >= _SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - start) / done * (total - done)))
            logger.info("%s: %d of %d, %s left", stage, done, total, left)
            last = now

    return advance
