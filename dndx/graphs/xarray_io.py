"""Between users' labelled arrays and the frames that the graphs work on."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from dndx.errors import UsageError
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array

PLANES = ("channel", "y", "x")

# (β1, β2), once or as (channel, 2); or a dataset with `beta1` and `beta2`, as `open_noise` gives.
Noise: TypeAlias = ArrayLike | xr.Dataset


def as_planes(array: xr.DataArray) -> xr.DataArray:
    """With dimensions (..., channel, y, x); a lone plane gets one channel."""
    if not isinstance(array, xr.DataArray) or not {"y", "x"} <= set(array.dims):
        came = f"dimensions {array.dims}" if hasattr(array, "dims") else type(array).__name__
        raise UsageError(f"Give an xarray.DataArray with dimensions y and x, not {came}.")
    if "channel" not in array.dims:
        array = array.expand_dims("channel")
    return array.transpose(..., *PLANES)


def colour_filter(planes: xr.DataArray, cfa: str | None) -> ColourFilter:
    """The one given, else that of the `cfa` coordinate, else RGGB for four channels or mono."""
    count = planes.sizes["channel"]
    if cfa is None and "cfa" in planes.coords:
        labelled = ColourFilter.parse(str(planes["cfa"].values.flat[0]))
        if len(labelled.channels) == count:
            return labelled
    parsed = ColourFilter.parse(cfa or ("RGGB" if count == 4 else "mono"))
    if len(parsed.channels) != count:
        raise UsageError(
            f"The array has {count} channels, and the colour filter {parsed} has "
            f"{len(parsed.channels)}. Give all channels, and name their filter with cfa=."
        )
    return parsed


def clip_levels(planes: xr.DataArray, clip: ArrayLike | None) -> Array:
    """(channel, 2): those given, else the openers' `clip_low` and `clip_high`, else 0 and 1."""
    count = planes.sizes["channel"]
    if clip is None and {"clip_low", "clip_high"} <= set(planes.coords):
        clip = np.stack([planes["clip_low"].values, planes["clip_high"].values], axis=-1)
    return np.broadcast_to(
        np.array((0, 1) if clip is None else clip, np.float32), (count, 2)
    ).copy()


def array_pair(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> FramePair:
    """A pair from two arrays (channel, y, x)."""
    if reference.shape != noisy.shape:
        raise UsageError(
            f"The reference has shape {reference.shape} and the noisy frame {noisy.shape}. "
            "Give frames of one shape."
        )
    frames = ArrayFrame(reference.data), ArrayFrame(noisy.data)
    clips = clip_levels(reference, clip), clip_levels(noisy, clip)
    return FramePair(*frames, colour_filter(noisy, cfa), *clips)


def for_each_frame(function: Callable[..., Any], first: xr.DataArray, *others: Any) -> Any:
    """Apply `function` along every dimension of `first` beyond (channel, y, x), and stack.

    Each of `others` that has such a dimension is stepped along with it.
    """
    extra: list[Hashable] = [dim for dim in first.dims if dim not in PLANES]
    if not extra:
        return function(first, *others)
    dim = extra[0]

    def at(value: Any, index: int) -> Any:
        return value.isel({dim: index}) if dim in getattr(value, "dims", ()) else value

    along = first.coords.to_dataset()
    along = along.drop_vars([name for name in along.coords if dim not in along[name].dims])
    parts = [
        for_each_frame(function, at(first, i), *(at(other, i) for other in others))
        for i in range(first.sizes[dim])
    ]
    bare = [part.drop_vars(list(along.coords), errors="ignore") for part in parts]
    stacked = xr.concat(bare, dim, coords="minimal", compat="override", join="override")
    foreign = [name for name in along.coords if not set(along[name].dims) <= set(stacked.dims)]
    return stacked.assign_coords(along.drop_vars(foreign).coords)


def lazy_array(
    value: Delayed, pick: Callable[[Any], Any], shape: tuple[int, ...], dtype: DTypeLike = float
) -> Any:
    """`pick(value)` as a dask array of one chunk."""
    picked = task("pick", _as_array, pick, value, np.dtype(dtype))
    return da.from_delayed(picked, shape, dtype, meta=np.empty((0,) * len(shape), dtype))


def _as_array(pick: Callable[[Any], Any], value: Any, dtype: np.dtype[Any]) -> Array:
    return np.asarray(pick(value), dtype)


def lazy_noise(noise: Noise, frame: xr.DataArray) -> Delayed:
    """β as (channel, 2) for a frame. A dataset's camera and ISO follow the frame's labels."""
    count = frame.sizes["channel"]
    if not isinstance(noise, xr.Dataset):
        return _checked(noise, count)
    for dim in ("camera", "iso", "channel"):
        if dim in noise.indexes and dim in frame.coords:
            noise = noise.sel({dim: frame[dim].values.tolist()})
    betas = [noise[name].squeeze(drop=True) for name in ("beta1", "beta2")]
    if any(beta.dims not in ((), ("channel",)) for beta in betas):
        raise UsageError(f"The noise has dimensions {betas[0].dims}. Select one camera and ISO.")
    stacked = da.stack(da.broadcast_arrays(*(da.asarray(beta.data) for beta in betas)), axis=-1)
    return task("noise", _checked, stacked, count)


def _checked(noise: ArrayLike, channels: int) -> Array:
    beta = np.array(noise, float)
    if beta.shape not in ((2,), (channels, 2)) or not np.all(beta >= 0):
        raise UsageError(
            f"The noise is {beta.tolist()}. Give (beta1, beta2), neither negative, once or for "
            f"each of the {channels} channels."
        )
    return np.broadcast_to(beta, (channels, 2)).copy()


def per_channel(
    result: Delayed, picks: Mapping[str, Callable[[Any], Any]], frame: xr.DataArray
) -> xr.Dataset:
    """Each variable is its `pick` of the `result`, with the labels of `frame` (channel, y, x)."""
    shape = (frame.sizes["channel"],)
    variables = {name: ("channel", lazy_array(result, pick, shape)) for name, pick in picks.items()}
    labels = {name: c for name, c in frame.coords.items() if not {"y", "x"} & set(c.dims)}
    return xr.Dataset(variables, labels)
