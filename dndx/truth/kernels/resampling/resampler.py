"""Resampling across the mosaics of one or more references, with kernels that follow the motion.

Each site of the noisy frame is one weighted sum of the 7 × 7 sites around its place in every
reference. References with different shifts have sampled different places, so together they
resolve detail that each alone has aliased.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.flags import CLIPPED
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import FRACTIONS, RADIUS, TAPS, Kriging

# Sensor pixels by which the shift may change within a tile. The steps between tiles are then far
# below the reference's noise, so no seam shows.
_STEP = 0.04
# Sensor pixels by which the references may have moved against each other since the frame's centre
# for the fitted correction still to hold.
_SAME_ARRANGEMENT = 0.2

# The net weight that saturated pixels may have in a kernel. Inside a saturated area the weights of
# other colours cancel, so a colour that does not clip there stays valid.
_SATURATED_WEIGHT = 0.02
# A pixel clipped at black is off by little, so only a solid patch of them counts.
_BLACK_WEIGHT = 0.6
_SATURATED = round(_BLACK_WEIGHT / _SATURATED_WEIGHT)  # the mark of such a pixel; a black one has 1
_ROWS, _COLUMNS = 8, 32  # of a cell: only those near a mark are resampled


class Tiles(NamedTuple):
    """Rectangles of the noisy frame, each with one kernel a channel. Shifts are (y, x)."""

    boxes: Array  # (tile, 4), in plane pixels
    whole: Array  # (tile, reference, 2): from a site to a near site there, in sensor pixels
    fraction: Array  # (tile, reference, 2): from there to the exact place
    used: Array  # (tile, reference): whether the reference takes part
    is_usual: Array  # (tile): the references lie against each other as at the frame's centre

    def only(self, chosen: Array) -> "Tiles":
        return Tiles(*(part[chosen] for part in self))


class Stack(NamedTuple):
    """Contiguous planes (reference, channel, y, x), and the box that each reference's cover."""

    planes: Array
    sources: Sequence[Box]


