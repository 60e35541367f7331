"""Pictures of frames and pairs. They are read a block at a time, so any size will do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from dndx.errors import UsageError
from dndx.graphs.labelled import colour_filter
from dndx.graphs.noise_argument import Noise
from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array
from dndx.views import colours
from dndx.views.axes import axes_or_new, legend, literal, show
from dndx.views.cells import Cells
from dndx.views.labelled import colour_of, one_frame, pair_pixels, reader, variables
from dndx.views.overview import flag_shares, overview
from dndx.views.residuals import STAGES, smoothed

_MOST_CELLS = 1200
_CROPS_A_ROW = 4


def plot_picture(frame: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """One frame (channel, y, x) in sRGB, brightened if it is dark. Axes are in sensor pixels.

    A single channel is shown in grey, with axes in its own pixels.
    """
    planes = one_frame(frame)
    cells, tone, means = _survey(planes)
    is_small = cells.corners.max() <= _MOST_CELLS
    picture = tone.detail(reader(planes)(cells.box)) if is_small else tone.picture(means)
    return show(ax, picture, cells.corners[1], str(frame.name or "").replace("_", " "))


def plot_mask(pair: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Why pixels of one pair are not valid, in colours over its ground truth."""
    truth, reasons = variables(pair, "ground_truth", "flags")
    cells, tone, means = _survey(truth)
    shares = _shrunk(cells, reasons, flag_shares)
    layer = colours.mask_picture(tone.picture(means), shares)
    ax = show(ax, layer, cells.corners[1], "mask")
    present = [
        name for name, share in zip(flags.NAMES.values(), shares, strict=True) if share.any()
    ]
    legend(ax, [(Patch(color=colours.FLAG_COLOURS[name]), name) for name in present])
    return ax


def plot_residual(
    pair: xr.Dataset,
    stage: str = "final",
    *,
    noise: Noise | None = None,
    nominal_gain: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One pair's smoothed residual after a stage, in units of σ, as in the paper's Figure 4.

    The stages are "shot" (the reference times `nominal_gain`), "masked", "aligned" (scaled by α and
    shifted) and "final". `noise` is by default the pair's own, and `nominal_gain` the third of a
    stop nearest to α1.
    """
    if stage not in STAGES:
        raise UsageError(f"{stage!r} is no stage. Choose among {', '.join(STAGES)}.")
    pixels = pair_pixels(pair, noise, nominal_gain)
    cells = Cells.over(pixels.cfa, pixels.shape, _MOST_CELLS)
    found = overview(cells, pixels, [stage]).compute(scheduler="synchronous")
    ramp = LinearSegmentedColormap.from_list("residual", colours.RESIDUAL_COLOURS)
    scale = {"vmin": -colours.RESIDUAL_LIMIT, "vmax": colours.RESIDUAL_LIMIT}
    sigmas, title = smoothed(cells, found[stage]), f"residual, {STAGES[stage]}"
    cmap = ramp.with_extremes(bad=colours.LEFT_OUT)
    ax = show(ax, sigmas, cells.corners[1], title, cmap=cmap, **scale)
    ax.figure.colorbar(ax.images[-1], cax=ax.inset_axes((1.03, 0, 0.03, 1)), label="σ")
    return ax


def plot_crops(crops: Mapping[Any, xr.DataArray], *, ax: Axes | None = None) -> Axes:
    """Small frames side by side with every sensor pixel, as in the paper's Figure 11.

    `crops` is a dataset, or maps titles to arrays (channel, y, x). The first sets the colours.
    """
    frames = {name: one_frame(crop) for name, crop in crops.items()}
    if len({frame.shape for frame in frames.values()}) != 1:
        raise UsageError(f"Give crops of one shape, not {[f.shape for f in frames.values()]}.")
    first = next(iter(frames.values()))
    cells, tone, _ = _survey(first)
    ax, (height, width) = axes_or_new(ax), np.multiply(first.shape[1:], cells.cfa.period)
    for number, (name, frame) in enumerate(frames.items()):
        top, left = np.multiply(divmod(number, _CROPS_A_ROW), (1.18 * height, 1.03 * width))
        extent = left, left + width, top + height, top
        ax.imshow(tone.detail(frame.values), extent=extent, interpolation="nearest")
        ax.text(left + width / 2, top - 0.02 * height, literal(name), ha="center", va="bottom")
    ax.set(xlim=(0, ax.dataLim.xmax), ylim=(ax.dataLim.ymax, -0.15 * height))
    ax.set_axis_off()
    return ax


def _survey(planes: xr.DataArray) -> tuple[Cells, colours.Tone, Array]:
    """A grid over the frame, how to show it, and the colours of its cells."""
    cells = Cells.over(colour_filter(planes, None), planes.shape, _MOST_CELLS)
    means = _shrunk(cells, planes, Cells.colours)
    return cells, colours.Tone.fit(cells.cfa, colour_of(planes), means), means


def _shrunk(cells: Cells, planes: xr.DataArray, shrink: Any) -> Array:
    read = reader(planes)

    def measure(cells: Cells, box: Box) -> dict[str, Array]:
        return {"cells": shrink(cells, read(box))}

    return np.asarray(cells.gather(measure).compute(scheduler="synchronous")["cells"])
