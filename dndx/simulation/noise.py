"""A camera's noise, added to clean arrays."""

from pathlib import Path
from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.camera import Camera, load_camera
from dndx.errors import UsageError
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import TILE, draw_noisy_tiles

Image = TypeVar("Image")


def add_noise(
    clean: Image,
    noise: xr.Dataset | Camera | str | Path | ArrayLike,
    *,
    iso: float | None = None,
    seed: int | None = None,
    clip: bool = False,
) -> Image:
    """Add Poisson-Gaussian noise (Eq. 13) to intensities with black at 0 and white at 1.

    Parameters
    ----------
    clean : NumPy, dask or xarray array
        Floats, in two or more dimensions. In a plain array the channels are the third from last.
    noise : xarray.Dataset, str, path or array_like
        A calibration from `open_noise`; a camera file or a shipped camera's name; or (β1, β2), once
        or for each channel. A calibration is matched to a DataArray by its labels, so several ISOs
        give a result with an `iso` dimension.
    iso : float, optional
        The setting of the calibration or the camera.
    seed : int, optional
        One seed gives the same values for any chunks. Without it each call draws anew.
    clip : bool
        Limit the result to [0, 1], as the paper's model does.

    Returns
    -------
    array
        Float32, of the same kind as `clean`, and lazy if that is.

    Examples
    --------
    >>> noisy = add_noise(np.full((512, 512), 0.25), (1e-3, 1.5e-4), seed=0)
    >>> round(float(noisy.std()), 3)
    0.02
    >>> add_noise(np.zeros((4, 32, 32)), "sony-a7r", iso=6400).shape
    (4, 32, 32)
    """
    labelled = clean if isinstance(clean, xr.DataArray) else _label(clean)
    if labelled.dtype.kind != "f" or labelled.ndim < 2:
        raise UsageError(
            f"Clean images must be floats with black at 0 and white at 1, in two or more "
            f"dimensions. These are {labelled.dtype} of shape {labelled.shape}."
        )
    beta = _for_channels(_noise_table(noise, iso), labelled)
    added = [dim for dim in beta["beta1"].dims if dim not in labelled.dims]
    if added and labelled is not clean:
        raise UsageError(f"The calibration has several values along {added}. Select one of each.")
    last = ("y", "x") if {"y", "x"} <= set(labelled.dims) else labelled.dims[-2:]
    arrays = xr.broadcast(*xr.align(labelled, beta["beta1"], beta["beta2"], join="exact"))
    frames = arrays[0].transpose(*added, ..., *last)
    betas = (_along(beta[name], frames) for name in ("beta1", "beta2"))
    entropy = cast(int, np.random.SeedSequence(seed).entropy)
    noisy = frames.copy(data=_draw(frames.data, *betas, seed=entropy))
    noisy = (noisy.clip(0, 1) if clip else noisy).transpose(*added, *labelled.dims)
    return cast(Image, noisy if labelled is clean else noisy.data)


def _label(clean: Any) -> xr.DataArray:
    array = xr.DataArray(clean)
    return array.rename(dict(zip(array.dims[::-1], ("x", "y", "channel"), strict=False)))


def _along(beta: xr.DataArray, frames: xr.DataArray) -> Any:
    """The values of `beta`, with an axis for each of the frames' dimensions."""
    missing = [dim for dim in frames.dims if dim not in beta.dims]
    return beta.expand_dims(missing).transpose(*frames.dims).data


def _noise_table(noise: Any, iso: float | None) -> xr.Dataset:
    if isinstance(noise, xr.Dataset):
        return _from_calibration(noise, iso)
    names = {}
    if isinstance(noise, Camera | str | Path):
        camera = load_camera(noise)
        if iso is None or not iso > 0:
            raise UsageError(f"Say at which ISO {camera.name} should be, such as iso=3200.")
        noise, names = camera.noise_at(iso), {"channel": list(camera.colour_filter.channels)}
    beta = np.atleast_2d(np.asarray(noise, float))
    if beta.shape[1:] != (2,) or not (beta >= 0).all():
        raise UsageError(f"Noise must be (beta1, beta2) and not negative, but is {beta.tolist()}.")
    table = xr.Dataset({"beta1": ("channel", beta[:, 0]), "beta2": ("channel", beta[:, 1])}, names)
    return table.isel(channel=0, drop=True) if (beta == beta[0]).all() else table


def _from_calibration(noise: xr.Dataset, iso: float | None) -> xr.Dataset:
    if not {"beta1", "beta2"} <= set(noise):
        raise UsageError(f"A calibration has beta1 and beta2, but this has {list(noise)}.")
    table = noise[["beta1", "beta2"]]
    if iso is not None and "iso" in table.coords:
        known = np.ravel(table["iso"]).tolist()
        if iso not in known:
            raise UsageError(
                f"ISO {iso} is not among the calibrated {known}. For any other, pass the camera "
                "file that `dndx calibrate --export` writes."
            )
        table = table.sel(iso=iso) if "iso" in table.dims else table
    return table


def _for_channels(table: xr.Dataset, clean: xr.DataArray) -> xr.Dataset:
    """Follow the labels of `clean`, and drop the dimensions that leave no choice."""
    try:
        table = table.sel({dim: clean[dim] for dim in table.indexes if dim in clean.coords})
    except KeyError as error:
        raise UsageError(f"The calibration lacks some of the image's labels: {error}") from error
    table = table.squeeze([d for d, n in table.sizes.items() if n == 1 and d not in clean.dims])
    if "channel" in table.dims and clean.sizes.get("channel") != table.sizes["channel"]:
        raise UsageError(
            f"The noise has {table.sizes['channel']} channels, but the image is {clean.shape}. "
            "Give planes as (channel, y, x), or select one channel of the noise."
        )
    return table.reset_coords(drop=True)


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
