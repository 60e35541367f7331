"""Which resampled pixels a clipped reference spoils."""

import numpy as np

from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.resample import Resampler, Tiles
from dndx.kernels.types import Array, compiled

# The net weight that blown pixels may have in a kernel. Inside a blown area the weights of other
# colours cancel, so a colour that does not clip there stays valid.
_BLOWN_WEIGHT = 0.02
# A pixel clipped at black is off by little, so only a solid patch of them counts.
_CRUSHED_WEIGHT = 0.6


def tainted_by_clipping(
    resampler: Resampler, planes: Array, source: Box, box: Box, tiles: Tiles, clip: Array
) -> Array:
    """Flags for `box`: the marks of clipped pixels, resampled as the picture is."""
    reasons = np.zeros((len(planes), *box.shape), np.uint8)
    marks = np.zeros_like(planes)
    _mark(planes, np.ascontiguousarray(clip, np.float32), marks)
    marked = np.asarray(marks.any(axis=0))
    if not marked.any():
        return reasons
    touched = _any_within(marked, resampler.reach(tiles) - np.tile(source[:2], 2))
    spread = resampler.apply(marks, source, box, tiles.only(touched))
    np.greater(np.abs(spread, out=spread), _BLOWN_WEIGHT, out=reasons.view(bool))
    reasons *= np.uint8(flags.CLIPPED)
    return reasons


@compiled
def _mark(planes: Array, clip: Array, marks: Array) -> None:
    crushed = np.float32(_BLOWN_WEIGHT / _CRUSHED_WEIGHT)
    for c in range(len(planes)):
        low, high = clip[c, 0], clip[c, 1]
        for y in range(planes.shape[1]):
            row, blown, black = planes[c, y], 0, 0
            for x in range(len(row)):
                blown += row[x] >= high
                black += row[x] <= low
            for x in range(len(row) if blown else 0):
                marks[c, y, x] = row[x] >= high
            if black and 0 < y < planes.shape[1] - 1:
                above, below = planes[c, y - 1], planes[c, y + 1]
                for x in range(1, len(row) - 1):
                    if max(row[x - 1], row[x], row[x + 1], above[x], below[x]) <= low:
                        marks[c, y, x] = crushed


@compiled
def _any_within(marked: Array, boxes: Array) -> Array:
    found = np.zeros(len(boxes), np.bool_)
    for t in range(len(boxes)):
        for y in range(max(boxes[t, 0], 0), min(boxes[t, 2], len(marked))):
            for value in marked[y, max(boxes[t, 1], 0) : boxes[t, 3]]:
                found[t] |= value
    return found
