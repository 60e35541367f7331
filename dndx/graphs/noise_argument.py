"""The forms in which the stages take a noise level function."""

from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.graphs.tasks import Lazy, task
from dndx.kernels.types import Array

# (β1, β2), once or as (channel, 2); or a dataset with `beta1` and `beta2`, as `open_noise` gives.
Noise: TypeAlias = ArrayLike | xr.Dataset


def lazy_noise(noise: Noise, frame: xr.DataArray) -> Lazy:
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
