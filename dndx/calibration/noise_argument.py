"""The one parser of `noise` arguments.

Noise is (β1, β2) once, or as an array (channel, 2); a pair of arrays such as
`(pair.beta1, pair.beta2)`; a dataset or mapping with `beta1` and `beta2`; or a camera, by its file
or its name.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.camera import READ_NOISE_VARIABLES, Camera, load_camera, read_noise_at
from dndx.calibration.kernels.iso import noise_at_iso
from dndx.errors import UsageError
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.labelled.labels import SAME_NOISE, SAME_SCENE, in_channel_order, positions

Noise: TypeAlias = ArrayLike | xr.Dataset | Mapping[str, Any] | Camera | str | Path

_NAMES = ["beta1", "beta2"]


def noise_for(
    frames: xr.DataArray, noise: Noise, *, iso: float | None = None, with_read_noise: bool = False
) -> xr.Dataset:
    """`beta1` and `beta2` along dimensions of `frames`, chosen and ordered by their labels.

    A dimension of the noise that they leave open stays, such as `iso` for a frame without one.
    `with_read_noise` adds the `READ_NOISE_VARIABLES`, of which the noise must state some.
    """
    table = _table(noise, frames, iso)
    stated = [name for name in READ_NOISE_VARIABLES if name in table]
    if not with_read_noise:
        table = table.drop_vars(stated)
    elif stated:
        table = table.assign({name: np.nan for name in READ_NOISE_VARIABLES if name not in stated})
    else:
        raise UsageError(
            f"This noise states none of {', '.join(READ_NOISE_VARIABLES)}. Give a calibration from "
            "`open_noise`, or the camera file that `dndx calibrate --export` writes."
        )
    for dim in list(table.dims):
        table = _selected(table, dim, frames)
    channels = table.sizes.get("channel")
    if channels is not None and channels != frames.sizes.get("channel"):
        raise UsageError(
            f"The noise has {channels} channels, but the image is {frames.shape}. Give planes as "
            "(channel, y, x), and the noise once or for each of their channels."
        )
    if not dask.is_dask_collection(table):
        _check(table["beta1"].values, table["beta2"].values)
    shared = set(table.dims) & set(frames.dims)
    table = table.drop_vars([name for name in table.coords if name not in set(table.dims) - shared])
    # With the frames' labels, the noise is matched to other frames as they are.
    labels = frames.coords.to_dataset()
    others = [name for name, c in labels.coords.items() if c.ndim != 1 or c.dims[0] not in shared]
    return table.assign_coords(labels.drop_vars(others).coords)


def lazy_noise(noise: Noise, frame: xr.DataArray) -> Delayed:
    """β as (channel, 2) for one frame (channel, y, x). It is lazy if `noise` is."""
    table = noise_for(frame, noise)
    if set(table.dims) - {"channel"}:
        raise UsageError(
            f"The noise has dimensions {tuple(table.dims)}. Select one camera and ISO."
        )
    arguments = table["beta1"].data, table["beta2"].data, frame.sizes["channel"]
    if dask.is_dask_collection(table):
        return task("noise", _per_channel, *arguments)
    return _per_channel(*arguments)


def noise_array(noise: Noise, channels: int, *, iso: float | None = None) -> Array:
    """β as (channel, 2), computed, for planes without labels."""
    frame = xr.DataArray(np.empty((channels, 0, 0)), dims=("channel", "y", "x"))
    (beta,) = dask.compute(lazy_noise(noise_for(frame, noise, iso=iso), frame))
    return np.asarray(beta)


def _table(noise: Any, frames: xr.DataArray, iso: float | None) -> xr.Dataset:
    if isinstance(noise, Camera | str | Path):
        return _of_camera(noise, frames, iso)
    if isinstance(noise, Mapping):
        if not set(_NAMES) <= set(noise):
            raise UsageError(f"A calibration has beta1 and beta2, but this has {list(noise)}.")
        parts = [noise[name] for name in _NAMES]
    else:
        parts = _two_parts(noise, frames.sizes.get("channel"))
    beta1, beta2 = map(_labelled, parts)
    for dim in set(beta1.dims) & set(beta2.dims):
        if (found := positions(beta2, dim, beta1, dim)) is not None:
            beta2 = beta2.isel({dim: found})
    try:
        table = xr.Dataset({"beta1": beta1.variable, "beta2": beta2.variable})
    except ValueError as error:
        raise _wrong(f"{beta1.size} values of beta1 and {beta2.size} of beta2") from error
    table = table.assign_coords(beta2.coords).assign_coords(beta1.coords)
    if isinstance(noise, Mapping):
        stated = [name for name in READ_NOISE_VARIABLES if name in noise]
        table = table.assign({name: _labelled(noise[name]).variable for name in stated})
    return table if iso is None or "iso" not in table.coords else _at_iso(table, iso)


def _two_parts(noise: Any, channels: int | None) -> list[Any]:
    if isinstance(noise, xr.DataArray) and noise.ndim > 1:
        for dim in reversed(noise.dims):
            if dim != "channel" and noise.sizes[dim] == 2:
                return [noise.isel({dim: i}, drop=True) for i in _order_of_names(noise[dim])]
    is_two = isinstance(noise, tuple | list) and len(noise) == 2
    if is_two and any(isinstance(part, xr.DataArray) for part in noise):
        return list(noise)
    if is_two and {np.ndim(part) for part in noise} == {0, 1}:  # only one is by channel
        return list(noise)
    try:
        values = np.asarray(noise, float)
    except (TypeError, ValueError) as error:
        raise _wrong(repr(noise)) from error
    if values.ndim in (1, 2) and values.shape[-1] == 2:
        values = np.atleast_2d(values)
        return list(values[0] if (values == values[0]).all() else values.T)
    if values.shape == (2, channels):
        return list(values)
    raise _wrong(values.tolist())


def _order_of_names(labels: xr.DataArray) -> tuple[int, int]:
    return (1, 0) if labels.values.tolist() == _NAMES[::-1] else (0, 1)


def _labelled(beta: Any) -> xr.DataArray:
    if isinstance(beta, xr.DataArray):
        is_unnamed = beta.dims == ("dim_0",)
        return beta.rename(dim_0="channel") if is_unnamed else beta
    values = np.asarray(beta, float)
    if values.ndim > 1:
        raise _wrong(values.tolist())
    return xr.DataArray(values, dims=("channel",) * values.ndim)


def _of_camera(source: Any, frames: xr.DataArray, iso: float | None) -> xr.Dataset:
    camera = load_camera(source)
    isos = np.unique(frames.coords.get("iso", 0) if iso is None else iso)
    if not (isos > 0).all():
        raise UsageError(
            f"Say at which ISO {camera.name} should be: label the frame, as in "
            ".assign_coords(iso=3200), or give iso=3200 where the function takes it."
        )
    beta = np.array([camera.noise_at(each) for each in isos.tolist()])
    table = xr.Dataset(
        {name: (("iso", "channel"), beta[..., i]) for i, name in enumerate(_NAMES)},
        {"iso": isos, "channel": list(camera.colour_filter.channels)},
    )
    read_noise = [camera.read_noise_at(each) for each in isos.tolist()]
    for name, value in read_noise[0].items():
        if np.isfinite(value):
            table[name] = "iso", [each[name] for each in read_noise]
    if (beta == beta[:, :1]).all():  # then it suits any colour filter
        table = table.isel(channel=0, drop=True)
    return table if iso is None else table.isel(iso=0, drop=True)


def _at_iso(table: xr.Dataset, iso: float) -> xr.Dataset:
    known = np.ravel(table["iso"]).tolist()
    if iso in known and "iso" not in table.dims:
        return table
    if "iso" not in table.dims or not min(known) <= iso <= max(known):
        raise UsageError(
            f"ISO {iso} is not among the calibrated {known} or between them. For any other, pass "
            "the camera file that `dndx calibrate --export` writes."
        )
    if iso in known:
        return table.sel(iso=iso)
    names = list(map(str, table))
    table = table.drop_vars([n for n, c in table.coords.items() if "iso" in c.dims])
    stacked = table.to_dataarray("name")
    if table.chunks:
        stacked = stacked.chunk(name=-1, iso=-1)
    values = xr.apply_ufunc(
        partial(_between, names, np.array(known), iso),
        stacked,
        input_core_dims=[["name", "iso"]],
        output_core_dims=[["name"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )
    return xr.DataArray(values).to_dataset("name").assign_coords(iso=iso)


def _between(names: list[str], isos: Array, iso: float, values: Array) -> Array:
    """The variables of one camera and channel at `iso`, from their `values` (name, iso)."""
    rows = {
        int(k): dict(zip(names, row, strict=True)) for k, row in zip(isos, values.T, strict=True)
    }
    known = {k: row for k, row in rows.items() if np.isfinite(row["beta1"])}
    if not known:  # a channel that this camera lacks
        return np.full(len(names), np.nan)
    beta = noise_at_iso({k: np.array([row[n] for n in _NAMES]) for k, row in known.items()}, iso)
    found = dict(zip(_NAMES, beta, strict=True)) | read_noise_at(known, iso, beta[1])
    return np.array([found[name] for name in names])


def _selected(table: xr.Dataset, dim: Any, frames: xr.DataArray) -> xr.Dataset:
    """The entries along `dim` that the frames' labels ask for, along the frames' own dimension."""
    labels = [name for name, label in table.coords.items() if label.dims == (dim,)]
    theirs = [frames[name].dims for name in labels if name in frames.coords]
    along = dim if dim in frames.dims else next((dims[0] for dims in theirs if dims), None)
    fewer = [SAME_SCENE, SAME_NOISE] if along else [SAME_NOISE, SAME_SCENE]
    try:
        found = positions(table, dim, frames, along, or_by=fewer)
    except UsageError as error:
        raise UsageError(f"The noise lacks some of the image's labels. {error}") from error
    if found is not None:
        table = table.drop_vars(labels)
        return table.isel({dim: found[0] if along is None else xr.Variable(along, found)})
    if table.sizes[dim] == 1:
        return table.isel({dim: 0}, drop=True)
    return in_channel_order(table) if dim == "channel" else table


def _per_channel(beta1: Array, beta2: Array, channels: int) -> Array:
    _check(beta1, beta2)
    return np.stack([np.broadcast_to(beta, channels) for beta in (beta1, beta2)], 1).astype(float)


def _check(beta1: Array, beta2: Array) -> None:
    if not (np.all(beta1 >= 0) and np.all(beta2 >= 0)):
        raise _wrong((beta1.tolist(), beta2.tolist()))


def _wrong(value: Any) -> UsageError:
    return UsageError(
        f"The noise is {value}. Give (beta1, beta2) as numbers that are not negative, once or for "
        "each channel; a dataset with beta1 and beta2; or a camera."
    )
