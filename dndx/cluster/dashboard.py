"""Show a whole run on dask's dashboard, though only a few of its graphs are submitted at a time.

Each stage has a progress bar, named in capitals, with a task for every job. Until the job ends,
that task cannot run. It is then replaced by one that succeeds or fails.
"""

import math
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import parse_timedelta

from dndx.errors import DndxError
from dndx.graphs.tasks import task_key

_NEVER: dict[str, Any] = {"resources": {"dndx waiting": 1}}
# dask does not queue a task that has a restriction, even one that any worker meets.
_AT_ONCE = {"workers": ["any"], "allow_other_workers": True}
_SECONDS_BETWEEN_DRAWS = 2
_GROWTH = 3  # an adaptive cluster is asked for at most this many times its threads at once


@dataclass
class _Run:
    may_grow: bool
    ended: list[Any] = field(default_factory=list)


_run: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def one_run(*, may_grow: bool = True) -> Iterator[_Run]:
    """The bars of the stages in here stay until all have ended. It may be nested."""
    if run := _run.get():
        yield run
        return
    before = _run.set(run := _Run(may_grow))
    try:
        yield run
    finally:
        _run.reset(before)
        _release(run.ended)


class StageBar:
    """Without a client, it does nothing."""

    def __init__(self, stack: ExitStack, client: Any, stage: str, names: Sequence[str]) -> None:
        self._client, self._title, self._names = client, stage.upper(), names
        self._run = stack.enter_context(one_run())
        self._waiting: list[Any] = []
        self._demand: list[Any] = []
        self._undrawn: list[tuple[str, str | None]] = []
        self._drawn = time.monotonic()
        stack.callback(lambda: _release([*self._waiting, *self._demand]))
        if client:
            # The others wait for the first, as dask draws those that lack a worker in red.
            self._waiting += self._map(self._title, [""], [None], **_NEVER)
            others = len(names) - 1
            self._waiting += self._map(self._title, [""] * others, self._waiting * others)

    def end(self, index: int, fault: str | None) -> None:
        if self._client:
            self._undrawn.append((self._names[index], fault))
            self.draw()

    def draw(self) -> None:
        """Show the jobs that have ended: together, now and then, and at once after the last."""
        is_due = time.monotonic() > self._drawn + _SECONDS_BETWEEN_DRAWS
        if self._undrawn and (is_due or len(self._undrawn) == len(self._waiting)):
            names, faults = zip(*self._undrawn, strict=True)
            self._run.ended += self._map(self._title, names, faults, **_AT_ONCE)
            _release([self._waiting.pop() for _ in names])
            self._undrawn, self._drawn = [], time.monotonic()

    def ask_for_workers(self, seconds: float, threads: int) -> None:
        """Tell an adaptive cluster of the work that is not submitted yet: `seconds` on `threads`.

        It grows by the expected time of the tasks that are ready, and a graph has few of those at
        any moment. These make up for it, each counting as a task of unknown duration.
        """
        if not (self._client and self._run.may_grow):
            return
        each, target = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("scheduler.unknown-task-duration", "adaptive.target-duration")
        )
        wanted = math.ceil(min(seconds, _GROWTH * target) * threads / each)
        del self._demand[wanted:]
        if missing := wanted - len(self._demand):
            self._demand += self._map("workers_wanted", [""] * missing, [None] * missing, **_NEVER)

    def _map(self, step: str, names: Sequence[str], faults: Sequence[Any], **options: Any) -> Any:
        keys = [task_key(step, name, uuid.uuid4().hex) for name in names]
        return self._client.map(_outcome, faults, key=keys, **options)


def _outcome(fault: str | None) -> None:
    if fault:
        raise DndxError(fault)


def _release(futures: Sequence[Any]) -> None:
    """Not left to their going out of scope: a notebook keeps the frames of its last error."""
    for future in futures:
        with suppress(Exception):  # the scheduler may be what failed
            future.release()
