"""A camera's noise, added to clean arrays."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from dndx.calibration.noise_argument import Noise, noise_for
from dndx.errors import UsageError
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import TILE, draw_noisy_tiles

Image = TypeVar("Image")


def add_noise(
    clean: Image,
    noise: Noise,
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
    beta = noise_for(labelled, noise, iso=iso)
    added = [dim for dim in beta.dims if dim not in labelled.dims]
    if added and labelled is not clean:
        raise UsageError(f"The calibration has several values along {added}. Select one of each.")
    last = ("y", "x") if {"y", "x"} <= set(labelled.dims) else labelled.dims[-2:]
    frames = labelled.expand_dims({dim: beta.sizes[dim] for dim in added})
    frames = frames.assign_coords({dim: beta[dim] for dim in added if dim in beta.coords})
    frames = frames.transpose(*added, ..., *last)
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
