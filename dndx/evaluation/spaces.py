"""The benchmark's spaces as lazy functions of labelled arrays."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.graphs.xarray_io import (
    PLANES,
    Noise,
    as_planes,
    colour_filter,
    for_each_frame,
    lazy_noise,
)
from dndx.kernels.anscombe import anscombe, inverse_anscombe
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.srgb import Colour, plane_reach

_MATRIX_ROWS = ("to_red", "to_green", "to_blue")


def vst(intensity: xr.DataArray, noise: Noise) -> xr.DataArray:
    """The generalised Anscombe transform, after which the noise has a deviation of 1.

    `noise` is (β1, β2), once or for each channel, or a dataset such as `open_noise` gives.

    >>> photons = np.random.default_rng(0).poisson(50, (200, 200))
    >>> round(float(vst(xr.DataArray(photons / 1000, dims=("y", "x")), (0.001, 0)).std()), 1)
    1.0
    """
    return _pointwise(anscombe, intensity, noise)


def inverse_vst(denoised: xr.DataArray, noise: Noise) -> xr.DataArray:
    """Back from `vst`, without bias for a denoised picture.

    It undoes the mean of the transform and not the transform, so a noisy picture comes back
    brighter by about β1 / 4.
    """
    return _pointwise(inverse_anscombe, denoised, noise)


def to_srgb(
    planes: xr.DataArray,
    *,
    white_balance: ArrayLike | None = None,
    colour_matrix: ArrayLike | None = None,
    cfa: str | None = None,
) -> xr.DataArray:
    """Raw (..., channel, y, x) to sRGB (..., y, x, rgb) in [0, 1] and in sensor pixels.

    The steps are white balance, linear demosaicing, colour matrix and a gamma of 2.2.
    `white_balance` has a gain for each channel, and `colour_matrix` (3, colour) takes the camera's
    balanced colours to linear sRGB. Frames from a store bring their own.

    >>> grey = xr.DataArray(np.full((4, 8, 8), 0.18), dims=("channel", "y", "x"))
    >>> picture = to_srgb(grey, white_balance=[1, 1, 1, 1], colour_matrix=np.eye(3))
    >>> picture.shape, round(float(picture.mean()), 3)
    ((16, 16, 3), 0.459)
    """

    def one(frame: xr.DataArray) -> xr.DataArray:
        colour = _colour(frame, colour_filter(frame, cfa), white_balance, colour_matrix)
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

    pictures: xr.DataArray = for_each_frame(one, as_planes(planes))
    return pictures.transpose(..., "y", "x", "rgb")


def _colour(
    frame: xr.DataArray, cfa: ColourFilter, balance: ArrayLike | None, matrix: ArrayLike | None
) -> Colour:
    if balance is None and "white_balance" in frame.coords:
        balance = frame["white_balance"].values
    if matrix is None and set(_MATRIX_ROWS) <= set(frame.coords):
        firsts = [cfa.colours.index(colour) for colour in dict.fromkeys(cfa.colours)]
        matrix = [frame[row].values[firsts] for row in _MATRIX_ROWS]
    if colour := Colour.of(cfa, balance, matrix):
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

    if not isinstance(values, xr.DataArray):
        raise UsageError(f"Give an xarray.DataArray, not {type(values).__name__}.")
    missing = [dim for dim in PLANES if dim not in values.dims]
    result: xr.DataArray = for_each_frame(one, as_planes(values.expand_dims(missing)), noise)
    return result.squeeze(missing).transpose(*values.dims).drop_attrs(deep=False)


def _apply(function: Callable[..., Array], block: Array, noise: Array) -> Array:
    return function(block, *noise.T[..., None, None]).astype(np.result_type(block, np.float32))