class Resampler:
    def __init__(
        self, kriging: Kriging, motions: Sequence[Motion], max_shift: int, *, is_copy: bool = False
    ) -> None:
        """If it `is_copy`, each site takes the value of the nearest one of a single reference."""
        self.kriging, self.layout, self.motions = kriging, kriging.layout, motions
        self._max_shift, self._is_copy = max_shift, is_copy
        # (kind, centre channel, term, tap): what the fit adds to the generic kernels.
        self._correction: Array | None = None
        self.tile = _tile_shape(motions, np.array(self.layout.cfa.period))
        corners = np.meshgrid(*(np.linspace(0, n, 3) for n in motions[0].size))
        self.shift_range = float(np.ptp(motions[0].at(*corners), axis=(0, 1)).max())
        # Kernels are fitted for each kind of near site. A shift of about half a pixel must not
        # leave a sliver of the frame to a second kind, with too few pixels to fit.
        shifts = np.array([motion.shift for motion in motions])
        self._lean = np.clip(np.rint(shifts[0]) - shifts[0], -0.25, 0.25)
        self._apart = shifts[0] - shifts
        self._whole_apart = np.rint(-shifts) - np.rint(-shifts[0] - self._lean)
        self._whole_apart[0] = 0

    def corrected(self, correction: Array) -> "Resampler":
        changed = copy.copy(self)
        changed._correction = correction.astype(np.float32)
        return changed

    def tiles(self, box: Box, size: Array | None = None) -> Tiles:
        """Tiles lie on the frame's grid, so that a pixel's kernel does not depend on its block."""
        size, sensor = self.tile if size is None else size, self.motions[0].size
        starts = (np.arange(box[i] // size[i] * size[i], box[i + 2], size[i]) for i in (0, 1))
        corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
        boxes = np.hstack([np.maximum(corners, box[:2]), np.minimum(corners + size, box[2:])])
        centres = np.minimum((corners + size / 2) * self.layout.cfa.period - 0.5, sensor)
        back = -np.stack([motion.at(*centres.T) for motion in self.motions], axis=1)
        back = back.clip(-self._max_shift, self._max_shift)
        # Rounded, so that many tiles share one arrangement and with it one system of equations.
        change = np.rint((back - back[:, :1] - self._apart) / _STEP) * _STEP
        whole = np.rint(back[:, :1] - self._lean) + self._whole_apart + np.rint(change)
        fraction = back[:, :1] + self._apart + change - whole
        is_usual = np.abs(change).max(axis=(1, 2)) <= _SAME_ARRANGEMENT
        used = np.ones(whole.shape[:2], bool)
        return Tiles(boxes, whole.astype(np.int64), fraction, used, is_usual)

    def reach(self, tiles: Tiles) -> Array:
        """(tile, reference, 4): the box of each reference that each tile reads."""
        period = np.array(self.layout.cfa.period)
        before, after = tiles.whole - RADIUS, tiles.whole + RADIUS + period - 1
        return np.asarray(tiles.boxes[:, None] + np.dstack([before // period, after // period]))

    def sources(self, tiles: Tiles, margin: int) -> list[Box]:
        """Boxes of one shape, one for each reference, that hold all that the tiles read."""
        reach = self.reach(tiles)
        starts = reach[..., :2].min(axis=0) - margin
        shape = (reach[..., 2:].max(axis=0) + margin - starts).max(axis=0)
        return [Box(*start.tolist(), *(start + shape).tolist()) for start in starts]

    def kernels(self, tiles: Tiles, channel: int) -> tuple[Array, Array]:
        """The channel of each centre tap (tile, reference), and the weights (tile, tap)."""
        layout, kind = self.layout, self.layout.kinds[channel]
        centres = layout.channels_at(tiles.whole + layout.sites[channel])
        if self._is_copy:
            weights = np.tile(~TAPS.any(axis=1), (len(centres), 1)).astype(np.float32)
        elif len(self.motions) == 1:
            table, fraction = self.kriging.table[kind], np.ascontiguousarray(tiles.fraction[:, 0])
            weights = _interpolated(table, np.ascontiguousarray(centres[:, 0]), fraction)
        else:
            weights = self._solved(tiles, centres, kind)
        if self._correction is not None:
            holds = tiles.is_usual & tiles.used.all(axis=1)
            terms = position_terms(tiles)[:, : self._correction.shape[2]].astype(np.float32)
            for centre in np.unique(centres[holds, 0]):
                mine = holds & (centres[:, 0] == centre)
                weights[mine] += terms[mine] @ self._correction[kind, centre]
        return centres, weights

    def offsets(self, tiles: Tiles, channel: int, stack: Stack, box: Box) -> Array:
        """(tile, tap): where each tap lies in the flat stack, from a pixel's place in `box`."""
        count, channels, height, width = stack.planes.shape
        corners = np.subtract(box[:2], [source[:2] for source in stack.sources])
        origins = np.arange(count) * channels * height * width + corners @ (width, 1)
        # A weight of 0 would still spread NaN, so an unused reference points at a used one.
        read = np.where(tiles.used, np.arange(count), tiles.used.argmax(axis=1)[:, None])
        centres = np.take_along_axis(tiles.whole, read[..., None], 1) + self.layout.sites[channel]
        return _offsets(centres, origins[read], self.layout.channel_at, height, width)

    def apply(self, stack: Stack, box: Box, tiles: Tiles) -> Array:
        """The references resampled onto the tiles of `box`, and 0 elsewhere."""
        is_covered = (tiles.boxes[:, 2:] - tiles.boxes[:, :2]).prod(1).sum() == np.prod(box.shape)
        out = (np.empty if is_covered else np.zeros)((stack.planes.shape[1], *box.shape), "f4")
        flat, width = stack.planes.reshape(-1), stack.planes.shape[3]
        boxes = tiles.boxes - np.tile(box[:2], 2)
        for c, plane in enumerate(out if len(boxes) else ()):
            weights, offsets = self.kernels(tiles, c)[1], self.offsets(tiles, c, stack, box)
            _convolve(flat, width, boxes, weights, offsets, plane)
        return out

    def _solved(self, tiles: Tiles, centres: Array, kind: int) -> Array:
        """Kriging over all used references, once for each arrangement of their sites."""
        apart = tiles.fraction[:, :1] - tiles.fraction
        nearest = np.rint(tiles.fraction).clip(-1, 1)
        keys = np.hstack([p.reshape(len(centres), -1) for p in (centres, apart, nearest)])
        keys = np.hstack([keys.round(6) + 0.0, tiles.used])
        _, firsts, arrangement = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weights = np.zeros((len(centres), centres.shape[1] * len(TAPS)), np.float32)
        for n, first in enumerate(firsts):
            # Among three or more references, 5 × 5 taps lose 0.3 dB and cost an eighth.
            radius = RADIUS - 1 if tiles.used[first].sum() > 2 else RADIUS
            is_near = np.abs(TAPS - nearest[first][:, None] * (radius < RADIUS)).max(2) <= radius
            taps = is_near & tiles.used[first][:, None]
            sites, channels = TAPS + apart[first][:, None], self.layout.tap_channels[centres[first]]
            mine = np.flatnonzero(arrangement == n)
            found = self.kriging.weights(sites[taps], channels[taps], tiles.fraction[mine, 0], kind)
            weights[np.ix_(mine, taps.ravel())] = found
        return weights


def position_terms(tiles: Tiles) -> Array:
    """(tile, 3): 1 and the first reference's fraction, in which the correction is linear."""
    return np.insert(tiles.fraction[:, 0], 0, 1, axis=1)


def _tile_shape(motions: Sequence[Motion], period: Array) -> Array:
    """Plane pixels: the largest powers of two within which the shift changes by one step."""
    y, x = np.meshgrid(*(np.linspace(0, n, 9) for n in motions[0].size))
    steps = [(m.at(y + 1, x) - m.at(y, x), m.at(y, x + 1) - m.at(y, x)) for m in motions]
    slopes = np.abs(steps).mean(axis=(2, 3)).max(axis=(0, 2)) * period
    if len(motions) > 1:
        # Smaller tiles could each need a system solved; larger ones would lose a reference over
        # a wide area because of a small change.
        least, most = np.array([4, 4]), np.add((4, 5), period == 1)
    else:
        # Rows of fewer than 16 pixels are several times slower, so only a strong turn gets them.
        least = np.array([3, 4] if 16 * slopes.max() < 2.5 * _STEP else [2, 3])
        most = np.array([6, 8])
    return np.asarray(2 ** np.clip(np.log2(_STEP / (slopes + 1e-9)), least, most).astype(int))


@compiled
def _interpolated(table: Array, centres: Array, fractions: Array) -> Array:
    first, pitch, last = FRACTIONS[0], FRACTIONS[1] - FRACTIONS[0], len(FRACTIONS) - 1
    weights = np.empty((len(centres), len(TAPS)), np.float32)
    for t in range(len(centres)):
        v, u = (fractions[t, 0] - first) / pitch, (fractions[t, 1] - first) / pitch
        i, j = min(int(v), last - 1), min(int(u), last - 1)
        v, u, near = v - i, u - j, table[centres[t]]
        for k in range(len(TAPS)):
            upper = near[i, j, k] * (1 - u) + near[i, j + 1, k] * u
            lower = near[i + 1, j, k] * (1 - u) + near[i + 1, j + 1, k] * u
            weights[t, k] = upper * (1 - v) + lower * v
    return weights


@compiled
def _offsets(centres: Array, origins: Array, channel_at: Array, height: int, width: int) -> Array:
    (count, references), (py, px) = origins.shape, channel_at.shape
    offsets = np.empty((count, references * len(TAPS)), np.int64)
    for t in range(count):
        for j in range(references):
            cy, cx, start = centres[t, j, 0], centres[t, j, 1], j * len(TAPS)
            unchanged = t > 0 and origins[t, j] == origins[t - 1, j]
            if unchanged and cy == centres[t - 1, j, 0] and cx == centres[t - 1, j, 1]:
                for k in range(start, start + len(TAPS)):
                    offsets[t, k] = offsets[t - 1, k]
                continue
            for k in range(len(TAPS)):
                y, x = cy + TAPS[k, 0], cx + TAPS[k, 1]
                within = (channel_at[y % py, x % px] * height + y // py) * width + x // px
                offsets[t, start + k] = origins[t, j] + within
    return offsets


@compiled
def _convolve(
    flat: Array, width: int, boxes: Array, weights: Array, offsets: Array, out: Array
) -> None:
    # Unsigned indices cannot be negative, which lets the inner loop vectorise.
    index, sweeps = np.uint64, weights.shape[1] // 7  # a sweep adds one row of seven taps
    for t in range(len(boxes)):
        top, left, bottom, right = boxes[t, 0], boxes[t, 1], boxes[t, 2], boxes[t, 3]
        rows = max(1024 // (right - left), 1)  # as many as stay in the first cache
        for sweep in range(sweeps * -(-(bottom - top) // rows)):
            k, start = sweep % sweeps * 7, top + sweep // sweeps * rows
            w, o = weights[t, k:], offsets[t, k:]
            w0, w1, w2, w3, w4, w5, w6 = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
            o0, o1, o2, o3, o4, o5, o6 = o[0], o[1], o[2], o[3], o[4], o[5], o[6]
            for y in range(start, min(start + rows, bottom)):
                at = y * width + left
                a, b, c, d = index(at + o0), index(at + o1), index(at + o2), index(at + o3)
                e, f, g = index(at + o4), index(at + o5), index(at + o6)
                row, first = index(y), index(left)
                if k == 0:
                    for x in range(index(right - left)):
                        out[row, first + x] = 0
                for x in range(index(right - left)):
                    value = w0 * flat[a + x] + w1 * flat[b + x] + w2 * flat[c + x]
                    value += w3 * flat[d + x] + w4 * flat[e + x] + w5 * flat[f + x]
                    out[row, first + x] += value + w6 * flat[g + x]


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
