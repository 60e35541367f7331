"""Named tasks, their keys, and sums of them."""

import dataclasses
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeAlias

from dask.base import tokenize
from dask.delayed import Delayed as DaskDelayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dndx.graphs.blas import one_blas_thread
from dndx.kernels.geometry import Box

# A dask Delayed. Wherever one is taken, the value itself will do too.
Delayed: TypeAlias = Any

_FAN_IN = 8  # parts that one task adds

_is_pure: ContextVar[bool] = ContextVar("is_pure", default=False)


def task(stage: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """`function(*args)`, later, with BLAS on one thread. The dashboard shows it under its stage.

    Lazy values may stand inside lists, tuples, dicts and dataclasses. The key is new each time,
    so that a task that reads or writes files always runs, except within `pure_tasks`.
    """
    # `dask.delayed` would copy and rename the whole graph behind each list of lazy values.
    token = tokenize(function, args) if _is_pure.get() else uuid.uuid4().hex
    key = f"{stage}-{_place(args)}{token}"
    inputs: dict[Any, Delayed] = {}
    node = Task(key, _run, function, *(_linked(arg, inputs) for arg in args))
    return DaskDelayed(key, HighLevelGraph.from_collections(key, {key: node}, [*inputs.values()]))


@contextmanager
def pure_tasks() -> Iterator[None]:
    """Tasks made in here depend on their arguments alone, so equal ones get equal keys."""
    before = _is_pure.set(True)
    try:
        yield
    finally:
        _is_pure.reset(before)


def tree_sum(stage: str, parts: Sequence[Delayed]) -> Delayed:
    """The sum by `+`, in a fixed order, so that every run gives the same bits."""
    while len(parts) > 1:
        groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [task(f"{stage}_sum", total, group) for group in groups]
    return parts[0]


def gathered(stage: str, grid: Sequence[Sequence[Delayed]]) -> Delayed:
    """Rows of blocks' results as one argument of a task.

    dask orders the many inputs of one task at random, and would then keep a lazy frame's chunks
    for their neighbours' halos. Gathered a few at a time, neighbours are computed together.
    """
    parts = [part for row in grid for part in row]
    if len(parts) <= 2 * _FAN_IN:
        return grid
    groups = [task(stage, list, parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return task(stage, _in_rows, tree_sum(stage, groups), len(grid[0]))


def total(parts: Sequence[Any]) -> Any:
    return reduce(operator.add, parts)


def _in_rows(parts: list[Any], length: int) -> list[list[Any]]:
    return [parts[i : i + length] for i in range(0, len(parts), length)]


def _place(args: Sequence[Any]) -> str:
    """For a key, since dask takes like tasks in the order of their keys.

    Row by row, neighbours follow each other, and a chunk that they share is not kept for long.
    """
    box = next((arg for arg in args if isinstance(arg, Box)), None)
    return f"{abs(box.top):08}{abs(box.left):08}" if box else ""


def _run(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return function(*args)


def _linked(value: Any, inputs: dict[Any, Delayed]) -> Any:
    """`value` as a task's argument. Its lazy parts become references, and join `inputs`."""
    if isinstance(value, DaskDelayed):
        inputs[value.__dask_layers__()] = value
        return TaskRef(value.key)
    if hasattr(type(value), "to_delayed"):  # a dask array
        return _linked(value.rechunk(-1).to_delayed(optimize_graph=False).item(), inputs)
    names = None
    if isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, dict):
        names, parts = list(value), list(value.values())
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        parts = [getattr(value, name) for name in names]
    else:
        return value
    parts = [_linked(part, inputs) for part in parts]
    if not any(isinstance(part, Task | TaskRef) for part in parts):
        return value
    return Task(None, _rebuilt, type(value), names, *parts)


def _rebuilt(kind: type[Any], names: list[Any] | None, *parts: Any) -> Any:
    if names is None:
        return getattr(kind, "_make", kind)(parts)  # `_make` is a named tuple's
    named = dict(zip(names, parts, strict=True))
    return named if issubclass(kind, dict) else kind(**named)
