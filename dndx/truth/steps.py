"""The paper's single steps as lazy functions of labelled arrays, to compose as one likes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.graphs.reductions import MAX_SHIFT
from dndx.graphs.tasks import task
from dndx.graphs.xarray_io import (
    Noise,
    as_planes,
    clip_levels,
    colour_filter,
    for_each_frame,
    lazy_noise,
)
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import Debias
from dndx.kernels.resampling import bilinear
from dndx.kernels.residual import guided_filter as guided


def clipped_mean(y: xr.DataArray, noise: Noise, *, clip: ArrayLike | None = None) -> xr.DataArray:
    """A(y): the mean of a pixel of intensity `y` after noise and clipping (Eq. 3).

    `clip` is (low, high); by default the frame's own levels if it comes from a store, else (0, 1).

    >>> black = xr.DataArray([0.0])
    >>> round(clipped_mean(black, (0, 0.01)).values.item(), 4)  # σ / sqrt(2π)
    0.0399
    """
    return _through_table(Debias.forward, y, noise, clip)


def inverse_clipped_mean(
    mean: xr.DataArray, noise: Noise, *, clip: ArrayLike | None = None
) -> xr.DataArray:
    """The intensity, between the clip levels, whose clipped mean is `mean`."""
    return _through_table(Debias.inverse, mean, noise, clip)


def shift(
    planes: xr.DataArray,
    shift_y: float | xr.DataArray,
    shift_x: float | xr.DataArray,
    *,
    cfa: str | None = None,
) -> xr.DataArray:
    """Move each plane down and right by bilinear interpolation. What comes from outside is NaN.

    Shifts are in sensor pixels, as `estimate_shift` gives them. Lazy ones may be up to 128.

    >>> ramp = xr.DataArray([[0.0, 1.0, 2.0]], dims=("y", "x"))
    >>> shift(ramp, 0, 0.25).values
    array([[ nan, 0.75, 1.75]], dtype=float32)
    """

    def one(frame: xr.DataArray, *amounts: Any) -> xr.DataArray:
        period = np.array(colour_filter(frame, cfa).period)
        amounts = tuple(getattr(amount, "data", amount) for amount in amounts)
        reach = [MAX_SHIFT if isinstance(a, da.Array) else abs(float(a)) for a in amounts]
        depth = (np.ceil(reach / period) + 1).astype(int).tolist()
        amount = task("shift", np.divide, amounts, period)
        moved = _overlapped(_shift_block, "shift", [frame.data], depth, amount, depth)
        return frame.copy(data=moved)

    return _like(planes, for_each_frame(one, as_planes(planes), shift_y, shift_x))


def guided_filter(
    guide: xr.DataArray, source: xr.DataArray, *, radius: int = 40, eps: float = 0.01
) -> xr.DataArray:
    """Smooth each plane of `source` but keep the edges of `guide`. NaN in either is left out.

    `radius` is in pixels of the plane, and borders are mirrored. Blocks overlap by twice the
    radius, so chunks of 1000 pixels or more are much faster than small ones.

    >>> step = xr.DataArray(np.repeat([[0.0] * 4 + [1.0] * 4], 8, 0), dims=("y", "x"))
    >>> float(abs(guided_filter(step, step, radius=2, eps=1e-6) - step).max()) < 1e-4
    True
    """
    if radius < 1 or not eps > 0:
        raise UsageError(f"The radius is {radius} and eps is {eps}. Both must be positive.")
    shown, guide = xr.broadcast(source, guide)
    planes = as_planes(shown)
    arrays = [as_planes(guide).transpose(*planes.dims).data, planes.data]
    filtered = _overlapped(_guided_block, "guided_filter", arrays, [2 * radius] * 2, radius, eps)
    return _like(shown, planes.copy(data=filtered))


def _like(original: xr.DataArray, planes: xr.DataArray) -> xr.DataArray:
    if "channel" not in original.dims:
        planes = planes.squeeze("channel")
    return planes.transpose(*original.dims)


def _overlapped(
    function: Callable[..., Array], name: str, arrays: list[Any], depth: list[int], *arguments: Any
) -> Any:
    """`function(blocks, *arguments)` on blocks with halos of `depth` in y and x, where needed."""
    arrays = [da.asarray(array) for array in arrays]
    axes = {arrays[0].ndim - 2 + i: n for i, n in enumerate(depth)}
    arrays = [a.rechunk({i: -1 for i, n in axes.items() if a.shape[i] <= 2 * n}) for a in arrays]
    depths = {i: n * any(len(a.chunks[i]) > 1 for a in arrays) for i, n in axes.items()}
    meta = np.empty((0,) * arrays[0].ndim, np.float32)
    named = {f"argument{i}": value for i, value in enumerate(arguments)}
    run = partial(_call, function)
    return da.map_overlap(
        run, *arrays, depth=depths, boundary="none", meta=meta, token=name, **named
    )


def _call(function: Callable[..., Array], *blocks: Array, **arguments: Any) -> Array:
    return function(*blocks, *arguments.values())


def _shift_block(block: Array, amount: Array, depth: list[int]) -> Array:
    if not np.all(np.abs(amount) < depth):
        raise UsageError(f"A lazy shift must stay within {MAX_SHIFT} pixels; compute it first.")
    whole = Box.whole(block.shape)
    pads = [(0, 0), *((n, n) for n in depth)]
    padded = np.pad(block.astype(np.float32, copy=False), pads, constant_values=np.nan)
    source = padded[bilinear.source_box(whole, amount).within(whole.grown(*depth))]
    return np.stack([bilinear.interpolate(np.ascontiguousarray(p), amount) for p in source])


def _guided_block(guide: Array, source: Array, radius: int, eps: float) -> Array:
    out = np.empty(source.shape, np.float32)
    for index in np.ndindex(source.shape[:-2]):
        out[index] = guided.guided_filter(guide[index], source[index], radius, eps)
    return out


def _through_table(
    direction: Callable[[Debias, Array], None],
    values: xr.DataArray,
    noise: Noise,
    clip: ArrayLike | None,
) -> xr.DataArray:
    def one(frame: xr.DataArray, noise: Noise) -> xr.DataArray:
        data = da.asarray(frame.data).rechunk({0: -1})
        known = {"noise": lazy_noise(noise, frame), "clip": clip_levels(frame, clip)}
        meta, run = np.empty((0, 0, 0), np.float32), partial(_table_block, direction)
        return frame.copy(data=data.map_blocks(run, meta=meta, token="clipped_mean", **known))

    if not {"y", "x"} <= set(values.dims):  # a curve, say, and no picture
        flat = values.expand_dims([d for d in ("y", "x") if d not in values.dims])
        result = _through_table(direction, flat, noise, clip)
        return result.squeeze([d for d in ("y", "x") if d not in values.dims])
    return _like(values, for_each_frame(one, as_planes(values), noise))


def _table_block(
    direction: Callable[[Debias, Array], None], block: Array, noise: Array, clip: Array
) -> Array:
    out = np.array(block, np.float32, order="C")
    for plane, beta, levels in zip(out, noise, clip, strict=True):
        direction(Debias(beta, levels), plane)
    return out
