"""Resampling across the mosaics of one or more references, with kernels that follow the motion.

Each site of the noisy frame is one weighted sum of the 7 × 7 sites around its place in every
reference. References with different shifts have sampled different places, so together they
resolve detail that each alone has aliased.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dndx.kernels.compile import compiled, inlined
from dndx.kernels.flags import CLIPPED
from dndx.kernels.geometry import Box
from dndx.kernels.lanes import WIDE, load_wide, store, zeros_wide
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
_PATCH = 8  # rows whose sums stay in registers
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

    def cover(self, box: Box) -> bool:
        return bool((self.boxes[:, 2:] - self.boxes[:, :2]).prod(1).sum() == np.prod(box.shape))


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

    def kernels(self, tiles: Tiles) -> tuple[Array, Array]:
        """The channel of each centre tap (channel, tile, reference), and the weights (channel,
        tile, tap)."""
        layout = self.layout
        centres = layout.channels_at(tiles.whole + layout.sites[:, None, None])
        if self._is_copy:
            weights = np.tile(~TAPS.any(axis=1), (*centres.shape[:2], 1)).astype(np.float32)
        elif len(self.motions) == 1:
            weights = np.empty((*centres.shape[:2], len(TAPS)), np.float32)
            fractions = np.ascontiguousarray(tiles.fraction[:, 0])
            for kind, own, out in zip(layout.kinds, centres, weights, strict=True):
                _interpolate(self.kriging.table[kind], own.ravel(), fractions, out)
        else:
            weights = self._solved(tiles, centres)
        if self._correction is not None:
            holds = tiles.is_usual & tiles.used.all(axis=1)
            terms = position_terms(tiles)[:, : self._correction.shape[2]].astype(np.float32)
            for kind, own, out in zip(layout.kinds, centres[..., 0], weights, strict=True):
                for centre in np.unique(own[holds]):
                    mine = holds & (own == centre)
                    out[mine] += terms[mine] @ self._correction[kind, centre]
        return centres, weights

    def offsets(self, tiles: Tiles, channel: int, stack: Stack, box: Box) -> Array:
        """(tile, tap): where each tap lies in the flat stack, from a pixel's place in `box`."""
        origins, centres = self._centres(tiles, [channel], stack, box)
        return np.reshape(origins[..., None] + self._steps(stack)[centres], (len(tiles.boxes), -1))

    def apply(self, stack: Stack, box: Box, tiles: Tiles, weights: Array, out: Array) -> None:
        """Resample onto the tiles in `out`, which covers `box`, by the weights of `kernels`."""
        if not len(tiles.boxes):
            return
        _, channels, _, width = stack.planes.shape
        flat, boxes = stack.planes.reshape(-1), tiles.boxes - np.tile(box[:2], 2)
        origins, centres = self._centres(tiles, range(channels), stack, box)
        steps, last_rows = self._steps(stack), (boxes[:, 2:3] - 1) * width + boxes[:, 1:2]
        # The last lanes of a narrow tile read on beyond it.
        if (origins + steps.max(axis=1)[centres] + last_rows).max() + WIDE > len(flat):
            flat = np.pad(flat, (0, WIDE))
        patch, weights = np.empty((_PATCH, WIDE), np.float32), np.ascontiguousarray(weights)
        _convolve(flat, width, boxes, weights, origins, centres, steps, out, patch)

    def _centres(
        self, tiles: Tiles, channels: Sequence[int], stack: Stack, box: Box
    ) -> tuple[Array, Array]:
        """(channel, tile, reference): where the period of each centre tap lies in the flat stack,
        from a pixel's place in `box`; and that tap's channel."""
        count, (py, px), width = len(stack.planes), self.layout.cfa.period, stack.planes.shape[3]
        corners = np.subtract(box[:2], [source[:2] for source in stack.sources])
        origins = np.arange(count) * stack.planes[0].size + corners @ (width, 1)
        y, x = (tiles.whole[..., i] + self.layout.sites[channels, i, None, None] for i in (0, 1))
        (rows, down), (columns, across) = np.divmod(y, py), np.divmod(x, px)
        return origins + rows * width + columns, self.layout.channel_at[down, across]

    def _steps(self, stack: Stack) -> Array:
        """(channel of the centre tap, tap): from its period to each tap, in the flat stack."""
        height, width = stack.planes.shape[2:]
        return np.asarray(
            self.layout.tap_channels * height * width + self.layout.tap_steps @ (width, 1)
        )

    def _solved(self, tiles: Tiles, centres: Array) -> Array:
        """Kriging over all used references, once for each arrangement of their sites."""
        (channels, count, references), layout = centres.shape, self.layout
        apart = (tiles.fraction[:, :1] - tiles.fraction).round(6) + 0.0
        nearest = np.rint(tiles.fraction).clip(-1, 1) + 0.0
        weights = np.zeros((channels, count, references * len(TAPS)), np.float32)
        # The first channel's centres decide those of the others.
        for mine in _alike(apart, nearest, tiles.used, centres[0]):
            first, targets = mine[0], tiles.fraction[mine, 0]
            # Among three or more references, 5 × 5 taps lose 0.3 dB and cost an eighth.
            radius = RADIUS - 1 if tiles.used[first].sum() > 2 else RADIUS
            is_near = np.abs(TAPS - nearest[first][:, None] * (radius < RADIUS)).max(2) <= radius
            taps = is_near & tiles.used[first][:, None]
            sites, chosen = (TAPS + apart[first][:, None])[taps], np.ix_(mine, taps.ravel())
            for c, kind in enumerate(layout.kinds):
                under = layout.tap_channels[centres[c, first]][taps]
                weights[c][chosen] = self.kriging.weights(sites, under, targets, kind)
        return weights


