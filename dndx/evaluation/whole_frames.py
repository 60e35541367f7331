"""Scores of a whole frame. It passes through memory tile by tile, but for the estimate."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dndx.evaluation.conventions import Convention
from dndx.evaluation.crops import on_sensor
from dndx.evaluation.protocol import TILE
from dndx.evaluation.scoring import CropPixels, brightness_gain, scores_of
from dndx.kernels import metrics
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import plane_reach
from dndx.kernels.tiling import add_up, overlapping_tiles
from dndx.kernels.types import Array
from dndx.records.scoring import Crop, Score

_MEASURED = ("sigma", "sigma_srgb", "truth_error", "truth_error_srgb")


class FramePixels:
    """What `CropPixels` is to a crop. `read` gives those of a box in sensor pixels."""

    def __init__(
        self,
        read: Callable[[Box], CropPixels],
        shape: tuple[int, ...],
        cfa: ColourFilter,
        convention: Convention,
    ) -> None:
        self._read, self._shape, self._cfa, self._convention = read, shape, cfa, convention
        self._whole = Box.whole(shape)

    def measure(self) -> Crop | None:
        """The means of the tiles' variances, by their valid pixels; None if there are none."""
        crops, weights = [], []
        for _, box, pixels in self._tiles(halo=0):
            if count := np.count_nonzero(pixels.valid):
                crops.append(pixels.measure(self._on_sensor(box)))
                weights.append(count)
        if not crops:
            return None
        means: dict[str, Any] = {}
        for name in _MEASURED:
            power = 2 if name.startswith("sigma") else 1
            variances = np.ma.masked_invalid([getattr(crop, name) ** power for crop in crops])
            means[name] = np.ma.filled(np.ma.average(variances, 0, weights), np.nan) ** (1 / power)
        return Crop(box=self._on_sensor(self._whole), **means)

    def denoise(
        self, space: str, frame: Crop, run: Callable[[Array, Array], Array], margin: int
    ) -> Array:
        """The estimate, from `run(input, sigma)` on each tile."""
        is_picture = space == "srgb"

        def shares() -> Iterator[tuple[Box, Array]]:
            for tile in overlapping_tiles(self._shape, (TILE, TILE), margin):
                pixels = self._read(self._on_sensor(tile.read))
                sigma = pixels.sigma(space)
                usual = frame.sigma_srgb if is_picture else frame.sigma
                result = run(pixels.input(space), np.where(sigma > 0, sigma, usual))
                if is_picture:
                    tile, result = tile.enlarged(*self._cfa.period), np.moveaxis(result, 2, 0)
                yield tile.kept, tile.weighted(result)

        if is_picture:
            return np.moveaxis(add_up(frame.box, (3,), shares()), 0, 2)
        return add_up(self._whole, self._shape[:1], shares())

    def score(self, space: str, estimate: Array) -> tuple[Score, Score]:
        def part(box: Box) -> Array:
            if space == "srgb":
                return estimate[self._on_sensor(box).within(self._on_sensor(self._whole))[1:]]
            return estimate[box.within(self._whole)]

        gain, sums = 1.0, dict[str, Array]()
        if self._convention.fits_brightness:
            each = [pixels.brightness_sums(space, part(box)) for _, box, pixels in self._tiles(0)]
            gain = brightness_gain(np.sum(each, axis=0))
        for core, box, pixels in self._tiles(halo=metrics.RADIUS + plane_reach(self._cfa)):
            inner = core.moved(-box.top, -box.left)
            for evaluated_on, found in pixels.error_sums(space, part(box), gain, inner).items():
                sums[evaluated_on] = sums.get(evaluated_on, 0) + found
        return scores_of(sums, self._convention)

    def _tiles(self, halo: int) -> Iterator[tuple[Box, Box, CropPixels]]:
        """Each tile, the same with its halo, and the pixels of the latter."""
        for row in self._whole.tiles(TILE, TILE):
            for core in row:
                box = core.grown(halo).overlap(self._whole)
                yield core, box, self._read(self._on_sensor(box))

    def _on_sensor(self, box: Box) -> Box:
        return on_sensor(box, self._cfa.period)
