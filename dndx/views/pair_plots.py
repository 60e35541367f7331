"""Pictures of frames and pairs. They are read a block at a time, so any size will do."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle
from scipy import ndimage

from dndx.calibration.noise_argument import Noise
from dndx.errors import UsageError
from dndx.evaluation.metrics import psnr, ssim
from dndx.kernels import flags
from dndx.kernels.geometry import Box
from dndx.kernels.metrics import RADIUS
from dndx.kernels.types import Array
from dndx.labelled.planes import as_planes, colour_filter
from dndx.schema import PLANES
from dndx.views import rendering
from dndx.views.axes import legend, literal, show
from dndx.views.labelled_pairs import (
    box_reader,
    colour_of,
    pair_pixels,
    pair_variables,
    single_frame,
)
from dndx.views.residuals import STAGES, flag_shares, overview, smoothed
from dndx.views.thumbnails import DownsampleGrid

_MOST_CELLS = 1200  # along a side: about what a screen shows
_OUTLINE = "#ffd400"
_TRUTH_TITLES = ("ground_truth", "ground truth", "truth")
_ZOOM, _INSET = 3, 0.5  # an inset's magnification, and its share of the crop's sides
_CROP_INCHES, _GAP, _CAPTION = 1.7, 0.03, 0.42  # the last two as shares of a crop's width


def plot_picture(frame: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw one frame in sRGB, brightened if it is dark, with axes in sensor pixels.

    Parameters
    ----------
    frame : xarray.DataArray
        Intensities (channel, y, x). A single channel is shown in grey, in its own pixels.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    planes = single_frame(as_planes(frame))
    grid, tone, means = _thumbnail(planes)
    is_small = grid.corners.max() <= _MOST_CELLS
    picture = tone.detail(box_reader(planes)(grid.box)) if is_small else tone.picture(means)
    return show(ax, picture, grid.corners[1], str(frame.name or "").replace("_", " "))


def plot_mask(pair: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw why pixels of a pair are not valid, in colours over its ground truth.

    Parameters
    ----------
    pair : xarray.Dataset
        One pair of `open_pairs`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    truth, flagged = pair_variables(pair, "ground_truth", "flags")
    grid, tone, means = _thumbnail(truth)
    shares = _shrunk(grid, flagged, flag_shares)
    layer = rendering.mask_picture(tone.picture(means), shares)
    ax = show(ax, layer, grid.corners[1], "mask")
    present = [
        name for name, share in zip(flags.NAMES.values(), shares, strict=True) if share.any()
    ]
    legend(ax, [(Patch(color=rendering.FLAG_COLOURS[name]), name) for name in present])
    return ax


def plot_residual(
    pair: xr.Dataset,
    stage: str = "final",
    *,
    noise: Noise | None = None,
    nominal_gain: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a pair's smoothed residual in units of σ, as in the paper's Figure 4.

    Parameters
    ----------
    pair : xarray.Dataset
        One pair of `open_pairs`.
    stage : {"shot", "masked", "aligned", "final"}
        The estimate: the reference times `nominal_gain`; the same on valid pixels; the reference
        scaled by α and shifted; or the ground truth.
    noise : optional
        In any form that `ground_truth` takes. By default the pair's own.
    nominal_gain : float, optional
        The gain that the settings promise. By default the third of a stop nearest to α1.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if stage not in STAGES:
        raise UsageError(f"{stage!r} is no stage. Choose among {', '.join(STAGES)}.")
    pixels = pair_pixels(pair, noise, nominal_gain)
    grid = DownsampleGrid.over(pixels.cfa, pixels.shape, _MOST_CELLS)
    found = overview(grid, pixels, [stage]).compute(scheduler="synchronous")
    scale = {"vmin": -rendering.RESIDUAL_LIMIT, "vmax": rendering.RESIDUAL_LIMIT}
    sigmas, title = smoothed(grid, found[stage]), f"residual, {STAGES[stage]}"
    ax = show(ax, sigmas, grid.corners[1], title, cmap=rendering.RESIDUAL_MAP, **scale)
    ax.figure.colorbar(ax.images[-1], cax=ax.inset_axes((1.03, 0, 0.03, 1)), label="σ")
    return ax


def plot_crops(
    crops: Mapping[Any, xr.DataArray],
    *,
    truth: str | None = None,
    inset: tuple[int, int] | bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw small frames in one row, each with an enlarged detail and with its scores beneath it.

    Parameters
    ----------
    crops : xarray.Dataset or mapping
        Arrays (channel, y, x) of one shape, by their titles. The first sets the colours. One named
        "valid" is not drawn, and says which pixels are scored.
    truth : str, optional
        The title of the crop that the others' raw PSNR and SSIM are taken against. By default
        "ground_truth", "ground truth" or "truth", in any case. Without one there are no scores.
    inset : (y, x) or bool
        The middle of the detail, in sensor pixels from the crop's corner. By default where the
        truth has most contrast. False draws none.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure that fits the row.

    Returns
    -------
    matplotlib.axes.Axes
    """
    frames = {name: single_frame(as_planes(crop)).compute() for name, crop in crops.items()}
    if len({frame.shape for frame in frames.values()}) != 1:
        raise UsageError(f"Give crops of one shape, not {[f.shape for f in frames.values()]}.")
    valid = (
        frames.pop("valid").values.astype(bool) if "valid" in frames and len(frames) > 1 else None
    )
    truth = truth or next((name for name in frames if str(name).lower() in _TRUTH_TITLES), None)
    if truth is not None and truth not in frames:
        raise UsageError(f"No crop has the title {truth!r}. The choices are {list(frames)}.")
    first = next(iter(frames.values()))
    _, tone, _ = _thumbnail(first)
    pictures = {name: tone.detail(frame.values) for name, frame in frames.items()}
    clearest = pictures[truth] if truth else pictures[list(frames)[-1]]
    height, width = clearest.shape[:2]
    limits = len(frames) * (1 + _GAP) * width - _GAP * width, height + _CAPTION * width
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=np.multiply(limits, _CROP_INCHES / width)).add_axes((0, 0, 1, 1))
    detail = None if inset is False else _detail_box(clearest, inset)
    for number, (name, picture) in enumerate(pictures.items()):
        left = number * (1 + _GAP) * width
        ax.imshow(picture, extent=(left, left + width, height, 0), interpolation="nearest")
        if detail:
            _draw_inset(ax, picture, detail, left)
        lines = textwrap.wrap(str(name), 24, max_lines=3, placeholder="…")
        if truth is not None and name != truth:
            lines.append(_scores(frames[name].values, frames[truth].values, valid))
        caption = "\n".join(map(literal, lines))
        ax.text(left + width / 2, height + _GAP * width, caption, ha="center", va="top", size=8)
    ax.set(xlim=(0, limits[0]), ylim=(limits[1], 0))
    ax.set_axis_off()
    return ax


