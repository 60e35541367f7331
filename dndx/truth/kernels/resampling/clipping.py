"""Which resampled pixels a clipped reference spoils."""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.flags import CLIPPED
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.resampler import Resampler, Stack, Tiles

# The net weight that saturated pixels may have in a kernel. Inside a saturated area the weights of
# other colours cancel, so a colour that does not clip there stays valid.
_SATURATED_WEIGHT = 0.02
# A pixel clipped at black is off by little, so only a solid patch of them counts.
_BLACK_WEIGHT = 0.6
_SATURATED = round(_BLACK_WEIGHT / _SATURATED_WEIGHT)  # the mark of such a pixel; a black one has 1
_ROWS, _COLUMNS = 8, 32  # of a cell: only those near a mark are resampled


def propagate_clipping(
    resampler: Resampler, stack: Stack, box: Box, tiles: Tiles, clips: Array
) -> Array:
    """Flags for `box`: marks on clipped pixels, resampled as the image is.

    `clips` are the levels (reference, channel, low and high).
    """
    count, channels, height, width = stack.planes.shape
    flags, marks = np.zeros((channels, *box.shape), np.uint8), np.zeros_like(stack.planes, np.uint8)
    marked = np.zeros((count, -(-height // _ROWS), -(-width // _COLUMNS)), bool)
    for j, planes in enumerate(stack.planes):
        _mark(planes, np.ascontiguousarray(clips[j], np.float32), marks[j], marked[j])
    if not marked.any():
        return flags
    reach = resampler.reach(tiles) - np.tile(np.array(stack.sources)[:, :2], 2)
    parts = _parts_near(marked, tiles.boxes, reach)
    touched = tiles.only(parts[:, 0])._replace(boxes=np.ascontiguousarray(parts[:, 1:]))
    spread = resampler.apply(Stack(marks, stack.sources), box, touched)
    _flag(spread, touched.boxes - np.tile(box[:2], 2), flags)
    return flags


@compiled
def _mark(planes: Array, clip: Array, marks: Array, marked: Array) -> None:
    """Mark pixels, and in `marked` their cells."""
    for c in range(len(planes)):
        low, high = clip[c, 0], clip[c, 1]
        for y in range(planes.shape[1]):
            row, own, clipped = planes[c, y], marks[c, y], False
            for x in range(len(row)):
                clipped |= (row[x] >= high) | (row[x] <= low)
            if not clipped:
                continue
            for x in range(len(row)):
                own[x] = np.uint8(row[x] >= high) * np.uint8(_SATURATED)
            if 0 < y < planes.shape[1] - 1:
                above, below, inner = planes[c, y - 1, 1:], planes[c, y + 1, 1:], own[1:]
                for x in range(len(row) - 2):
                    is_black = (row[x] <= low) & (row[x + 1] <= low) & (row[x + 2] <= low)
                    inner[x] |= np.uint8(is_black & (above[x] <= low) & (below[x] <= low))
            for j in range(marked.shape[1]):
                run, found = own[j * _COLUMNS : (j + 1) * _COLUMNS], np.uint8(0)
                for x in range(len(run)):
                    found |= run[x]
                marked[y // _ROWS, j] |= found != 0


@compiled
def _parts_near(marked: Array, boxes: Array, reach: Array) -> Array:
    """(part, 5): a tile, and a box within it that may read a marked cell."""
    most = 0
    for top, left, bottom, right in boxes:
        most += -(-(bottom - top) // _ROWS) * -(-(right - left) // _COLUMNS)
    parts, count = np.empty((most, 5), np.int64), 0
    for t in range(len(boxes)):
        for top in range(boxes[t, 0], boxes[t, 2], _ROWS):
            bottom, was_near = min(top + _ROWS, boxes[t, 2]), False
            for left in range(boxes[t, 1], boxes[t, 3], _COLUMNS):
                right, is_near = min(left + _COLUMNS, boxes[t, 3]), False
                for j in range(len(marked)):
                    up, before = reach[t, j, 0] - boxes[t, 0], reach[t, j, 1] - boxes[t, 1]
                    down, after = reach[t, j, 2] - boxes[t, 2], reach[t, j, 3] - boxes[t, 3]
                    for y in range((top + up) // _ROWS, (bottom + down - 1) // _ROWS + 1):
                        first, last = (left + before) // _COLUMNS, (right + after - 1) // _COLUMNS
                        for x in range(first, last + 1):
                            is_near |= marked[j, y, x]
                if is_near and not was_near:
                    parts[count, 0], parts[count, 1], parts[count, 2] = t, top, left
                    count += 1
                if is_near:
                    parts[count - 1, 3], parts[count - 1, 4] = bottom, right
                was_near = is_near
    return parts[:count]


@compiled
def _flag(spread: Array, boxes: Array, flags: Array) -> None:
    for c in range(len(spread)):
        for top, left, bottom, right in boxes:
            for y in range(top, bottom):
                row, out = spread[c, y, left:right], flags[c, y, left:right]
                for x in range(len(row)):
                    out[x] = np.uint8(abs(row[x]) > np.float32(_BLACK_WEIGHT)) * np.uint8(CLIPPED)
