"""The benchmark's spaces as lazy functions of labelled arrays."""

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
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.noise_model import anscombe, inverse_anscombe
from dndx.kernels.srgb import Colour, plane_reach
from dndx.kernels.tiling import cached_strips
from dndx.kernels.types import Array
from dndx.labelled.labels import check_pixel_order
from dndx.labelled.planes import (
    along_channels,
    as_planes,
    colour_data,
    colour_filter,
    for_each_frame,
    pointwise_planes,
    shaped_like,
)


def vst(intensity: xr.DataArray, noise: Noise) -> xr.DataArray:
    """Apply the generalised Anscombe transform, after which the noise has a deviation of 1.

    Parameters
    ----------
    intensity : xarray.DataArray
        Linear intensities, with any dimensions.
    noise : (beta1, beta2), xarray.Dataset or str
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels.

    Returns
    -------
    xarray.DataArray
        Lazy, and labelled as `intensity`.

    Examples
    --------
    >>> photons = np.random.default_rng(0).poisson(50, (200, 200))
    >>> round(float(vst(xr.DataArray(photons / 1000, dims=("y", "x")), (0.001, 0)).std()), 1)
    1.0
    """
    return _pointwise(anscombe, intensity, noise)


def inverse_vst(denoised: xr.DataArray, noise: Noise) -> xr.DataArray:
    """Take a denoised image back from `vst`, without bias.

    This undoes the mean of the transform and not the transform, so a noisy image comes back
    brighter by about beta1 / 4.

    Parameters
    ----------
    denoised : xarray.DataArray
        The result of `vst`, with its noise removed.
    noise : (beta1, beta2), xarray.Dataset or str
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels.

    Returns
    -------
    xarray.DataArray
        Lazy linear intensities, labelled as `denoised`.
    """
    return _pointwise(inverse_anscombe, denoised, noise)


def to_srgb(
    planes: xr.DataArray,
    *,
    white_balance: ArrayLike | None = None,
    colour_matrix: ArrayLike | None = None,
    cfa: str | None = None,
) -> xr.DataArray:
    """Develop raw planes to sRGB, as the benchmark does.

    The steps are white balance, linear demosaicing, colour matrix and a gamma of 2.2.

    Parameters
    ----------
    planes : xarray.DataArray
        Linear intensities (..., channel, y, x), with all channels of the colour filter.
    white_balance : array_like, optional
        A gain for each channel. Frames from a store bring their own.
    colour_matrix : array_like, optional
        (3, colour): from the camera's balanced colours, in the order R, G, B, to linear sRGB.
        Frames from a store bring their own.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.

    Returns
    -------
    xarray.DataArray
        Lazy (..., y, x, rgb) in [0, 1], with a pixel for each of the sensor's.

    Examples
    --------
    >>> grey = xr.DataArray(np.full((4, 8, 8), 0.18), dims=("channel", "y", "x"))
    >>> picture = to_srgb(grey, white_balance=[1, 1, 1, 1], colour_matrix=np.eye(3))
    >>> picture.shape, round(float(picture.mean()), 3)
    ((16, 16, 3), 0.459)
    """

    def one(frame: xr.DataArray, balance: Any) -> xr.DataArray:
        colour = _colour(frame, colour_filter(frame, cfa), balance, colour_matrix)
        halo, period = plane_reach(colour.cfa), colour.cfa.period
        data = da.asarray(frame.data).rechunk({0: -1})
        blocks = da.overlap.overlap(data, {1: halo, 2: halo}, {1: "nearest", 2: "nearest"})
        sides = zip(blocks.chunks[1:], period, strict=True)
        chunks = ((3,), *(tuple((n - 2 * halo) * step for n in side) for side, step in sides))
        meta, run = np.empty((0, 0, 0), np.float32), partial(_render_block, colour, halo)
        picture = blocks.map_blocks(run, chunks=chunks, meta=meta, token="to_srgb")
        labels = {name: label.variable for name, label in frame.coords.items() if not label.dims}
        coordinates = {**labels, "rgb": ["R", "G", "B"]}
        return xr.DataArray(picture, coordinates, ("rgb", "y", "x"), "srgb")

    frames = as_planes(planes)
    check_pixel_order(frames)
    pictures: xr.DataArray = for_each_frame(one, frames, along_channels(white_balance, frames, 1))
    return pictures.transpose(..., "y", "x", "rgb")


def _colour(
    frame: xr.DataArray, cfa: ColourFilter, balance: ArrayLike | None, matrix: ArrayLike | None
) -> Colour:
    if colour := colour_data(frame, cfa, balance, matrix):
        return colour
    if len(cfa.channels) == 1:
        raise UsageError("A monochrome frame has no sRGB. Give all channels of a colour sensor.")
    raise UsageError(
        f"The frame lacks usable colour data. Give white_balance= with {len(cfa.channels)} "
        f"positive gains, and colour_matrix= of shape (3, {len(set(cfa.colours))})."
    )


def _render_block(colour: Colour, halo: int, block: Array) -> Array:
    rows, columns = (halo * step for step in colour.cfa.period)
    return np.moveaxis(colour.render(block)[rows:-rows, columns:-columns], 2, 0)


def _pointwise(function: Callable[..., Array], values: xr.DataArray, noise: Noise) -> xr.DataArray:
    def one(frame: xr.DataArray, noise: Noise) -> xr.DataArray:
        data, run = da.asarray(frame.data).rechunk({0: -1}), partial(_apply, function)
        meta = np.empty((0, 0, 0), np.result_type(data.dtype, np.float32))
        mapped = data.map_blocks(run, noise=lazy_noise(noise, frame), meta=meta, token="vst")
        return frame.copy(data=mapped)

    planes = pointwise_planes(values)
    result = for_each_frame(one, planes, noise_for(planes, noise))
    return shaped_like(values, result).drop_attrs(deep=False)


def _apply(function: Callable[..., Array], block: Array, noise: Array) -> Array:
    out = np.empty(block.shape, np.result_type(block, np.float32))
    for channel, rows in cached_strips(block.shape):
        out[channel, rows] = function(block[channel, rows], *noise[channel])
    return out