def _scores(estimate: Array, truth: Array, valid: Array | None) -> str:
    estimated, true = (xr.DataArray(array, dims=PLANES) for array in (estimate, truth))
    text = f"{float(psnr(estimated, true, valid=valid, peak=1)):.2f} dB"
    if min(truth.shape[1:]) > 2 * RADIUS:
        text += f" / {float(ssim(estimated, true, valid=valid, peak=1)):.4f}"
    return text


def _detail_box(picture: Array, middle: tuple[int, int] | bool) -> Box:
    size = np.array(picture.shape[:2])
    shape = np.maximum(size * _INSET / _ZOOM, 1).astype(int)
    if middle is True:
        grey = picture.mean(axis=2)
        contrast = ndimage.uniform_filter(ndimage.gaussian_gradient_magnitude(grey, 1), shape)
        # The lower right is where the inset itself lies.
        hidden = (size * (1 - _INSET) - shape / 2).astype(int)
        contrast[hidden[0] :, hidden[1] :] = -1
        middle = divmod(int(contrast.argmax()), int(size[1]))
    corner = np.clip(np.subtract(middle, shape // 2), 0, size - shape)
    return Box(*corner.tolist(), *(corner + shape).tolist())


def _draw_inset(ax: Axes, picture: Array, detail: Box, left: float) -> None:
    """Into the lower right corner of a picture that begins at `left`."""
    height, width = picture.shape[:2]
    rows, columns = np.multiply(detail.shape, _ZOOM)
    corner = left + width - columns, height - rows
    part = picture[detail.top : detail.bottom, detail.left : detail.right]
    inset = ax.inset_axes((*corner, columns, rows), transform=ax.transData, xticks=[], yticks=[])
    inset.imshow(part, interpolation="nearest", aspect="auto")
    inset.spines[:].set_color(_OUTLINE)
    place = left + detail.left, detail.top
    ax.add_patch(Rectangle(place, detail.shape[1], detail.shape[0], fill=False, color=_OUTLINE))


def _thumbnail(planes: xr.DataArray) -> tuple[DownsampleGrid, rendering.Tone, Array]:
    """A grid over the frame, how to show it, and the colours of its cells."""
    grid = DownsampleGrid.over(colour_filter(planes, None), planes.shape, _MOST_CELLS)
    means = _shrunk(grid, planes, DownsampleGrid.colours)
    return grid, rendering.Tone.fit(grid.cfa, colour_of(planes), means), means


def _shrunk(grid: DownsampleGrid, planes: xr.DataArray, shrink: Any) -> Array:
    read = box_reader(planes)

    def measure(grid: DownsampleGrid, box: Box) -> dict[str, Array]:
        return {"cells": shrink(grid, read(box))}

    return np.asarray(grid.gather(measure).compute(scheduler="synchronous")["cells"])
