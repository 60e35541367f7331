"""Which resampled pixels a clipped reference spoils."""

import numpy as np

from dndx.kernels.compile import Array, compiled
from dndx.kernels.flags import CLIPPED
from dndx.kernels.geometry import Box
from dndx.kernels.resampling.resampler import Resampler, Stack, Tiles

# The net weight that saturated pixels may have in a kernel. Inside a saturated area the weights of
# other colours cancel, so a colour that does not clip there stays valid.
_SATURATED_WEIGHT = 0.02
# A pixel clipped at black is off by little, so only a solid patch of them counts.
_BLACK_WEIGHT = 0.6


def propagate_clipping(
    resampler: Resampler, stack: Stack, box: Box, tiles: Tiles, clips: Array
) -> Array:
    """Flags for `box`: marks on clipped pixels, resampled as the image is.

    `clips` are the levels (reference, channel, low and high).
    """
    flags = np.zeros((stack.planes.shape[1], *box.shape), np.uint8)
    marks, touched = np.zeros(stack.planes.shape, np.float32), np.zeros(len(tiles.boxes), bool)
    for j, source in enumerate(stack.sources):
        if _mark(stack.planes[j], np.ascontiguousarray(clips[j], np.float32), marks[j]):
            reach = resampler.reach(tiles)[:, j] - np.tile(source[:2], 2)
            touched |= _any_within(np.asarray(marks[j].any(axis=0)), reach)
    if touched.any():
        spread = resampler.apply(Stack(marks, stack.sources), box, tiles.only(touched))
        np.greater(np.abs(spread, out=spread), _SATURATED_WEIGHT, out=flags.view(bool))
        flags *= np.uint8(CLIPPED)
    return flags


@compiled
def _mark(planes: Array, clip: Array, marks: Array) -> bool:
    """Whether any pixel got a mark."""
    black_mark, found = np.float32(_SATURATED_WEIGHT / _BLACK_WEIGHT), False
    for c in range(len(planes)):
        low, high = clip[c, 0], clip[c, 1]
        for y in range(planes.shape[1]):
            row, saturated, black = planes[c, y], 0, 0
            for x in range(len(row)):
                saturated += row[x] >= high
                black += row[x] <= low
            for x in range(len(row) if saturated else 0):
                marks[c, y, x], found = row[x] >= high, True
            if black and 0 < y < planes.shape[1] - 1:
                above, below = planes[c, y - 1], planes[c, y + 1]
                for x in range(1, len(row) - 1):
                    if max(row[x - 1], row[x], row[x + 1], above[x], below[x]) <= low:
                        marks[c, y, x], found = black_mark, True
    return found


@compiled
def _any_within(marked: Array, boxes: Array) -> Array:
    found = np.zeros(len(boxes), np.bool_)
    for t in range(len(boxes)):
        for y in range(max(boxes[t, 0], 0), min(boxes[t, 2], len(marked))):
            for value in marked[y, max(boxes[t, 1], 0) : boxes[t, 3]]:
                found[t] |= value
    return found
