"""The editor's pictures of a part of a pair, read from the store as finely as the screen shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL.ImageColor import getrgb

from dndx.kernels import flags
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.methods import NoiseModel
from dndx.views import rendering
from dndx.views.residuals import debias, in_sigmas, inverse_sigma, read_block, smoothed
from dndx.views.thumbnails import DownsampleGrid, PairPixels

_OVERVIEW_CELLS = 1200
_USER, _MOVED = map(list(flags.NAMES).index, (flags.USER, flags.MOVED))


@dataclass(frozen=True)
class View:
    """Upright RGBA pictures of `grid`: noisy, truth and residual; and its `flag_shares`."""

    grid: DownsampleGrid
    layers: dict[str, Array]
    flagged: Array


class Viewer:
    def __init__(self, pixels: PairPixels) -> None:
        self.pixels, self._sensor = pixels, pixels.sensor()
        grid = DownsampleGrid.over(pixels.cfa, pixels.shape, _OVERVIEW_CELLS)
        found = self._measure(grid)
        self._tone = rendering.Tone.fit(pixels.cfa, pixels.colour, found["truth"])
        self.whole = self._view(grid, found, _OVERVIEW_CELLS)

    def view(self, corners: Array, most: int) -> View:
        """Of what lies between two corners on the screen, at up to `most` pixels a side."""
        pixels = self.pixels
        inside = np.sort(self.to_planes(corners), axis=0).clip(0, pixels.shape[1:])
        first, last = np.floor(inside[0]).astype(int), np.ceil(inside[1]).astype(int)
        part = Box(*first.tolist(), *last.tolist())
        if part.is_empty:
            return self.whole
        grid = DownsampleGrid.over(pixels.cfa, pixels.shape, most, part)
        is_finer = grid.side < self.whole.grid.side or _is_close(grid, most)
        if grid.box.is_empty or not is_finer:
            return self.whole
        return self._view(grid, self._measure(grid), most)

    def to_planes(self, points: Array) -> Array:
        """Points (..., 2) on the upright picture, as y and x in plane pixels."""
        on_sensor = self.pixels.orientation.to_sensor(points, self.pixels.size)
        return np.asarray(on_sensor / self.pixels.cfa.period)

    def corners(self, view: View) -> Array:
        """Top left and bottom right on the upright picture."""
        return np.sort(self.pixels.orientation.to_screen(view.grid.corners, self.pixels.size), 0)

    def mask_layers(self, view: View, planes: Array) -> dict[str, Array]:
        """Upright RGBA: the automatic mask in two styles, and what the user masked or lifted."""
        masked, lifted = view.grid.mean(planes[view.grid.box.within(Box.whole(planes.shape))])
        automatic = view.flagged.copy()
        automatic[_USER] = 0  # the edited mask has taken its place
        automatic[_MOVED] *= 1 - lifted
        user = _tinted(rendering.FLAG_COLOURS["user"], 0.55 * np.sqrt(masked))
        # Faint, so that the residual below it can be judged.
        user[lifted > masked] = _tinted(rendering.LIFTED, 0.25 * np.sqrt(lifted))[lifted > masked]
        layers = {
            "automatic": rendering.flag_layer(automatic, 0.5),
            "covered": _tinted(rendering.LEFT_OUT, 0.75 * automatic.max(axis=0)),
            "user": user,
        }
        return {name: self.pixels.orientation.upright(a) for name, a in layers.items()}

    def _measure(self, grid: DownsampleGrid) -> dict[str, Any]:
        lazy = grid.gather(_measure_block, self.pixels, self._sensor)
        return dict(lazy.compute(scheduler="threads"))

    def _view(self, grid: DownsampleGrid, found: dict[str, Any], most: int) -> View:
        pixels, tone = self.pixels, self._tone
        layers = {
            name: tone.detail(read(grid.box))
            if _is_close(grid, most)
            else tone.picture(found[name])
            for name, read in (("noisy", pixels.noisy), ("truth", pixels.truth))
        }
        layers["residual"] = rendering.residual_picture(smoothed(grid, found["residual"]))
        upright = {name: pixels.orientation.upright(_opaque(a)) for name, a in layers.items()}
        return View(grid, upright, found["flags"])


def _is_close(grid: DownsampleGrid, most: int) -> bool:
    """Whether there is room for every pixel of the sensor."""
    return bool(np.ptp(grid.corners, axis=0).max() <= most)


def _measure_block(
    grid: DownsampleGrid, box: Box, pixels: PairPixels, sensor: NoiseModel
) -> dict[str, Any]:
    """The residual is taken under the masks too, so that the user can judge them."""
    planes, shrunk = read_block(grid, box, pixels)
    weights = inverse_sigma(planes["truth"], sensor)
    residual = (debias(planes["truth"], sensor) - planes["noisy"]) * weights
    return shrunk | {"residual": in_sigmas(grid, residual, ~np.isfinite(residual))}


def _opaque(picture: Array) -> Array:
    return np.dstack([picture, np.full(picture.shape[:2], 255, np.uint8)])


def _tinted(colour: str, opacity: Array) -> Array:
    layer = np.empty((*opacity.shape, 4), np.uint8)
    layer[..., :3], layer[..., 3] = getrgb(colour), 255 * opacity
    return layer
