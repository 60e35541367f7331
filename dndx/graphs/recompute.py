"""Compute a dask array a second time, later, instead of keeping its chunks in memory."""

from collections.abc import Hashable, Iterable, Set
from functools import partial
from typing import Any

import dask.core
from dask.base import clone_key, tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.utils import key_split

from dndx.graphs.tasks import Delayed, task


def recomputed(array: Any, step: Delayed, shared: Set[Hashable]) -> Any:
    """An equal array whose tasks have new keys and wait for `step`; or `array`, if it has none.

    The `shared` tasks are not repeated. Nor is data that is in memory or persisted on a cluster,
    which is where `dask.graph_manipulation.bind` fails.
    """
    chunks = set(dask.core.flatten(array.__dask_keys__()))
    graph = dict(array.dask.cull(chunks))
    inputs = {key: dask.core.get_dependencies(graph, key) - {key} for key in graph}
    own = [k for k in graph if k not in shared and (inputs[k] or dask.core.istask(graph[k]))]
    new = {key: clone_key(key, step.key) for key in own}
    # The tasks of dask's peer-to-peer rechunking find each other by their keys.
    if any(key_split(key) == "shuffle-barrier" for key in graph) or not new.keys() >= chunks:
        return array
    done = task("wait", _nothing, step)  # or the step's result would travel to every worker
    layer = {key: value for key, value in graph.items() if key not in new}
    for key, new_key in new.items():
        needed = sorted(inputs[key], key=str)
        references = [TaskRef(new.get(old, old)) for old in needed]
        if not any(old in new for old in needed):
            # With the step as their only input, dask would take these in no order, and keep half
            # of the frame for the halos. From a root of its own, it goes on to the neighbours.
            root = f"start-{tokenize(new_key)}"
            layer[root] = Task(root, _nothing)
            references += [TaskRef(done.key), TaskRef(root)]
        layer[new_key] = Task(new_key, partial(_again, key, graph[key], needed), *references)
    name = clone_key(array.name, step.key)
    later = HighLevelGraph.from_collections(name, layer, [done])
    return type(array)(later, name, array.chunks, meta=array)


def shared_tasks(arrays: Iterable[Any], groups: Iterable[Iterable[Hashable]]) -> set[Hashable]:
    """The tasks of `arrays` that several groups of their chunks need."""
    graph = dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    first_group: dict[Hashable, int] = {}
    shared: set[Hashable] = set()
    for group, keys in enumerate(groups):
        waiting = list(keys)
        while waiting:
            key = waiting.pop()
            if key not in graph or key in shared or first_group.get(key) == group:
                continue
            if first_group.setdefault(key, group) != group:
                shared.add(key)
            waiting += dask.core.get_dependencies(graph, key)
    return shared


def _nothing(*awaited: Any) -> None:
    return None


def _again(key: Hashable, node: Any, needed: list[Hashable], *values: Any) -> Any:
    """One task of the user's graph, on the values of its inputs. Any further ones were awaited."""
    return dask.core.get({key: node}, [key], cache=dict(zip(needed, values, strict=False)))[0]
