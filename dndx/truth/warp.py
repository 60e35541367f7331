"""References carried together onto the noisy frame's grid and scale, their defects repaired."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.graphs.frames import Reader
from dndx.kernels.cfa import sensor_positions
from dndx.kernels.flags import DEFECT, MOVED, OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.gain import Gain
from dndx.truth.kernels.resampling.resampler import Resampler, Stack, Tiles, propagate_clipping
from dndx.truth.kernels.residual.bad_pixels import find_defects, repair
from dndx.truth.kernels.residual.cell_sums import CellMask
from dndx.truth.kernels.residual.flicker import Flicker
from dndx.truth.kernels.residual.illumination import Illumination
from dndx.truth.kernels.residual.shadows import Shadows
from dndx.truth.methods import NoiseModel, Predicted

_CONTEXT = 2  # plane pixels around its source that defect detection looks at
# Sensor pixels: a site this near to the reference's border lacks taps, and hides defects. Kernels
# over several references reach further, as they balance large weights against each other.
_BORDER, _JOINT_BORDER = 1.5, 3.0
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
# The share of a tile that may be lost so that a further reference can take part in the rest.
_LOST_SHARE = 0.15


@dataclass(frozen=True)
class Reference:
    """What is known of one reference against the noisy frame. Maps lie on the latter's grid."""

    gain: Gain
    motion: Motion
    flicker: Flicker | None = None
    shadows: Shadows | None = None
    illumination: Illumination | None = None
    moved: CellMask | None = None
    defects: Array | None = None  # rows of channel, y and x on its own planes; else they are sought

    @property
    def has_strong_light(self) -> bool:
        """Whether the light changed by more than `illumination` could follow."""
        return bool(self.flicker or self.shadows)

    @property
    def mean_light(self) -> float:
        """The gain of flicker and shadows over the whole frame."""
        bands = 1 + self.flicker.profile.mean() if self.flicker else 1
        return float(bands * (self.shadows.mean if self.shadows else 1))

    def censored(self, model: NoiseModel) -> Array:
        """(channel, 2): the levels beyond which a pixel tells nothing.

        A still burst clips where its noisy frame does, so its plain mean is A(truth). Leaving out
        the pixels that noise took to white would darken the highlights.
        """
        gain, levels = self.gain, self.gain.censored
        if gain.is_noisy and not (self.motion.coefficients.any() or self.has_strong_light):
            ceilings = [debias.ceiling for debias in model.debias]
            levels[gain.alpha1 * levels[:, 1] + gain.alpha2 >= ceilings, 1] = np.inf
        return np.asarray(levels)

    def light(self, box: Box, channel: int, source: Box, shift_y: Array | float = 0.0) -> Array:
        """The gain of flicker and shadows for a plane over `source`. It lands near `box`, and
        exactly `shift_y` sensor rows further down, as bands are too fine for less."""
        bands = self.flicker.gain(source, channel, shift_y) if self.flicker else np.float32(1)
        return np.asarray(bands * self.shadows.gain(box) if self.shadows else bands)


