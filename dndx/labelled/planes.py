"""Between users' labelled arrays and the frames that the graphs work on."""

from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from dndx import schema
from dndx.errors import UsageError
from dndx.graphs.frames import BLOCK, ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, pure_tasks, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import Colour
from dndx.kernels.types import Array
from dndx.labelled.labels import SAME_SCENE, channel_order, check_pixel_order, matched
from dndx.schema import PLANES

_MATRIX_ROWS = ("to_red", "to_green", "to_blue")


def for_each_frame(function: Callable[..., Any], first: xr.DataArray, *others: Any) -> Any:
    """Apply `function` along every dimension of `first` beyond (channel, y, x), and stack.

    Labelled `others` are matched to `first` and stepped along with it. `function` gets channels in
    the colour filter's order, and the result has them as `first` has. Its tasks must be pure.
    """
    others = tuple(_matched(other, first) for other in others)
    order = channel_order(first)
    with pure_tasks():
        if order is None:
            return _stacked(function, first, *others)
        result = _stacked(function, *(_at(value, "channel", order) for value in (first, *others)))
    return _at(result, "channel", np.argsort(order))


def as_planes(array: xr.DataArray) -> xr.DataArray:
    """With dimensions (..., channel, y, x); a lone plane gets one channel."""
    if not isinstance(array, xr.DataArray) or not {"y", "x"} <= set(array.dims):
        came = f"dimensions {array.dims}" if hasattr(array, "dims") else type(array).__name__
        raise UsageError(f"Give an xarray.DataArray with dimensions y and x, not {came}.")
    if "channel" not in array.dims:
        array = array.expand_dims("channel")
    return array.transpose(..., *PLANES)


def pointwise_planes(values: xr.DataArray) -> xr.DataArray:
    """`as_planes`, for a step that takes values with any dimensions, such as a curve."""
    if not isinstance(values, xr.DataArray):
        raise UsageError(f"Give an xarray.DataArray, not {type(values).__name__}.")
    return as_planes(values.expand_dims([dim for dim in PLANES if dim not in values.dims]))


def shaped_like(original: xr.DataArray, planes: xr.DataArray) -> xr.DataArray:
    """Undo `as_planes` or `pointwise_planes`."""
    added = [dim for dim in PLANES if dim not in original.dims]
    return planes.squeeze(added).transpose(*original.dims)


