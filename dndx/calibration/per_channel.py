"""Results with one value per channel, as a lazy labelled data set, and noise given as one."""

from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dndx.errors import UsageError
from dndx.graphs.labelled import lazy_array
from dndx.graphs.tasks import Lazy, task
from dndx.kernels.types import Array


def per_channel(
    result: Lazy, picks: Mapping[str, Callable[[Any], Any]], frame: xr.DataArray
) -> xr.Dataset:
    """Each variable is its `pick` of the `result`, with the labels of `frame` (channel, y, x)."""
    shape = (frame.sizes["channel"],)
    variables = {name: ("channel", lazy_array(result, pick, shape)) for name, pick in picks.items()}
    labels = {name: c for name, c in frame.coords.items() if not {"y", "x"} & set(c.dims)}
    return xr.Dataset(variables, labels)


def noise_argument(noise: Any, channels: int) -> Lazy:
    """β as (channel, 2), from (β1, β2), such an array, or a data set with `beta1` and `beta2`."""
    if noise is None:
        return None
    if isinstance(noise, xr.Dataset):
        noise = noise.squeeze([dim for dim, size in noise.sizes.items() if size == 1])
        if not {"beta1", "beta2"} <= set(noise) or set(noise["beta1"].dims) - {"channel"}:
            raise UsageError("Give noise with beta1 and beta2 of one camera and ISO; use .sel().")
        noise = da.stack([da.asarray(noise[name].data) for name in ("beta1", "beta2")], axis=-1)
    if np.shape(noise) not in ((2,), (1, 2), (channels, 2)):
        raise UsageError(
            f"The noise has shape {np.shape(noise)}. Give (beta1, beta2), or that for each of "
            f"the {channels} channels."
        )
    if isinstance(noise, da.Array):
        return task("noise", _for_channels, noise, channels)
    return _for_channels(noise, channels)


def _for_channels(noise: Any, channels: int) -> Array:
    beta = np.broadcast_to(np.asarray(noise, float), (channels, 2))
    if not (np.all(beta >= 0) and np.all(beta.sum(axis=1) > 0)):
        raise UsageError(f"The noise is {beta.tolist()}. Give positive beta1 and beta2.")
    return beta
