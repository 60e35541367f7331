"""PSNR and SSIM as lazy functions of labelled arrays, by the benchmark's convention."""

import dask.array as da
import numpy as np
import xarray as xr

from dndx.errors import UsageError
from dndx.graphs.xarray_io import as_planes
from dndx.kernels import ssim as similarity
from dndx.kernels.psnr import decibels, squared_error

_CHANNELS = ("channel", "rgb")


def psnr(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    *,
    valid: xr.DataArray | None = None,
    peak: float = 1.0,
    per_channel: bool = False,
) -> xr.DataArray:
    """In dB, over y and x of each channel, then averaged over `channel` or `rgb`.

    Both are clipped to [0, peak] first. Pixels that are NaN or not `valid` are left out, and any
    further dimension, such as `pair`, is kept.

    >>> truth = xr.DataArray(np.full((4, 8, 8), 0.5), dims=("channel", "y", "x"))
    >>> round(float(psnr(truth + 0.01, truth)), 3)
    40.0
    """
    estimate, truth = _comparable(estimate, truth, valid, peak)
    error = _known_mean(squared_error(estimate, truth, peak))
    scores = error.copy(data=error.data.map_blocks(decibels, dtype=float))
    return _averaged(scores, per_channel).rename("psnr")


def ssim(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    *,
    valid: xr.DataArray | None = None,
    peak: float = 1.0,
    per_channel: bool = False,
) -> xr.DataArray:
    """Structural similarity in a Gaussian window of σ 1.5, with the arguments of `psnr`.

    Where all pixels are valid it equals scikit-image's with `gaussian_weights=True` and
    `use_sample_covariance=False`. Those that are not take no part in any window.

    >>> truth = xr.DataArray(np.random.default_rng(0).random((32, 32)), dims=("y", "x"))
    >>> round(float(ssim(truth, truth)), 6), round(float(ssim(truth / 2, truth)), 2)
    (1.0, 0.64)
    """
    estimate, truth = _comparable(estimate, truth, valid, peak)
    if min(truth.shape[-2:]) <= 2 * similarity.RADIUS:
        raise UsageError(f"SSIM needs 11 by 11 pixels or more, not {truth.shape[-2:]}.")
    local = da.map_overlap(
        similarity.ssim_map,
        estimate.data,
        truth.data,
        depth={truth.ndim - 2: similarity.RADIUS, truth.ndim - 1: similarity.RADIUS},
        boundary=np.nan,
        meta=np.empty((0,) * truth.ndim),
        token="ssim",
        peak=peak,
    )
    inside = slice(similarity.RADIUS, -similarity.RADIUS)
    scores = _known_mean(truth.copy(data=local).isel(y=inside, x=inside))
    return _averaged(scores, per_channel).rename("ssim")


def _comparable(
    estimate: xr.DataArray, truth: xr.DataArray, valid: xr.DataArray | None, peak: float
) -> tuple[xr.DataArray, xr.DataArray]:
    """Lazy, clipped, of one shape (..., y, x), and with NaN in the truth where it is not valid."""
    arrays = [estimate, truth] if valid is None else [estimate, truth, valid]
    for array in arrays:
        as_planes(array)
    if not peak > 0:
        raise UsageError(f"The peak is {peak}. Give the value of white, such as 1 or 255.")
    try:
        arrays = [array.chunk() for array in xr.align(*arrays, join="exact", copy=False)]
    except ValueError as error:
        sizes = " and ".join(str(dict(array.sizes)) for array in arrays)
        raise UsageError(f"The arrays differ in size or labels: {sizes}. {error}") from error
    estimate, truth = (array.astype(float).clip(0, peak) for array in arrays[:2])
    if valid is not None:
        truth = truth.where(arrays[2])
    estimate, truth = xr.broadcast(estimate, truth)
    truth = truth.transpose(..., "y", "x")
    return estimate.transpose(*truth.dims), truth


def _known_mean(values: xr.DataArray) -> xr.DataArray:
    count = values.count(("y", "x"))
    return values.sum(("y", "x")) / count.where(count > 0)


def _averaged(scores: xr.DataArray, per_channel: bool) -> xr.DataArray:
    dims = [] if per_channel else [dim for dim in _CHANNELS if dim in scores.dims]
    return (scores.mean(dims, skipna=False) if dims else scores).drop_attrs(deep=False)
