"""A job's whole graph as one task, so that the scheduler sees a few tasks a pair."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from dask.local import get_sync

from dndx.graphs.tasks import Delayed, task


def fused(stage: str, build: Callable[[], Delayed]) -> Delayed:
    """The worker builds the graph, and computes it on the one thread that it gives the task."""
    return task(stage, _compute, build)


def _compute(build: Callable[[], Delayed]) -> Any:
    from distributed import get_worker
    from distributed.worker import thread_state

    own = get_worker().state.tasks[thread_state.key]

    def stop_if_cancelled(*_: Any) -> None:  # dask cannot interrupt a task that runs
        if own.state == "cancelled":
            raise CancelledError

    graph = build()
    before_each_task = None, None, stop_if_cancelled, None, None
    return get_sync(dict(graph.dask), graph.key, callbacks=[before_each_task])
