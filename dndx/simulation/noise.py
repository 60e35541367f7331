"""A camera's noise, added to clean arrays."""

from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from dndx.calibration.kernels.read_noise import GAUSSIAN, with_tails
from dndx.calibration.noise_argument import Noise, noise_for
from dndx.errors import UsageError
from dndx.kernels.types import Array
from dndx.simulation.kernels.draws import TILE, draw_noisy_tiles
from dndx.simulation.read_noise import dark_frames, dark_pieces, line_offsets, stated_iso

Image = TypeVar("Image")


def with_noise(
    clean: Image,
    noise: Noise,
    *,
    iso: float | None = None,
    seed: int | None = None,
    clip: bool = False,
    read_noise: str = "gaussian",
    darks: xr.DataArray | None = None,
) -> Image:
    """As `dndx.add_noise`, with dark frames that are already open."""
    labelled = clean if isinstance(clean, xr.DataArray) else _label(clean)
    if labelled.dtype.kind != "f" or labelled.ndim < 2:
        raise UsageError(
            f"Clean images must be floats with black at 0 and white at 1, in two or more "
            f"dimensions. These are {labelled.dtype} of shape {labelled.shape}."
        )
    if read_noise not in ("gaussian", "calibrated"):
        raise UsageError(f"read_noise is {read_noise!r}. Give 'gaussian' or 'calibrated'.")
    is_calibrated = read_noise == "calibrated"
    if is_calibrated and darks is not None:
        raise UsageError("Dark frames are the read noise. Give darks or read_noise, not both.")
    beta = noise_for(labelled, noise, iso=iso, with_read_noise=is_calibrated)
    added = [dim for dim in beta.dims if dim not in labelled.dims]
    if added and labelled is not clean:
        raise UsageError(f"The calibration has several values along {added}. Select one of each.")
    last = ("y", "x") if {"y", "x"} <= set(labelled.dims) else labelled.dims[-2:]
    frames = labelled.expand_dims({dim: beta.sizes[dim] for dim in added})
    frames = frames.assign_coords({dim: beta[dim] for dim in added if dim in beta.coords})
    frames = frames.transpose(*added, ..., *last)
    table = {str(name): _along(beta[name], frames) for name in beta}
    entropy = cast(int, np.random.SeedSequence(seed).entropy)
    if darks is not None:
        iso = iso or stated_iso(frames, noise)
        darks = dark_frames(darks, frames, iso)
        pieces = dark_pieces(darks, frames, np.random.default_rng(entropy))
        if (shot_at := stated_iso(darks)) and iso and shot_at != iso:
            theirs = noise_for(labelled, noise, iso=shot_at)["beta2"]
            pieces = pieces * np.sqrt(table["beta2"] / _along(theirs, frames))
        if isinstance(pieces, da.Array) and not isinstance(frames.data, da.Array):
            pieces = pieces.compute(scheduler="synchronous")  # this may be a task itself
        values = _draw(frames.data, table["beta1"], np.zeros_like(table["beta2"]), seed=entropy)
        values = values + _like(frames.data, pieces)
    elif is_calibrated:
        values = _draw_calibrated(frames, table, entropy)
    else:
        values = _draw(frames.data, table["beta1"], table["beta2"], seed=entropy)
    noisy = frames.copy(data=values)
    noisy = (noisy.clip(0, 1) if clip else noisy).transpose(*added, *labelled.dims)
    return cast(Image, noisy if labelled is clean else noisy.data)


def _label(clean: Any) -> xr.DataArray:
    array = xr.DataArray(clean)
    return array.rename(dict(zip(array.dims[::-1], ("x", "y", "channel"), strict=False)))


def _along(beta: xr.DataArray, frames: xr.DataArray) -> Any:
    """The values of `beta`, with an axis for each of the frames' dimensions."""
    missing = [dim for dim in frames.dims if dim not in beta.dims]
    return beta.expand_dims(missing).transpose(*frames.dims).data


def _like(clean: Any, values: Any) -> Any:
    """Float32, and computed unless `clean` is lazy."""
    return values.astype(np.float32) if isinstance(clean, da.Array) else np.asarray(values, "f4")


def _draw_calibrated(frames: xr.DataArray, table: dict[str, Any], seed: int) -> Any:
    """What the calibration could not measure is taken as absent."""
    clean, rng = frames.data, np.random.default_rng(seed)
    table = {name: _like(clean, values) for name, values in table.items()}
    rows, columns, step = (
        np.nan_to_num(table[name]) for name in ("row_sigma", "column_sigma", "quantisation_step")
    )
    pixels = np.sqrt(np.maximum(table["beta2"] - rows**2 - columns**2 - step**2 / 12, 0))
    zero = np.zeros_like(pixels)
    normal = _draw(np.zeros_like(clean), zero, np.ones_like(pixels), seed=int(rng.integers(2**63)))
    normal = normal.astype(float)  # or the tails would differ between processors
    shape = np.where(np.isnan(table["tail_lambda"]), GAUSSIAN, table["tail_lambda"])
    if isinstance(clean, da.Array):
        normal = da.core.elemwise(with_tails, normal, shape, dtype=np.float32)
    else:
        normal = with_tails(normal, shape)
    noisy = _draw(clean, table["beta1"], zero, seed=seed) + pixels * normal
    noisy = noisy + rows * line_offsets(frames, -2, rng) + columns * line_offsets(frames, -1, rng)
    unit = np.where(step > 0, step, 1)
    return _like(clean, np.where(step > 0, np.rint(noisy / unit) * unit, noisy))


def _draw(clean: Any, beta1: Any, beta2: Any, *, seed: int) -> Any:
    if not isinstance(clean, da.Array):
        return _block(clean, np.asarray(beta1), np.asarray(beta2), seed=seed)
    # Blocks must be made of whole tiles, for the random streams belong to the tiles.
    tiled = clean.rechunk({n: max(1, round(clean.chunksize[n] / TILE)) * TILE for n in (-2, -1)})
    betas = [
        da.asarray(beta).rechunk(
            tuple(c if n > 1 else -1 for c, n in zip(tiled.chunks, beta.shape, strict=True))
        )
        for beta in (beta1, beta2)
    ]
    noisy = da.map_blocks(_block, tiled, *betas, seed=seed, meta=np.empty((0,) * clean.ndim, "f4"))
    return noisy.rechunk(clean.chunks)


def _block(clean: Array, beta1: Array, beta2: Array, *, seed: int, block_info: Any = None) -> Array:
    location = block_info[0]["array-location"] if block_info else [(0, 0)] * clean.ndim
    origin = tuple(int(start) for start, _ in location)
    beta1, beta2 = np.broadcast_to(beta1, clean.shape), np.broadcast_to(beta2, clean.shape)
    return draw_noisy_tiles(clean, beta1, beta2, seed, origin)
