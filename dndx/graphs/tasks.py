"""Tasks whose keys name their step and their subject, and sums of them."""

import dataclasses
import operator
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, reduce
from typing import Any, TypeAlias, TypeVar
from urllib.parse import quote

from dask.base import tokenize
from dask.delayed import Delayed as DaskDelayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dndx.graphs.blas import one_blas_thread
from dndx.kernels.geometry import Box

_Value = TypeVar("_Value")

# A dask Delayed. Wherever one is taken, the value itself will do too.
Delayed: TypeAlias = Any

FAN_IN = 8  # parts that are added in one go
_LONGEST_SUBJECT = 160  # once quoted: a worker that spills a result names a file after its key

_is_pure: ContextVar[bool] = ContextVar("is_pure", default=False)
_subject: ContextVar[str] = ContextVar("subject", default="")


class HasLazyFields:
    """The base of a dataclass whose fields `task` computes before it hands the object over."""


def task(step: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """`function(*args)`, later, with BLAS on one thread. The dashboard shows it under `step`.

    Lazy values may stand inside lists, tuples and `HasLazyFields`. The key is new each time, so
    that a task that reads or writes files always runs, except within `pure_tasks`.
    """
    # `dask.delayed` would copy and rename the whole graph behind each list of lazy values.
    token = tokenize(function, args) if _is_pure.get() else uuid.uuid4().hex
    key = task_key(step, _subject.get(), _place(args) + token)
    inputs: dict[Any, Delayed] = {}
    made: dict[Any, Any] = {}
    node = Task(key, _run, function, *(_linked(arg, inputs, made) for arg in args))
    # `from_collections` would take longer to check what the inputs are than all else here takes.
    layers: dict[Any, Any] = {key: {key: node}}
    dependencies = {key: {layer for own in inputs for layer in own}}
    for own, lazy in inputs.items():
        graph = lazy.dask
        if not isinstance(graph, HighLevelGraph):
            graph = HighLevelGraph.from_collections(own[0], graph)
        layers |= graph.layers
        dependencies |= graph.dependencies
    return DaskDelayed(key, HighLevelGraph(layers, dependencies))


def task_key(step: str, subject: str, token: str) -> str:
    """dask groups tasks by what stands before the token.

    >>> task_key("align", "desk/iso800", "0a1b")
    'align-0a1b-desk/iso800'
    """
    return f"{step}-{token}-{_fit_for_keys(subject)}" if subject else f"{step}-{token}"


@lru_cache
def _fit_for_keys(subject: str) -> str:
    subject = re.sub(r"[^\w ./-]", "_", subject)[-_LONGEST_SUBJECT:]
    while len(quote(subject, safe="")) > _LONGEST_SUBJECT:
        subject = subject[1:]
    return subject


def pure_tasks() -> Any:
    """Tasks made in this context depend on their arguments alone, so equal ones get equal keys."""
    return _holding(_is_pure, True)


def tasks_about(subject: str) -> Any:
    """The keys of the tasks made in this context end in `subject`, such as a pair's label."""
    return _holding(_subject, subject)


def total(parts: Sequence[Any]) -> Any:
    """The sum by `+`, in the order of `tree_sum`."""
    while len(parts) > 1:
        parts = [reduce(operator.add, group) for group in batches(parts, FAN_IN)]
    return parts[0]


def tree_sum(step: str, parts: Sequence[Delayed]) -> Delayed:
    """The lazy sum by `+`, in a fixed order, so that every run gives the same bits."""
    while len(parts) > 1:
        parts = [task(step, total, group) for group in batches(parts, FAN_IN)]
    return parts[0]


def batches(items: Sequence[_Value], size: int) -> list[Sequence[_Value]]:
    return [items[i : i + size] for i in range(0, len(items), size)]


@contextmanager
def _holding(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


def _place(args: Sequence[Any]) -> str:
    """For a key, since dask takes like tasks in the order of their keys.

    Row by row, neighbours follow each other, and a chunk that they share is not kept for long.
    """
    box = next((arg for arg in args if isinstance(arg, Box)), None)
    return f"{abs(box.top):08}{abs(box.left):08}" if box else ""


def _run(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return function(*args)


def _linked(value: Any, inputs: dict[Any, Delayed], made: dict[Any, Any]) -> Any:
    """`value` as a task's argument. Its lazy parts become references, and join `inputs`.

    A sample names the same frames for each window, so what was `made` once is used again.
    """
    if type(value) in (list, tuple):
        parts = value
    elif id(value) in made:
        return made[id(value)]
    elif isinstance(value, HasLazyFields):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]  # type: ignore[arg-type]
    elif isinstance(value, DaskDelayed):
        inputs[value.__dask_layers__()] = value
        return TaskRef(value.key)
    elif hasattr(type(value), "to_delayed"):  # a dask array
        return _linked(value.rechunk(-1).to_delayed(optimize_graph=False).item(), inputs, made)
    else:
        return value
    parts = [_linked(part, inputs, made) for part in parts]
    if not any(isinstance(part, (Task, TaskRef)) for part in parts):
        return value
    identity = id(value) if isinstance(value, HasLazyFields) else (type(value), *map(id, parts))
    if identity not in made:
        made[identity] = Task(None, _rebuilt, type(value), *parts)
    return made[identity]


def _rebuilt(kind: type[Any], *parts: Any) -> Any:
    return kind(*parts) if issubclass(kind, HasLazyFields) else kind(parts)
