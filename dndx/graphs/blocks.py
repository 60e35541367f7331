"""Passes over whole frames, in blocks that are padded with their overlap.

A task reads its block and the halo around it from the frames, so the overlap costs no further
task. The method's passes and the public steps on arrays are all made here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import DTypeLike

from dndx.graphs.frames import Frame, Reader
from dndx.graphs.tasks import Delayed, HasLazyFields, batches, task
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array

Grid = list[list[Box]]

# A block is 2048 sensor pixels a side: 16 MB a float32 array, and whole chunks of the store.
_CHUNKS_A_BLOCK = 4
BLOCKS_A_TASK = 4  # where their results are small; the scheduler then sees few tasks


def block_grid(shape: tuple[int, ...], period: tuple[int, int]) -> Grid:
    rows, columns = chunk_shape(period)
    return Box.whole(shape).tiles(_CHUNKS_A_BLOCK * rows, _CHUNKS_A_BLOCK * columns)


@dataclass(frozen=True)
class Blocks(HasLazyFields):
    """What a pass gave for each box of its grid. `parts` are lazy until a task takes this."""

    grid: Grid
    parts: list[Delayed]  # from each task, a list

    def in_order(self) -> list[Any]:
        return [result for part in self.parts for result in part]

    def in_rows(self) -> list[Sequence[Any]]:
        return batches(self.in_order(), len(self.grid[0]))

    def as_array(
        self,
        channels: int,
        dtype: DTypeLike = np.float32,
        pick: Callable[[Any], Array] | None = None,
    ) -> Any:
        """A dask array (channel, y, x) of the results, or of what `pick` takes from each."""
        import dask.array as da

        name = f"block-{tokenize([part.key for part in self.parts], pick)}"
        places = np.ndindex(len(self.grid), len(self.grid[0]))
        # Only with a task for each block, as a chunk would otherwise compute its neighbours too.
        layer = {
            (name, 0, *place): Task((name, 0, *place), _picked, TaskRef(part.key), pick)
            for place, part in zip(places, self.parts, strict=True)
        }
        heights = tuple(row[0].shape[0] for row in self.grid)
        widths = tuple(box.shape[1] for box in self.grid[0])
        graph = HighLevelGraph.from_collections(name, layer, self.parts)
        meta = np.empty((0, 0, 0), dtype)
        return da.Array(graph, name, ((channels,), heights, widths), meta=meta)


def map_blocks(
    step: str,
    function: Callable[..., Any],
    grid: Grid,
    frames: Sequence[Frame | None],
    *args: Any,
    halo: tuple[int, int] = (0, 0),
    blocks_a_task: int = 1,
    earlier: Blocks | None = None,
) -> Blocks:
    """`function(box, readers, *args)` for each box. Each frame's reader covers it and the halo.

    With an `earlier` pass of the same shape, its result for the box comes before `args`.
    """
    parts = []
    for i, boxes in enumerate(batches([box for row in grid for box in row], blocks_a_task)):
        readers = [[f and f.around(box.grown(*halo)) for f in frames] for box in boxes]
        before = earlier.parts[i] if earlier else None
        parts.append(task(step, _each, function, boxes[0], boxes[1:], readers, before, *args))
    return Blocks(grid, parts)


def _each(
    function: Callable[..., Any],
    first: Box,  # by itself, to order the task's key
    others: Sequence[Box],
    readers: list[list[Reader | None]],
    earlier: list[Any] | None,
    *args: Any,
) -> list[Any]:
    results = []
    for i, box in enumerate([first, *others]):
        own = [] if earlier is None else [earlier[i]]
        results.append(function(box, readers[i], *own, *args))
    return results


def _picked(results: list[Any], pick: Callable[[Any], Array] | None) -> Array:
    (result,) = results
    return pick(result) if pick else np.asarray(result)
