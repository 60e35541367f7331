"""Named tasks, and sums of them."""

import operator
import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import dask

# A dask Delayed. Wherever one is taken, the value itself will do too.
Delayed: TypeAlias = Any

_FAN_IN = 8


def task(stage: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """`function(*args)`, later. The dashboard shows it under the name of its stage."""
    return dask.delayed(function)(*args, dask_key_name=f"{stage}-{uuid.uuid4().hex}")


def tree_sum(stage: str, parts: Sequence[Delayed]) -> Delayed:
    """The sum by `+`, in a fixed order, so that every run gives the same bits."""
    while len(parts) > 1:
        groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [task(f"{stage}_sum", total, group) for group in groups]
    return parts[0]


def total(parts: Sequence[Any]) -> Any:
    return reduce(operator.add, parts)
