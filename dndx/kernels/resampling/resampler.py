"""Resampling across the mosaic, with a kernel that follows the local shift."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.compile import Array, compiled
from dndx.kernels.flags import CLIPPED
from dndx.kernels.geometry import Box
from dndx.kernels.registration.motion import Motion
from dndx.kernels.resampling.kriging import FRACTIONS, RADIUS, TAPS, SiteClasses

# Sensor pixels by which the shift may change within a tile. The steps between tiles are then far
# below the reference's noise, so no seam shows.
_STEP = 0.04

# The net weight that saturated pixels may have in a kernel. Inside a saturated area the weights
# of other colours cancel, so a colour that does not clip there stays valid.
_SATURATED_WEIGHT = 0.02
# A pixel clipped at black is off by little, so only a solid patch of them counts.
_BLACK_CLIPPED_WEIGHT = 0.6


class Tiles(NamedTuple):
    """Rectangles of the noisy frame, each with one kernel a channel."""

    boxes: Array  # (tile, 4), in plane pixels
    whole: Array  # (tile, 2): from a site to a near site of the reference, in sensor pixels
    fraction: Array  # (tile, 2): from there to the exact place

    def only(self, chosen: Array) -> "Tiles":
        return Tiles(*(part[chosen] for part in self))


class Resampler:
    def __init__(self, layout: SiteClasses, motion: Motion, table: Array, max_shift: int) -> None:
        self.layout, self.motion, self.table, self._max_shift = layout, motion, table, max_shift
        y, x = np.meshgrid(*(np.linspace(0, n, 9) for n in motion.size))
        steps = motion.at(y + 1, x) - motion.at(y, x), motion.at(y, x + 1) - motion.at(y, x)
        slopes = np.abs(steps).mean(axis=(1, 2)).max(axis=1) * layout.cfa.period
        # Rows of fewer than 16 pixels are several times slower, so only a strong turn gets them.
        least = (3, 4) if 16 * slopes.max() < 2.5 * _STEP else (2, 3)
        self.tile = 2 ** np.clip(np.log2(_STEP / (slopes + 1e-9)), least, (6, 8)).astype(int)
        # Kernels are fitted for each kind of near site. A shift of about half a pixel must not
        # leave a sliver of the frame to a second kind, with too few pixels to fit.
        self._lean = np.clip(np.rint(motion.shift) - motion.shift, -0.25, 0.25)

    def tiles(self, box: Box, size: Array | None = None) -> Tiles:
        """Tiles lie on the frame's grid, so that a pixel's kernel does not depend on its block."""
        size = self.tile if size is None else size
        starts = (np.arange(box[i] // size[i] * size[i], box[i + 2], size[i]) for i in (0, 1))
        corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
        centres = np.minimum((corners + size / 2) * self.layout.cfa.period - 0.5, self.motion.size)
        back = -self.motion.at(*centres.T).clip(-self._max_shift, self._max_shift)
        boxes = np.hstack([np.maximum(corners, box[:2]), np.minimum(corners + size, box[2:])])
        whole = np.rint(back - self._lean)
        return Tiles(boxes, whole.astype(np.int64), back - whole)

    def reach(self, tiles: Tiles) -> Array:
        """(tile, 4): the box of the reference that each tile reads."""
        period = np.array(self.layout.cfa.period)
        before, after = tiles.whole - RADIUS, tiles.whole + RADIUS + period - 1
        return np.asarray(tiles.boxes + np.hstack([before // period, after // period]))

    def taps(self, tiles: Tiles, channel: int, source: Box) -> tuple[Array, Array, Array]:
        """For each tile: the centre's channel, the weights, and each tap's distance in the flat
        source from the index of a target pixel."""
        layout = self.layout
        site, table = layout.sites[channel], self.table[layout.kinds[channel]]
        return _taps(tiles.whole + site, tiles.fraction, table, layout.channel_at, *source.shape)

    def apply(self, planes: Array, source: Box, box: Box, tiles: Tiles) -> Array:
        """Contiguous `planes` that cover `source`, resampled onto the tiles of `box`; else 0."""
        out = np.zeros((len(planes), *box.shape), np.float32)
        boxes = tiles.boxes - np.tile(box[:2], 2)
        origin = (box.top - source.top) * source.shape[1] + box.left - source.left
        for channel, plane in enumerate(out):
            _, weights, offsets = self.taps(tiles, channel, source)
            _convolve(planes.reshape(-1), source.shape[1], boxes, weights, offsets + origin, plane)
        return out


@compiled
def _taps(
    centres: Array, fractions: Array, table: Array, channel_at: Array, height: int, width: int
) -> tuple[Array, Array, Array]:
    count, (py, px), last = len(centres), channel_at.shape, len(FRACTIONS) - 1
    first, pitch = FRACTIONS[0], FRACTIONS[1] - FRACTIONS[0]
    channels = np.empty(count, np.int64)
    weights = np.empty((count, len(TAPS)), np.float32)
    offsets = np.empty((count, len(TAPS)), np.int64)
    for t in range(count):
        cy, cx = centres[t, 0], centres[t, 1]
        channels[t] = channel_at[cy % py, cx % px]
        v, u = (fractions[t, 0] - first) / pitch, (fractions[t, 1] - first) / pitch
        i, j = min(int(v), last - 1), min(int(u), last - 1)
        v, u, near = v - i, u - j, table[channels[t]]
        for k in range(len(TAPS)):
            upper = near[i, j, k] * (1 - u) + near[i, j + 1, k] * u
            lower = near[i + 1, j, k] * (1 - u) + near[i + 1, j + 1, k] * u
            weights[t, k] = upper * (1 - v) + lower * v
        unchanged = t > 0 and cy == centres[t - 1, 0] and cx == centres[t - 1, 1]
        for k in range(len(TAPS)):
            if unchanged:
                offsets[t, k] = offsets[t - 1, k]
            else:
                y, x = cy + TAPS[k, 0], cx + TAPS[k, 1]
                offsets[t, k] = (channel_at[y % py, x % px] * height + y // py) * width + x // px
    return channels, weights, offsets


@compiled
def _convolve(
    flat: Array, width: int, boxes: Array, weights: Array, offsets: Array, out: Array
) -> None:
    # Unsigned indices cannot be negative, which lets the inner loop vectorise.
    index = np.uint64
    for t in range(len(boxes)):
        top, left, bottom, right = boxes[t, 0], boxes[t, 1], boxes[t, 2], boxes[t, 3]
        rows = max(1024 // (right - left), 1)  # as many as stay in the first cache for 7 sweeps
        for sweep in range(7 * -(-(bottom - top) // rows)):
            k, start = sweep % 7 * 7, top + sweep // 7 * rows
            w, o = weights[t, k:], offsets[t, k:]
            w0, w1, w2, w3, w4, w5, w6 = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
            o0, o1, o2, o3, o4, o5, o6 = o[0], o[1], o[2], o[3], o[4], o[5], o[6]
            for y in range(start, min(start + rows, bottom)):
                at = y * width + left
                a, b, c, d = index(at + o0), index(at + o1), index(at + o2), index(at + o3)
                e, f, g = index(at + o4), index(at + o5), index(at + o6)
                row, first = index(y), index(left)
                for x in range(index(right - left)):
                    value = w0 * flat[a + x] + w1 * flat[b + x] + w2 * flat[c + x]
                    value += w3 * flat[d + x] + w4 * flat[e + x] + w5 * flat[f + x]
                    out[row, first + x] += value + w6 * flat[g + x]


def propagate_clipping(
    resampler: Resampler, planes: Array, source: Box, box: Box, tiles: Tiles, clip: Array
) -> Array:
    """Flags for `box`: the marks of clipped pixels, resampled as the picture is."""
    flags = np.zeros((len(planes), *box.shape), np.uint8)
    marks = np.zeros_like(planes)
    _mark(planes, np.ascontiguousarray(clip, np.float32), marks)
    marked = np.asarray(marks.any(axis=0))
    if not marked.any():
        return flags
    touched = _any_within(marked, resampler.reach(tiles) - np.tile(source[:2], 2))
    spread = resampler.apply(marks, source, box, tiles.only(touched))
    np.greater(np.abs(spread, out=spread), _SATURATED_WEIGHT, out=flags.view(bool))
    flags *= np.uint8(CLIPPED)
    return flags


@compiled
def _mark(planes: Array, clip: Array, marks: Array) -> None:
    black_clipped = np.float32(_SATURATED_WEIGHT / _BLACK_CLIPPED_WEIGHT)
    for c in range(len(planes)):
        low, high = clip[c, 0], clip[c, 1]
        for y in range(planes.shape[1]):
            row, saturated, black = planes[c, y], 0, 0
            for x in range(len(row)):
                saturated += row[x] >= high
                black += row[x] <= low
            for x in range(len(row) if saturated else 0):
                marks[c, y, x] = row[x] >= high
            if black and 0 < y < planes.shape[1] - 1:
                above, below = planes[c, y - 1], planes[c, y + 1]
                for x in range(1, len(row) - 1):
                    if max(row[x - 1], row[x], row[x + 1], above[x], below[x]) <= low:
                        marks[c, y, x] = black_clipped


@compiled
def _any_within(marked: Array, boxes: Array) -> Array:
    found = np.zeros(len(boxes), np.bool_)
    for t in range(len(boxes)):
        for y in range(max(boxes[t, 0], 0), min(boxes[t, 2], len(marked))):
            for value in marked[y, max(boxes[t, 1], 0) : boxes[t, 3]]:
                found[t] |= value
    return found
