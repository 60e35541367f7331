"""Run many independent graphs, a few at a time. One that fails does not stop the others."""

import logging
import queue
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from dndx.cluster.dashboard import StageBar
from dndx.cluster.executors import Cluster, Raised, Threads, WorkerKilledError, executor
from dndx.cluster.executors import active_client as active_client
from dndx.cluster.progress import Ticks, progress
from dndx.errors import DndxError, Failure, UnusableStoreError
from dndx.graphs.tasks import Delayed, tasks_about

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 0.5  # at the cluster, which may have grown or gone
_SECONDS_TO_ESTIMATE = 2  # of the work that is left
_SECONDS_TO_BUILD = 0.05  # one batch, for which workers may be waiting
_SECONDS_TO_COLLECT = 2  # that a result may wait for others


@dataclass(frozen=True)
class Job:
    """`build` makes the graph when its turn comes: one graph for all would be slow and large.

    The keys of its tasks end in `name`.
    """

    name: str
    build: Callable[[], Delayed]
    faults: Callable[[Any], str | None] | None = None  # what failed, of a job that gave a result
    then: Callable[[Any], None] | None = None  # gets its result at once, in the command


@dataclass
class Outcome:
    results: dict[int, Any] = field(default_factory=dict)  # by the job's position, in order
    failures: list[Failure] = field(default_factory=list)


def run_jobs(
    stage: str, jobs: Sequence[Job], *, ticks: Ticks | None = None, light: bool = False
) -> Outcome:
    """Compute on the active client, or else on threads. Results must be small.

    Progress counts jobs, or the `ticks` of their tasks. A fault that every job would meet, such as
    a full disk or a lost scheduler, is raised. `light` jobs hand no pixels from task to task, so a
    cluster can be given many ahead of time.
    """
    if not jobs:
        return Outcome()
    ends: dict[int, Any] = {}
    interrupted: list[int] = []
    with ExitStack() as stack:
        pool = stack.enter_context(executor(stage, light=light))
        pool.width()  # refuses workers with another dndx before they get a task
        advance = stack.enter_context(progress(stage, ticks.total if ticks else len(jobs)))
        if ticks:
            stack.enter_context(ticks.advancing(advance, active_client()))
        bar = StageBar(stack, active_client(), stage, [job.name for job in jobs])

        def finish(index: int, end: Any) -> None:
            ends[index], faults = end, jobs[index].faults
            bar.end(index, end.reason if isinstance(end, _Failed) else faults and faults(end))
            if (then := jobs[index].then) and not isinstance(end, _Failed):
                then(end)
            if not ticks:
                advance()

        def finish_or_put_off(index: int, end: Any) -> None:
            if isinstance(end, _Failed) and end.killed_workers and len(jobs) > 1:
                interrupted.append(index)
            else:
                finish(index, end)

        _run_all(pool, bar, dict(enumerate(jobs)), finish_or_put_off)
        # A worker takes all its tasks down with it. Alone, the others go through.
        for index in interrupted:
            _run_all(pool, bar, {index: jobs[index]}, finish)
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
        if isinstance(error, MemoryError):
            self.reason = f"memory ran out ({error}). Allow more, or use fewer workers."
        elif not isinstance(error, DndxError):
            self.reason = f"{type(error).__name__}: {error} (set DNDX_DEBUG=1 for the traceback)"


def _run_all(
    pool: Threads | Cluster, bar: StageBar, jobs: dict[int, Job], finish: Callable[[int, Any], None]
) -> None:
    """`finish` gets each job's result or `_Failed`, soon after it ends.

    A call to the scheduler costs more than a job in it, so jobs leave and return in batches.
    """
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()
    waiting = list(jobs)[::-1]
    running: dict[int, Any] = {}
    ended: list[int] = []  # and still among `running`
    start = estimated = collected = time.monotonic()

    def conclude(index: int, end: Any) -> None:
        if isinstance(end, Raised):
            pool.width()  # raises if it is the cluster that failed
            end = _Failed(jobs[index], end.error)
        finish(index, end)

    def send(count: int) -> None:
        graphs: dict[int, Any] = {}
        deadline = time.monotonic() + _SECONDS_TO_BUILD
        while waiting and len(graphs) < count and not (graphs and time.monotonic() > deadline):
            job = jobs[index := waiting.pop()]
            try:
                with tasks_about(job.name):
                    graphs[index] = job.build()
            except Exception as error:
                conclude(index, Raised(error))
        sent = dict(zip(graphs, pool.submit(list(graphs.values())), strict=True))
        running.update({i: future for i, future in sent.items() if not isinstance(future, Raised)})
        for index, future in sent.items():
            if index in running:
                future.add_done_callback(lambda _, i=index: signals.put(i))
            else:
                conclude(index, future)

    try:
        while waiting or running:
            width, now = pool.width(), time.monotonic()
            if now - estimated > _SECONDS_TO_ESTIMATE:
                done = len(jobs) - len(waiting) - len(running)
                bar.ask_for_workers((now - start) / max(done, 1) * len(waiting), pool.threads)
                estimated = now
            bar.draw()
            while not signals.empty():
                ended.append(signals.get())
            runs_low = len(running) - len(ended) < max(width, 1)
            if ended and (runs_low or now - collected > _SECONDS_TO_COLLECT):
                ends = pool.results([running.pop(index) for index in ended])
                for index in ended:
                    conclude(index, ends.pop(0))
                ended, collected = [], now
            elif waiting and len(running) < width:
                send(width + pool.ahead - len(running))
            else:
                with suppress(queue.Empty):
                    ended.append(signals.get(timeout=_SECONDS_BETWEEN_LOOKS))
    finally:
        for future in running.values():
            with suppress(Exception):  # the scheduler may be what failed
                future.cancel()