def as_lazy_pair(reference: xr.DataArray, noisy: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Both `as_planes` and chunked, the reference in the order of the noisy frames."""
    planes = as_planes(reference), as_planes(noisy)
    if planes[0].shape[-2:] != planes[1].shape[-2:]:
        raise _unequal_shapes(*planes)
    if "channel" not in reference.dims:  # a plane may be compared with one of another colour
        planes = planes[0].drop_vars("channel", errors="ignore"), planes[1]
    check_pixel_order(noisy)
    lazy = _chunked(planes[1])
    return lazy if reference is noisy else _chunked(_matched(*planes)), lazy


def array_pair(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> FramePair:
    """A pair from two arrays (channel, y, x)."""
    if reference.shape != noisy.shape:
        raise _unequal_shapes(reference, noisy)
    frames = ArrayFrame(reference.data), ArrayFrame(noisy.data)
    clips = clip_levels(reference, clip), clip_levels(noisy, clip)
    return FramePair(*frames, colour_filter(noisy, cfa), *clips)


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


def colour_data(
    frame: xr.DataArray,
    cfa: ColourFilter,
    balance: ArrayLike | None = None,
    matrix: ArrayLike | None = None,
) -> Colour | None:
    """The white balance and colour matrix given, else those in the frame's coordinates."""
    if balance is None and "white_balance" in frame.coords:
        balance = frame["white_balance"].values
    if matrix is None and set(_MATRIX_ROWS) <= set(frame.coords) and frame["to_red"].ndim:
        firsts = [cfa.colours.index(colour) for colour in dict.fromkeys(cfa.colours)]
        matrix = [frame[row].values[firsts] for row in _MATRIX_ROWS]
    return Colour.of(cfa, None if balance is None else np.asarray(balance), matrix)


def clip_levels(planes: xr.DataArray, clip: ArrayLike | None) -> Array:
    """(channel, 2): those given, else the openers' `clip_low` and `clip_high`, else 0 and 1."""
    if clip is None and {"clip_low", "clip_high"} <= set(planes.coords):
        clip = np.stack([planes["clip_low"].values, planes["clip_high"].values], axis=-1)
    if isinstance(clip, xr.DataArray) and "channel" in clip.dims:
        clip = clip.transpose("channel", ...)
    levels = np.array((0, 1) if clip is None else clip, np.float32)
    return np.broadcast_to(levels, (planes.sizes["channel"], 2)).copy()


def along_channels(option: Any, planes: xr.DataArray, ndim: int) -> Any:
    """An option of `ndim` axes has an entry for each channel: name that axis, to reorder it."""
    is_plain = not isinstance(option, xr.DataArray) and np.ndim(option) == ndim
    if is_plain and len(option) == planes.sizes.get("channel"):
        return xr.DataArray(np.asarray(option)).rename(dim_0="channel")
    return option


def lazy_array(
    value: Delayed, pick: Callable[[Any], Any], shape: tuple[int, ...], dtype: DTypeLike = float
) -> Any:
    """`pick(value)` as a dask array of one chunk."""
    picked = task("pick", _as_array, pick, value, np.dtype(dtype))
    return da.from_delayed(picked, shape, dtype, meta=np.empty((0,) * len(shape), dtype))


def per_channel(
    result: Delayed, picks: Mapping[str, Callable[[Any], Any]], frame: xr.DataArray
) -> xr.Dataset:
    """Each variable is its `pick` of the `result`, with the labels of `frame` (channel, y, x)."""
    shape = (frame.sizes["channel"],)
    variables = {name: ("channel", lazy_array(result, pick, shape)) for name, pick in picks.items()}
    labels = {name: c for name, c in frame.coords.items() if not {"y", "x"} & set(c.dims)}
    return schema.described(xr.Dataset(variables, labels))


def _stacked(function: Callable[..., Any], first: xr.DataArray, *others: Any) -> Any:
    dim = next((dim for dim in first.dims if dim not in PLANES), None)
    if dim is None:
        return function(first, *others)
    along = first.coords.to_dataset()
    along = along.drop_vars([name for name in along.coords if dim not in along[name].dims])
    parts = [
        _stacked(function, *(_at(value, dim, i) for value in (first, *others)))
        for i in range(first.sizes[dim])
    ]
    bare = [part.drop_vars(list(along.coords), errors="ignore") for part in parts]
    stacked = xr.concat(bare, dim, coords="minimal", compat="override", join="override")
    foreign = [name for name in along.coords if not set(along[name].dims) <= set(stacked.dims)]
    return stacked.assign_coords(along.drop_vars(foreign).coords)


def _matched(value: Any, frames: xr.DataArray) -> Any:
    if not hasattr(value, "coords"):
        return value
    value = matched(value, frames, or_by=[SAME_SCENE])
    for dim in set(value.dims) & set(frames.dims) - {"y", "x"}:
        is_for_all_channels = dim == "channel" and value.sizes[dim] == 1
        if value.sizes[dim] != frames.sizes[dim] and not is_for_all_channels:
            raise UsageError(
                f"One argument has {frames.sizes[dim]} along {dim!r} and another "
                f"{value.sizes[dim]}, and no labels match them. Give frames of one shape."
            )
    return value


def _at(value: Any, dim: Any, index: Any) -> Any:
    size = value.sizes.get(dim, 0) if isinstance(value, xr.DataArray | xr.Dataset) else 0
    return value.isel({dim: index}) if size >= np.size(index) else value


def _chunked(planes: xr.DataArray) -> xr.DataArray:
    if planes.chunks is not None:
        return planes
    chunks = (*[1] * (planes.ndim - len(PLANES)), -1, BLOCK, BLOCK)
    return planes.copy(data=da.from_array(planes.data, chunks))


def _unequal_shapes(reference: xr.DataArray, noisy: xr.DataArray) -> UsageError:
    return UsageError(
        f"The reference has shape {reference.shape} and the noisy frame {noisy.shape}. "
        "Give frames of one shape."
    )


def _as_array(pick: Callable[[Any], Any], value: Any, dtype: np.dtype[Any]) -> Array:
    return np.asarray(pick(value), dtype)
