"""A reference carried onto the noisy frame's grid and scale, its defects repaired."""

import copy

import numpy as np

from dndx.graphs.frames import Reader
from dndx.kernels.compile import Array
from dndx.kernels.flags import DEFECT, OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.resampling.resampler import Resampler, Tiles, propagate_clipping
from dndx.kernels.residual.bad_pixels import find_defects, repair
from dndx.truth.methods import NoiseModel
from dndx.truth.tobit import TobitFit

# Plane pixels around its source that defect detection looks at.
_CONTEXT = 2
# Sensor pixels: a site this near to the reference's border lacks taps, and hides defects.
_BORDER = 1.5
_AROUND = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class Warp:
    def __init__(
        self,
        model: NoiseModel,
        resampler: Resampler,
        fit: TobitFit,
        reference_noise: Array,
        reference_clip: Array,
        levels: Array,
    ) -> None:
        self.levels = levels  # the reference's mean in each channel
        self.model, self.resampler, self.fit = model, resampler, fit
        self.reference_noise, self.reference_clip = reference_noise, reference_clip

    def using(self, resampler: Resampler) -> "Warp":
        changed = copy.copy(self)
        changed.resampler = resampler
        return changed

    def predict(self, reference: Reader, noisy: Array, box: Box) -> tuple[Array, Array]:
        """A(scaled and resampled reference) and flags for `box`, which `noisy` covers."""
        tiles = self.resampler.tiles(box)
        reach = self.resampler.reach(tiles)
        corners = *reach[:, :2].min(axis=0).tolist(), *reach[:, 2:].max(axis=0).tolist()
        source = Box(*corners).grown(_CONTEXT)
        planes = self.continued(reference.read(source), source)
        return self.predict_from(planes, source, noisy, box, box, tiles)

    def continued(self, planes: Array, source: Box) -> Array:
        """Continue the reference beyond its border by its outermost pixels, in place."""
        inside = source.overlap(Box.whole(self.model.shape))
        if not inside.is_empty:
            _, rows, columns = inside.within(source)
            planes[:, : rows.start] = planes[:, rows.start, None]
            planes[:, rows.stop :] = planes[:, rows.stop - 1, None]
            planes[..., : columns.start] = planes[..., columns.start, None]
            planes[..., columns.stop :] = planes[..., columns.stop - 1, None]
        return planes

    def predict_from(
        self, planes: Array, source: Box, noisy: Array, outer: Box, box: Box, tiles: Tiles
    ) -> tuple[Array, Array]:
        """As `predict`, from `planes` over `source`, repaired in place; `noisy` is `outer`."""
        defects = find_defects(
            *(planes, source, noisy, outer),
            layout=self.resampler.layout,
            motion=self.resampler.motion,
            gain=self.fit.alpha1,
            reference_noise=self.reference_noise,
            noise=self.model.noise,
        )
        repair(planes, defects)
        means = self.resampler.apply(planes, source, box, tiles)
        for c, mean in enumerate(means):
            mean *= np.float32(self.fit.alpha1[c])
            mean += np.float32(self.fit.alpha2[c])
            self.model.debias[c].forward(mean)
        flags = propagate_clipping(self.resampler, planes, source, box, tiles, self.reference_clip)
        self._flag_defects(flags, box, np.add(defects, (0, *source[:2])))
        self._flag_outside(flags, box, tiles)
        return means, flags

    def _flag_defects(self, flags: Array, box: Box, defects: Array) -> None:
        """The sites nearest to where each defect lands, of its own plane and of any colour."""
        layout, period = self.resampler.layout, np.array(self.model.cfa.period)
        sites = defects[:, 1:] * period + layout.sites[defects[:, 0]]
        landed = sites + self.resampler.motion.at(*sites.T)
        own = np.rint((landed - layout.sites[defects[:, 0]]) / period).astype(int)
        near = (np.floor(landed).astype(int)[:, None] + _AROUND).reshape(-1, 2)
        channels = np.concatenate([defects[:, 0], layout.channel_at[tuple((near % period).T)]])
        at = np.concatenate([own, near // period]) - box[:2]
        inside = ((at >= 0) & (at < box.shape)).all(axis=1)
        flags[channels[inside], at[inside, 0], at[inside, 1]] |= np.uint8(DEFECT)

    def _flag_outside(self, flags: Array, box: Box, tiles: Tiles) -> None:
        period, size = np.array(self.model.cfa.period), np.array(self.resampler.motion.size)
        back, sites = tiles.whole + tiles.fraction, self.resampler.layout.sites
        at_rim = (tiles.boxes[:, :2] * period + back < _BORDER).any(axis=1)
        at_rim |= (tiles.boxes[:, 2:] * period + back > size - _BORDER).any(axis=1)
        for corners, shift in zip(tiles.boxes[at_rim].tolist(), back[at_rim], strict=True):
            rows, columns = (
                np.arange(corners[i], corners[i + 2]) * period[i] + sites[:, i, None] + shift[i]
                for i in (0, 1)
            )
            lost = ((rows < _BORDER) | (rows > size[0] - 1 - _BORDER))[:, :, None]
            lost = lost | ((columns < _BORDER) | (columns > size[1] - 1 - _BORDER))[:, None, :]
            flags[Box(*corners).within(box)] |= lost * np.uint8(OUTSIDE)