def _alike(*features: Array) -> list[Array]:
    """The numbers of the items, in groups that agree in all these features (item, ...)."""
    if not len(features[0]):
        return []
    keys = np.hstack([feature.reshape(len(feature), -1) for feature in features])
    rows = keys.view(f"V{keys[0].nbytes}")[:, 0]  # bytes sort far faster than `axis=0` does
    order = np.argsort(rows, kind="stable")
    return np.split(order, np.flatnonzero(rows[order][1:] != rows[order][:-1]) + 1)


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
def _interpolate(table: Array, centres: Array, fractions: Array, weights: Array) -> None:
    first, pitch, last = FRACTIONS[0], FRACTIONS[1] - FRACTIONS[0], len(FRACTIONS) - 1
    for t in range(len(centres)):
        v, u = (fractions[t, 0] - first) / pitch, (fractions[t, 1] - first) / pitch
        i, j = min(int(v), last - 1), min(int(u), last - 1)
        v, u, near = v - i, u - j, table[centres[t]]
        for k in range(len(TAPS)):
            upper = near[i, j, k] * (1 - u) + near[i, j + 1, k] * u
            lower = near[i + 1, j, k] * (1 - u) + near[i + 1, j + 1, k] * u
            weights[t, k] = upper * (1 - v) + lower * v


@compiled
def _convolve(
    flat: Array,
    width: int,
    boxes: Array,
    weights: Array,
    origins: Array,
    centres: Array,
    steps: Array,
    out: Array,
    patch: Array,
) -> None:
    """Tile by tile, so that all channels find its pixels in the cache."""
    channels, height, pitch = out.shape
    for n in range(len(boxes) * channels):
        t, channel = n // channels, n % channels
        top, left, bottom, right = boxes[t, 0], boxes[t, 1], boxes[t, 2], boxes[t, 3]
        for y in range(top, bottom, _PATCH):
            # A short patch repeats its last row.
            last = min(bottom - y, _PATCH) - 1
            r1, r2, r3 = min(1, last) * width, min(2, last) * width, min(3, last) * width
            r4, r5, r6 = min(4, last) * width, min(5, last) * width, min(6, last) * width
            r7 = last * width
            for start in range(left, right, WIDE):
                x = max(min(start, right - WIDE), left)
                a = b = c = d = e = f = g = h = zeros_wide()
                for j in range(origins.shape[2]):
                    origin, centre = origins[channel, t, j] + y * width + x, centres[channel, t, j]
                    for k in range(len(TAPS)):
                        w = weights[channel, t, np.uint64(j * len(TAPS) + k)]
                        at = origin + steps[centre, k]
                        if w == 0:  # as of an unused reference, whose NaN must not spread
                            continue
                        a, b = a + w * load_wide(flat, at), b + w * load_wide(flat, at + r1)
                        c, d = c + w * load_wide(flat, at + r2), d + w * load_wide(flat, at + r3)
                        e, f = e + w * load_wide(flat, at + r4), f + w * load_wide(flat, at + r5)
                        g, h = g + w * load_wide(flat, at + r6), h + w * load_wide(flat, at + r7)
                rows = a, b, c, d, e, f, g, h
                if last == _PATCH - 1 and right - left >= WIDE:
                    _store_rows(out, (channel * height + y) * pitch + x, pitch, rows)
                    continue
                _store_rows(patch, 0, WIDE, rows)
                for i in range(last + 1):
                    for k in range(min(right - x, WIDE)):
                        out[channel, y + i, x + k] = patch[i, k]


@inlined
def _store_rows(out: Array, start: int, pitch: int, rows: tuple[Any, ...]) -> None:
    for i in range(_PATCH):
        store(out, start + i * pitch, rows[i])


def propagate_clipping(
    resampler: Resampler, stack: Stack, box: Box, tiles: Tiles, weights: Array, clips: Array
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
    spread = np.empty(flags.shape, np.float32)
    resampler.apply(Stack(marks, stack.sources), box, touched, weights[:, parts[:, 0]], spread)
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
