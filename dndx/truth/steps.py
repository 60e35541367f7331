"""The paper's single steps as lazy functions of labelled arrays, to compose as one likes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.errors import UsageError
from dndx.graphs.blocks import map_blocks
from dndx.graphs.frames import BLOCK, ArrayFrame, Reader
from dndx.graphs.reductions import MAX_SHIFT
from dndx.graphs.tasks import pure_tasks, task
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import Debias
from dndx.kernels.types import Array
from dndx.labelled.labels import SAME_SCENE, broadcast, check_pixel_order, matched
from dndx.labelled.planes import (
    along_channels,
    as_planes,
    clip_levels,
    colour_filter,
    for_each_frame,
    pointwise_planes,
    shaped_like,
)
from dndx.schema import PLANES
from dndx.truth.kernels.resampling import bilinear
from dndx.truth.kernels.residual.guided_filter import guided_interior


def clipped_mean(y: xr.DataArray, noise: Noise, *, clip: ArrayLike | None = None) -> xr.DataArray:
    """Apply A: the mean of a pixel of intensity `y` after noise and clipping (Eq. 3).

    Parameters
    ----------
    y : xarray.DataArray
        Noise-free intensities, with any dimensions.
    noise : (beta1, beta2), xarray.Dataset or str
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1.

    Returns
    -------
    xarray.DataArray
        Lazy, float32, and labelled as `y`.

    Examples
    --------
    >>> black = xr.DataArray([0.0])
    >>> round(clipped_mean(black, (0, 0.01)).values.item(), 4)  # σ / sqrt(2π)
    0.0399
    """
    return _through_table(Debias.forward, y, noise, clip)


def inverse_clipped_mean(
    mean: xr.DataArray, noise: Noise, *, clip: ArrayLike | None = None
) -> xr.DataArray:
    """Undo `clipped_mean`: find the intensity, between the clip levels, that has this mean.

    Parameters
    ----------
    mean : xarray.DataArray
        Means of noisy, clipped pixels, with any dimensions.
    noise : (beta1, beta2), xarray.Dataset or str
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1.

    Returns
    -------
    xarray.DataArray
        Lazy, float32, and labelled as `mean`.
    """
    return _through_table(Debias.inverse, mean, noise, clip)


def shift(
    planes: xr.DataArray,
    shift_y: float | xr.DataArray,
    shift_x: float | xr.DataArray,
    *,
    cfa: str | None = None,
) -> xr.DataArray:
    """Move each plane down and right by bilinear interpolation.

    Parameters
    ----------
    planes : xarray.DataArray
        Frames (..., channel, y, x).
    shift_y, shift_x : float or xarray.DataArray
        In sensor pixels, as `estimate_shift` gives them: one for all frames or, matched by labels,
        one for each. Lazy ones may be up to 128.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.

    Returns
    -------
    xarray.DataArray
        Lazy, float32, and labelled as `planes`. What comes from outside the frame is NaN.

    Examples
    --------
    >>> ramp = xr.DataArray([[0.0, 1.0, 2.0]], dims=("y", "x"))
    >>> shift(ramp, 0, 0.25).values
    array([[ nan, 0.75, 1.75]], dtype=float32)
    """

    def one(frame: xr.DataArray, *amounts: Any) -> xr.DataArray:
        period = np.array(colour_filter(frame, cfa).period)
        amounts = tuple(getattr(amount, "data", amount) for amount in amounts)
        reach = [MAX_SHIFT if isinstance(a, da.Array) else abs(float(a)) for a in amounts]
        down, across = (np.ceil(reach / period) + 1).astype(int).tolist()
        amount, halo = task("resample", np.divide, amounts, period), (down, across)
        return frame.copy(data=_in_blocks("resample", _shifted, [frame.data], halo, amount, halo))

    frames = as_planes(planes)
    check_pixel_order(frames)
    return shaped_like(planes, for_each_frame(one, frames, shift_y, shift_x))


def guided_filter(
    guide: xr.DataArray, source: xr.DataArray, *, radius: int = 40, eps: float = 0.01
) -> xr.DataArray:
    """Smooth each plane of `source`, but keep the edges of `guide`.

    Parameters
    ----------
    guide, source : xarray.DataArray
        Planes (..., y, x), matched by their labels. NaN in either is left out.
    radius : int
        Of the window, in pixels of the plane. Borders are mirrored. Blocks overlap by twice the
        radius, so chunks of 1000 pixels or more are much faster than small ones.
    eps : float
        The variance of the guide below which a window counts as flat.

    Returns
    -------
    xarray.DataArray
        Lazy, float32, and labelled as `source`.

    References
    ----------
    K. He, J. Sun and X. Tang, "Guided Image Filtering", ECCV 2010.

    Examples
    --------
    >>> step = xr.DataArray(np.repeat([[0.0] * 4 + [1.0] * 4], 8, 0), dims=("y", "x"))
    >>> float(abs(guided_filter(step, step, radius=2, eps=1e-6) - step).max()) < 1e-4
    True
    """
    if radius < 1 or not eps > 0:
        raise UsageError(f"The radius is {radius} and eps is {eps}. Both must be positive.")
    check_pixel_order(as_planes(source))
    as_planes(guide)
    guide = matched(guide, source, or_by=[SAME_SCENE])
    matching = [name for name, c in guide.coords.items() if set(c.dims) & set(source.dims)]
    try:
        shown, guide = broadcast(source, guide.drop_vars(matching))
    except ValueError as error:
        sizes = f"{dict(guide.sizes)} and {dict(source.sizes)}"
        raise UsageError(f"The guide and the source differ in size: {sizes}.") from error
    planes = as_planes(shown)
    arrays = [as_planes(guide).transpose(*planes.dims).data, planes.data]
    halo, options = (2 * radius, 2 * radius), (Box.whole(planes.shape), radius, eps)
    with pure_tasks():
        filtered = _in_blocks("guided_filter", _filtered, arrays, halo, *options)
    return shaped_like(shown, planes.copy(data=filtered))


def _in_blocks(
    step: str, function: Callable[..., Array], arrays: list[Any], halo: tuple[int, int], *args: Any
) -> Any:
    """`map_blocks` on arrays (..., channel, y, x), in the last one's chunks."""
    if arrays[0].ndim > len(PLANES):
        each = zip(*arrays, strict=True)
        return da.stack([_in_blocks(step, function, list(a), halo, *args) for a in each])
    channels, *sides = getattr(arrays[-1], "chunksize", (-1, BLOCK, BLOCK))
    # A block smaller than its halo would be nearly all overlap.
    grid = Box.whole(arrays[0].shape).tiles(*np.maximum(sides, halo).tolist())
    frames = [ArrayFrame(array) for array in arrays]
    blocks = map_blocks(step, function, grid, frames, *args, halo=halo)
    return blocks.as_array(len(arrays[0])).rechunk({0: channels})


