"""A viewer for notebooks that zooms from a whole pair to single pixels."""

from __future__ import annotations

from functools import cached_property, lru_cache, partial
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.methods import NoiseModel
from dndx.views import rendering
from dndx.views.labelled_pairs import pair_pixels
from dndx.views.residuals import debias, flag_shares, in_sigmas, inverse_sigma, read_block
from dndx.views.thumbnails import DownsampleGrid, PairPixels

_MOST_CELLS = 720  # along a side
_FEWEST_PIXELS = 8
_WIDTH = 420  # of a panel on the screen
_SIGMAS = 4  # at the ends of the residual's scale
_TITLES = {"noisy": "noisy", "truth": "ground truth", "residual": "residual in σ", "mask": "mask"}
_TOOLTIPS = [
    ("x, y", "$x{0.0}, $y{0.0}"),
    ("noisy", "@noisy{0.00000}"),
    ("truth", "@truth{0.00000}"),
    ("residual", "@image{0.00} σ"),
]

Span = tuple[float, float] | None


def explore(pair: xr.Dataset) -> Any:
    """Show a pair's noisy frame, truth, residual and mask, linked, from afar or pixel by pixel.

    Each zoom reads only the part that is in view. From afar a cell shows the mean of its pixels,
    and its residual is in standard deviations of that mean. Hover over the residual for the values.

    Parameters
    ----------
    pair : xarray.Dataset
        One pair of `open_pairs`.

    Returns
    -------
    holoviews.Layout
        A notebook shows it. In a script, give it to `panel.serve`. The axes are in sensor pixels.
    """
    hv.extension("bokeh", logo=False, inline=True)  # its scripts need no network then
    viewer, zoom = _Viewer(pair_pixels(pair, None, None)), hv.streams.RangeXY()
    panels = [hv.DynamicMap(partial(viewer.panel, name), streams=[zoom]) for name in _TITLES]
    zoom.source = panels[0]
    return hv.Layout(panels).cols(2)


class _Viewer:
    def __init__(self, pixels: PairPixels) -> None:
        self._pixels, self._sensor = pixels, pixels.sensor()
        self._whole = Box.whole(pixels.shape)
        self._cells = lru_cache(maxsize=2)(self._read)  # for all four panels

    def panel(self, name: str, x_range: Span, y_range: Span) -> Any:
        part = self._in_view(y_range, x_range)
        found, (height, width) = self._cells(part), self._pixels.size
        axes = found["x"], found["y"]
        if name == "residual":
            values = [found[each] for each in ("residual", "noisy mean", "truth mean")]
            shown = hv.Image((*axes, *values), vdims=["residual", "noisy", "truth"]).opts(
                cmap=rendering.RESIDUAL_MAP,
                clim=(-_SIGMAS, _SIGMAS),
                clipping_colors={"NaN": rendering.LEFT_OUT},
                hover_tooltips=_TOOLTIPS,
            )
        else:
            frame = "noisy" if name == "noisy" else "truth"
            if "planes" in found:
                picture = self._tone.detail(found["planes"][frame])
            else:
                picture = self._tone.picture(found[frame])
            if name == "mask":
                picture = rendering.mask_picture(picture, found["flags"])
            shown = hv.RGB((*axes, *np.moveaxis(picture, -1, 0)))
        return shown.opts(
            title=_TITLES[name],
            frame_width=_WIDTH,
            frame_height=round(_WIDTH * height / width),
            xlim=(0, width),
            ylim=(0, height),
            invert_yaxis=True,
            xlabel="",
            ylabel="",
            active_tools=["pan", "wheel_zoom"],
            backend_opts={f"plot.{axis}_range.min_interval": _FEWEST_PIXELS for axis in "xy"},
        )

    @cached_property
    def _tone(self) -> rendering.Tone:
        """Of the whole frame, so that a zoom changes no brightness."""
        truth = self._cells(self._whole)["truth"]
        return rendering.Tone.fit(self._pixels.cfa, self._pixels.colour, truth)

    def _in_view(self, *spans: Span) -> Box:
        """In plane pixels, and two of them at least."""
        ends = []
        for span, step, size in zip(spans, self._pixels.cfa.period, self._whole.shape, strict=True):
            low, high = sorted(np.divide(span, step)) if span else (0, size)
            first = int(np.clip(np.floor(low), 0, size - 2))
            ends.append((first, int(np.clip(np.ceil(high), first + 2, size))))
        (top, bottom), (left, right) = ends
        return Box(top, left, bottom, right)

    def _read(self, part: Box) -> dict[str, Any]:
        pixels, cfa = self._pixels, self._pixels.cfa
        grid = DownsampleGrid.over(cfa, pixels.shape, _MOST_CELLS, part)
        (top, left), (bottom, right) = grid.corners
        if max(bottom - top, right - left) <= _MOST_CELLS:
            found, side = _sensor_pixels(grid, pixels, self._sensor), 1
        else:
            found, side = (
                grid.gather(_means, pixels, self._sensor).compute(scheduler="sync"),
                grid.side,
            )
        found["y"], found["x"] = (
            np.arange(start + side / 2, stop, side)
            for start, stop in ((top, bottom), (left, right))
        )
        return dict(found)


def _residual(planes: dict[str, Array], sensor: NoiseModel) -> tuple[Array, Array]:
    """In σ, and where it is left out."""
    truth = planes["truth"]
    residual = (debias(truth.copy(), sensor) - planes["noisy"]) * inverse_sigma(truth, sensor)
    return residual, (planes["flags"] > 0) | ~np.isfinite(residual)


def _means(grid: DownsampleGrid, box: Box, pixels: PairPixels, sensor: NoiseModel) -> Any:
    planes, found = read_block(grid, box, pixels)
    mean, share = in_sigmas(grid, *_residual(planes, sensor))
    found["residual"] = mean * grid.side / np.sqrt(np.where(share > 0.5, share, np.nan))
    return found | {f"{n} mean": grid.mean(planes[n].mean(axis=0)) for n in ("noisy", "truth")}


def _sensor_pixels(grid: DownsampleGrid, pixels: PairPixels, sensor: NoiseModel) -> Any:
    planes, found = read_block(grid, grid.box, pixels)
    residual, left_out = _residual(planes, sensor)
    merge = pixels.cfa.merge
    mosaic = merge(planes["flags"])
    single = DownsampleGrid(pixels.cfa, Box.whole(mosaic.shape), (1, 1))
    found |= {"planes": planes, "flags": flag_shares(single, mosaic[None])}
    found["residual"] = merge(np.where(left_out, np.nan, residual))
    return found | {f"{n} mean": merge(planes[n]) for n in ("noisy", "truth")}
