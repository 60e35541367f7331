"""Read noise like a real camera's: stripes as calibrated, or pieces of its own dark frames."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dndx.errors import DndxError, UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array


def line_offsets(frames: xr.DataArray, axis: int, rng: np.random.Generator) -> Array:
    """Standard normal offsets of the rows (`axis` -2) or columns (-1), to broadcast to `frames`.

    Channels that lie in one line of the sensor share theirs.
    """
    shape = list(frames.shape)
    along = -1 if axis == -2 else -2
    shape[along] = 1
    offsets = rng.standard_normal(shape).astype(np.float32)
    if "channel" not in frames.dims[:-2]:
        return offsets
    lines = [site[axis] for site in _sites(frames)]
    return offsets.take([lines.index(line) for line in lines], frames.get_axis_num("channel"))


def dark_frames(darks: xr.DataArray, frames: xr.DataArray, iso: float | None) -> xr.DataArray:
    """Those of the frames' channels at the nearest ISO, as (capture, ..., y, x)."""
    others = [dim for dim in darks.dims if dim not in ("channel", "y", "x")]
    if len(others) > 1 or not {"y", "x"} <= set(darks.dims):
        raise UsageError(f"The darks have dimensions {darks.dims}. Give (capture, channel, y, x).")
    darks = darks.transpose(*others, ..., "y", "x") if others else darks.expand_dims("capture")
    if "iso" in darks.coords and darks["iso"].ndim:
        isos = darks["iso"].values
        if iso is None and len(set(isos)) > 1:
            raise UsageError(f"The dark frames are at ISO {sorted(set(isos.tolist()))}. Give iso=.")
        nearest = isos[np.abs(np.log(isos / (iso or 1))).argmin()]
        darks = darks.isel({darks.dims[0]: np.flatnonzero(isos == nearest)})
    if "channel" in darks.coords and "channel" in frames.coords:
        if not set(np.ravel(frames["channel"])) <= set(np.ravel(darks["channel"])):
            raise UsageError("The dark frames lack some of the image's channels. Give its own.")
        if "channel" in darks.dims:
            darks = darks.sel(channel=frames["channel"].values.tolist())
    if darks.sizes.get("channel", 1) != frames.sizes.get("channel", 1):
        raise UsageError(f"Darks of shape {darks.shape} lack the channels of {frames.shape}.")
    return darks.squeeze("channel") if "channel" in set(darks.dims) - set(frames.dims) else darks


def dark_pieces(darks: xr.DataArray, frames: xr.DataArray, rng: np.random.Generator) -> Any:
    """For each of the `frames` a piece of a dark frame, both chosen at random. It is lazy if the
    darks are."""
    (height, width), (rows, columns) = frames.shape[-2:], darks.shape[-2:]
    if height > rows or width > columns:
        raise DndxError(
            f"The image has planes of {height} by {width} pixels, and the dark frames only of "
            f'{rows} by {columns}. Give smaller images, or use read_noise="calibrated".'
        )
    leading: list[Hashable] = [dim for dim in frames.dims[:-2] if dim != "channel"]
    sizes = [frames.sizes[dim] for dim in leading]
    pieces = []
    for _ in np.ndindex(*sizes):
        frame, top, left = rng.integers([len(darks), rows - height + 1, columns - width + 1])
        pieces.append(darks.data[frame, ..., top : top + height, left : left + width])
    stacked = np.stack(pieces).reshape(*sizes, *pieces[0].shape)
    if "channel" not in frames.dims:
        return stacked
    stacked = stacked.reshape(*sizes, -1, height, width)
    return np.moveaxis(stacked, -3, frames.get_axis_num("channel"))


def stated_iso(frames: xr.DataArray, *others: Any) -> float | None:
    """The one ISO of the frames, or else of the first of `others` that has just one."""
    if "iso" in frames.coords:
        return float(one_label(frames, "iso"))
    for other in others:
        if "iso" in getattr(other, "coords", ()) and len(isos := np.unique(other["iso"])) == 1:
            return float(isos[0])
    return None


def one_label(frames: xr.DataArray, label: str) -> Any:
    if len(values := np.unique(frames[label]).tolist()) > 1:
        raise UsageError(
            f"Dark frames are drawn for one {label} at a time. Select one of {values}."
        )
    return values[0]


def _sites(frames: xr.DataArray) -> list[tuple[int, int]]:
    """The row and column of each channel in the colour filter; all different if it is unknown."""
    count = frames.sizes["channel"]
    cfa = ColourFilter.parse(
        str(frames["cfa"].values.flat[0]) if "cfa" in frames.coords else "RGGB"
    )
    names = frames["channel"].values.tolist()
    if "channel" not in frames.coords and count == len(cfa.sites):
        return list(cfa.sites)
    if set(names) <= set(cfa.channels):
        return [cfa.sites[cfa.channels.index(name)] for name in names]
    return [(i, i) for i in range(count)]