@dataclass(frozen=True)
class Warp:
    """All references are first made to match the first one's light, which is then corrected."""

    model: NoiseModel
    references: Sequence[Reference]
    resampler: Resampler

    def read(self, readers: Sequence[Reader], box: Box) -> tuple[Stack, Tiles]:
        """What the tiles of `box` need of the references."""
        tiles = self.resampler.tiles(box)
        sources = self.resampler.sources(tiles, _CONTEXT)
        frames = (reader.read(source) for reader, source in zip(readers, sources, strict=True))
        return self.stack(frames, sources), tiles

    def stack(self, frames: Iterable[Array], sources: Sequence[Box]) -> Stack:
        """Of the planes that were read from `sources`. Only one is in memory twice."""
        if len(sources) == 1:
            stacked = next(iter(frames))[None]
        else:
            shape = self.model.shape[0], *sources[0].shape
            stacked = np.fromiter(frames, np.dtype((np.float32, shape)), len(sources))
        for planes, source in zip(stacked, sources, strict=True):
            _continue_border(planes, source, Box.whole(self.model.shape))
        return Stack(stacked, sources)

    def with_defects(self, stack: Stack, noisy: Array, outer: Box) -> "Warp":
        """The same, with each reference's defects in the stack. `noisy` covers `outer`."""
        references = []
        for reference, planes, source in zip(self.references, *stack, strict=True):
            if (defects := reference.defects) is None:
                defects = find_defects(
                    *(planes, source, noisy, outer),
                    kriging=self.resampler.kriging,
                    motion=reference.motion,
                    gain=reference.gain.alpha1,
                    reference_noise=reference.gain.noise,
                    noise=self.model.noise,
                ) + np.array([0, *source[:2]])
            references.append(replace(reference, defects=defects[source.holds(defects[:, 1:])]))
        return replace(self, references=references)

    def predict(self, readers: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        """For `box`, which `noisy` covers."""
        stack, tiles = self.read(readers, box)
        means, flags, tiles = self.resample(stack, noisy, box, box, tiles)
        if tiles.used.all():
            return Predicted(means, flags, len(readers))
        weight = np.empty(box.shape, np.uint8)
        for corners, count in zip(tiles.boxes.tolist(), tiles.used.sum(axis=1), strict=True):
            weight[Box(*corners).within(box)] = count
        return Predicted(means, flags, weight)

    def resample(
        self, stack: Stack, noisy: Array, outer: Box, box: Box, tiles: Tiles
    ) -> tuple[Array, Array, Tiles]:
        """A(truth) and flags on the tiles of `box`, and the tiles with the references they used.

        `noisy` covers `outer`. The stack is repaired and scaled in place.
        """
        defects = self._defects(stack, noisy, outer)
        own_flags = [self._repair(j, stack, defects, box) for j in range(len(stack.planes))]
        for j, flags in enumerate(own_flags):
            self._flag_unseen(j, flags, box, tiles)
        used = _unchanged_references(own_flags, box, tiles)
        fewer = np.flatnonzero(~used.all(axis=1))
        without = tiles._replace(used=used).only(fewer)
        clips = np.array([reference.censored(self.model) for reference in self.references])
        weights = self.resampler.kernels(tiles)[1]
        flags = propagate_clipping(self.resampler, stack, box, tiles, weights, clips)
        if len(fewer):
            other_weights = self.resampler.kernels(without)[1]
            flags |= propagate_clipping(self.resampler, stack, box, without, other_weights, clips)
        for j, own in enumerate(own_flags):
            flags |= own
            self._match_first(j, stack)
        if moved := self.references[0].moved:
            moved.blame_saturation(flags, box)
        means = self._means(stack, box, tiles, weights)
        if len(fewer):
            # Moiré can pass for a change in one reference, and is just where all are needed.
            others = self._means(stack, box, without, other_weights)
            seen = noisy[box.within(outer)]
            for t, corners in zip(fewer, without.boxes.tolist(), strict=True):
                tile = Box(*corners).within(box)
                gain = np.square(means[tile] - seen[tile]) - np.square(others[tile] - seen[tile])
                if np.isnan(means[tile]).any() or np.nansum(gain[flags[tile] == 0]) >= 0:
                    means[tile] = others[tile]
                else:
                    used[t] = True
        return means, flags, tiles._replace(used=used)

    def _means(self, stack: Stack, box: Box, tiles: Tiles, weights: Array) -> Array:
        """Resample, apply A, and correct the first reference's light (Eq. 11)."""
        shape, first = (stack.planes.shape[1], *box.shape), self.references[0]
        means = (np.empty if tiles.cover(box) else np.zeros)(shape, np.float32)
        self.resampler.apply(stack, box, tiles, weights, means)
        for c, mean in enumerate(means):
            if first.has_strong_light:
                mean *= first.light(box, c, box)
            first.gain.debias(mean, c, self.model)
            if first.illumination:
                first.illumination.subtract(mean, box, c)
        return means

    def _defects(self, stack: Stack, noisy: Array, outer: Box) -> Array:
        """(defect, 3): channel, y and x on the sensor's planes."""
        known = self.with_defects(stack, noisy, outer).references
        found = [reference.defects for reference in known if reference.defects is not None]
        if len(found) == 1:
            return found[0]
        # A defect keeps its site from frame to frame, where a glint in fine detail moves on.
        defects, counts = np.unique(np.vstack(found), axis=0, return_counts=True)
        return np.asarray(defects[counts > 1])

    def _repair(self, j: int, stack: Stack, defects: Array, box: Box) -> Array:
        """Repair reference `j`, and flag where its defects land in `box`."""
        reference, planes, source = self.references[j], stack.planes[j], stack.sources[j]
        is_held = source.grown(-1).holds(defects[:, 1:])
        repair(planes, defects[is_held] - np.array([0, *source[:2]]), self.resampler.kriging)
        layout, period = self.resampler.layout, np.array(self.model.cfa.period)
        channels, places = defects[:, 0], defects[:, 1:]
        sites = sensor_positions(defects, layout.cfa)
        landed = sites + reference.motion.at(*sites.T)
        own = np.rint((landed - layout.sites[channels]) / period).astype(int)
        # Among several references each has less weight, and reaches fewer sites with much of it.
        is_spread = len(self.references) == 1 and reference.motion.coefficients.any()
        near = np.floor(landed)[:, None] + _CORNERS if is_spread else np.rint(landed)
        near = near.astype(int).reshape(-1, 2)
        # The noisy frame has the same sensor, and so the defect too.
        channels = np.concatenate([channels, channels, layout.channels_at(near)])
        at = np.concatenate([places, own, near // period]) - box[:2]
        inside = Box.whole(box.shape).holds(at)
        flags = np.zeros((len(planes), *box.shape), np.uint8)
        flags[channels[inside], at[inside, 0], at[inside, 1]] = DEFECT
        return flags

    def _flag_unseen(self, j: int, flags: Array, box: Box, tiles: Tiles) -> None:
        """Where reference `j` shows something else, or nothing."""
        reference, sites = self.references[j], self.resampler.layout.sites
        if reference.moved:
            flags |= reference.moved.read(box) * np.uint8(MOVED)
        period, size = np.array(self.model.cfa.period), np.array(reference.motion.size)
        back = tiles.whole[:, j] + tiles.fraction[:, j]
        border = _BORDER if len(self.references) == 1 else _JOINT_BORDER
        at_rim = (tiles.boxes[:, :2] * period + back < border).any(axis=1)
        at_rim |= (tiles.boxes[:, 2:] * period + back > size - border).any(axis=1)
        for corners, shift in zip(tiles.boxes[at_rim].tolist(), back[at_rim], strict=True):
            rows, columns = (
                np.arange(corners[i], corners[i + 2]) * period[i] + sites[:, i, None] + shift[i]
                for i in (0, 1)
            )
            lost = ((rows < border) | (rows > size[0] - 1 - border))[:, :, None]
            lost = lost | ((columns < border) | (columns > size[1] - 1 - border))[:, None, :]
            flags[Box(*corners).within(box)] |= lost * np.uint8(OUTSIDE)

    def _match_first(self, j: int, stack: Stack) -> None:
        """Scale reference `j` (Eq. 10), and give it the first reference's light.

        A kernel's weights on one reference can sum to anything, so all must agree beforehand.
        """
        reference, first, source = self.references[j], self.references[0], stack.sources[j]
        period = np.array(self.model.cfa.period)
        middle = reference.motion.at(*np.add(source[:2], source[2:]) / 2 * period)
        landed = source.moved(*np.rint(middle / period).astype(int))
        relative, shift_y = None, np.zeros(())
        if j and reference.illumination and first.illumination:
            relative = reference.illumination.relative_to(first.illumination)
        if j and (reference.flicker or first.flicker):
            shift_y = _vertical_shift(reference.motion, source, period)
        for c, plane in enumerate(stack.planes[j]):
            plane *= np.float32(reference.gain.alpha1[c])
            plane += np.float32(reference.gain.alpha2[c])
            if j and reference.has_strong_light:
                plane *= reference.light(landed, c, source, shift_y)
            if relative:
                relative.subtract(plane, landed, c)
            if j and first.has_strong_light:
                plane /= first.light(landed, c, source, shift_y)


def _continue_border(planes: Array, source: Box, frame: Box) -> None:
    """Continue a reference beyond its border by its outermost pixels, in place."""
    inside = source.overlap(frame)
    if not inside.is_empty:
        _, rows, columns = inside.within(source)
        planes[:, : rows.start] = planes[:, rows.start, None]
        planes[:, rows.stop :] = planes[:, rows.stop - 1, None]
        planes[..., : columns.start] = planes[..., columns.start, None]
        planes[..., columns.stop :] = planes[..., columns.stop - 1, None]


def _unchanged_references(own_flags: list[Array], box: Box, tiles: Tiles) -> Array:
    """(tile, reference): false for those that missed much more of a tile than the best one did.

    What they missed there is no longer flagged.
    """
    if len(own_flags) == 1:
        return tiles.used
    unseen = np.stack([(flags & (MOVED | OUTSIDE)).any(axis=0) for flags in own_flags])
    differs, used = np.asarray(unseen.any(axis=0) & ~unseen.all(axis=0)), tiles.used.copy()
    tops, rows = np.unique(tiles.boxes[:, 0] - box.top, return_inverse=True)
    lefts, columns = np.unique(tiles.boxes[:, 1] - box.left, return_inverse=True)
    near = np.logical_or.reduceat(np.logical_or.reduceat(differs, lefts, axis=1), tops)
    for t in np.flatnonzero(near[rows, columns]):
        tile = Box(*tiles.boxes[t].tolist()).within(box)
        shares = unseen[tile].mean(axis=(1, 2))
        lost = unseen[tile][shares.argmin()]
        for j in np.argsort(shares, kind="stable"):
            used[t, j] = (lost | unseen[tile][j]).mean() <= shares.min() + _LOST_SHARE
            if used[t, j]:
                lost = lost | unseen[tile][j]
            else:
                own_flags[j][tile] &= ~np.uint8(MOVED | OUTSIDE)
    return used


def _vertical_shift(motion: Motion, source: Box, period: Array) -> Array:
    """(y, x) over `source`, as a change down plus a change across, which is exact for a turn."""
    rows, columns = (np.arange(source[i], source[i + 2]) * period[i] for i in (0, 1))
    down, across = motion.at(rows, columns.mean())[:, 0], motion.at(rows.mean(), columns)[:, 0]
    return np.asarray(down[:, None] + across - across[len(across) // 2])