def _shifted(box: Box, readers: list[Reader], amount: Array, halo: tuple[int, int]) -> Array:
    if not np.all(np.abs(amount) < halo):
        raise UsageError(f"A lazy shift must stay within {MAX_SHIFT} pixels; compute it first.")
    source = readers[0].read(bilinear.source_box(box, amount))
    return np.stack([bilinear.interpolate(plane, amount) for plane in source])


def _filtered(box: Box, readers: list[Reader], whole: Box, radius: int, eps: float) -> Array:
    outer = box.grown(2 * radius)
    inside = outer.overlap(whole)
    down = inside.top - outer.top, outer.bottom - inside.bottom
    across = inside.left - outer.left, outer.right - inside.right
    guide, source = (np.pad(r.read(inside), [(0, 0), down, across], "symmetric") for r in readers)
    planes = zip(guide, source, strict=True)
    return np.stack([guided_interior(*each, radius, radius, float(eps)) for each in planes])


def _through_table(
    direction: Callable[[Debias, Array], None],
    values: xr.DataArray,
    noise: Noise,
    clip: ArrayLike | None,
) -> xr.DataArray:
    def one(frame: xr.DataArray, noise: Noise, clip: Any) -> xr.DataArray:
        data = da.asarray(frame.data).rechunk({0: -1})
        known = {"noise": lazy_noise(noise, frame), "clip": clip_levels(frame, clip)}
        meta, run = np.empty((0, 0, 0), np.float32), partial(_table_block, direction)
        return frame.copy(data=data.map_blocks(run, meta=meta, token="clipped_mean", **known))

    planes = pointwise_planes(values)
    others = noise_for(planes, noise), along_channels(clip, planes, 2)
    return shaped_like(values, for_each_frame(one, planes, *others))


def _table_block(
    direction: Callable[[Debias, Array], None], block: Array, noise: Array, clip: Array
) -> Array:
    out = np.array(block, np.float32, order="C")
    for plane, beta, levels in zip(out, noise, clip, strict=True):
        direction(Debias(beta, levels, gaussian=True), plane)
    return out
