"""Compute a dask array a second time, later, instead of keeping its chunks in memory."""

from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.base import clone_key, tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dndx.graphs.tasks import Delayed, task


def recomputed(array: Any, step: Delayed, shared: Set[Hashable]) -> Any:
    """An equal array whose tasks have new keys and wait for `step`; or `array`, if it has none.

    The `shared` tasks are not repeated. Nor is data that is in memory or persisted on a cluster,
    which is where `dask.graph_manipulation.bind` fails.
    """
    graph = dict(array.dask.cull(set(flatten(array.__dask_keys__()))))
    nodes = convert_legacy_graph(graph)
    own = [k for k, node in nodes.items() if k not in shared and not isinstance(node, DataNode)]
    new = {key: clone_key(key, step.key) for key in own}
    # The tasks of dask's peer-to-peer rechunking find each other by their keys.
    is_shuffled = any(type(node).__name__ == "P2PBarrierTask" for node in nodes.values())
    if is_shuffled or not new.keys() >= set(flatten(array.__dask_keys__())):
        return array
    done = task("wait", _nothing, step)  # or the step's result would travel to every worker
    layer = {key: value for key, value in graph.items() if key not in new}
    for key, new_key in new.items():
        renamed = {old: new[old] for old in nodes[key].dependencies if old in new}
        node = nodes[key].substitute(renamed, key=new_key)
        if not renamed:
            # With the step as their only input, dask would take these in no order, and keep half
            # of the frame for the halos. From a root of its own, it goes on to the neighbours.
            root = f"start-{tokenize(new_key)}"
            layer[root] = Task(root, _nothing)
            # A cluster holds a producer back until a thread is free.
            awaited = TaskRef(done.key), TaskRef(root)
            node = Task(new_key, _first, node, *awaited, _data_producer=True)
        layer[new_key] = node
    name = clone_key(array.name, step.key)
    later = HighLevelGraph.from_collections(name, layer, [done])
    return type(array)(later, name, array.chunks, meta=array)


def shared_tasks(arrays: Iterable[Any], groups: Iterable[Iterable[Hashable]]) -> set[Hashable]:
    """The tasks of `arrays` that several groups of their chunks need."""
    graph: Mapping[Hashable, Any] = convert_legacy_graph(
        dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    )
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
            waiting += graph[key].dependencies
    return shared


def _nothing(*awaited: Any) -> None:
    return None


def _first(value: Any, *awaited: None) -> Any:
    return value
