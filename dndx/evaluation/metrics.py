"""PSNR and SSIM as lazy functions of labelled arrays, by the benchmark's convention."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx import schema
from dndx.errors import UsageError
from dndx.kernels.metrics import RADIUS, decibels, known_sums, mean_of_sums, squared_error, ssim_map
from dndx.kernels.tiling import cached_strips
from dndx.kernels.types import Array
from dndx.labelled.labels import broadcast, check_pixel_order, matched
from dndx.labelled.planes import as_planes

_CHANNELS = ("channel", "rgb")
_FAR_ABOVE_WHITE = 4
_MOST_LAST_CHANNELS = 4  # no image is this narrow, so such a last axis holds channels


def psnr(
    estimate: ArrayLike,
    truth: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    peak: float | None = None,
    per_channel: bool = False,
) -> Any:
    """Measure the peak signal-to-noise ratio in dB, for each channel, and average it.

    Parameters
    ----------
    estimate, truth : xarray.DataArray or numpy.ndarray
        Images with the dimensions y and x, matched by their labels. Both are clipped to [0, peak]
        first, and NaN is left out. A NumPy array is (y, x) or (..., channel, y, x), or else
        (..., y, x, channel) if its last axis has at most 4 entries.
    valid : xarray.DataArray or numpy.ndarray, optional
        False at the pixels that are to be left out.
    peak : float, optional
        The value of white. It is 1 for real numbers and 255 for uint8, and other integers need it.
    per_channel : bool
        Keep the channels apart, instead of averaging their scores.

    Returns
    -------
    xarray.DataArray or float
        Lazy, and with any further dimension, such as `pair`. NumPy arrays give a number at once,
        or an array of them.

    Examples
    --------
    >>> truth = xr.DataArray(np.full((4, 8, 8), 0.5), dims=("channel", "y", "x"))
    >>> round(float(psnr(truth + 0.01, truth)), 3)
    40.0
    >>> round(psnr(np.full((8, 8, 3), 0.6), np.full((8, 8, 3), 0.5)), 3)
    20.0
    """
    peak = _peak(estimate, truth) if peak is None else peak
    image, target, present = _comparable(estimate, truth, valid, peak)
    axes, meta = tuple(range(target.ndim)), np.empty((0,) * (target.ndim + 1))
    each_block = {"new_axes": {-1: 2}, "adjust_chunks": dict.fromkeys(axes[-2:], 1), "meta": meta}
    arguments = image.data, axes, target.data, axes, peak, None
    sums = da.blockwise(_error_sums, (-1, *axes), *arguments, token="psnr", **each_block)
    error = sums.sum((-2, -1)).map_blocks(mean_of_sums, drop_axis=0, dtype=float)
    scores = target.isel(y=0, x=0, drop=True).copy(data=error.map_blocks(decibels, dtype=float))
    return _averaged(scores.rename("psnr"), present, per_channel, estimate, truth, valid)


def ssim(
    estimate: ArrayLike,
    truth: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    peak: float | None = None,
    per_channel: bool = False,
) -> Any:
    """Measure the structural similarity in a Gaussian window of σ 1.5, and average it.

    Where all pixels are valid it equals scikit-image's with `gaussian_weights=True` and
    `use_sample_covariance=False`. Those that are not take no part in any window.

    Parameters
    ----------
    estimate, truth : xarray.DataArray or numpy.ndarray
        Images with the dimensions y and x, matched by their labels. Both are clipped to [0, peak]
        first, and NaN is left out. A NumPy array is (y, x) or (..., channel, y, x), or else
        (..., y, x, channel) if its last axis has at most 4 entries.
    valid : xarray.DataArray or numpy.ndarray, optional
        False at the pixels that are to be left out.
    peak : float, optional
        The value of white. It is 1 for real numbers and 255 for uint8, and other integers need it.
    per_channel : bool
        Keep the channels apart, instead of averaging their scores.

    Returns
    -------
    xarray.DataArray or float
        Lazy, and with any further dimension, such as `pair`. NumPy arrays give a number at once,
        or an array of them.

    Examples
    --------
    >>> truth = xr.DataArray(np.random.default_rng(0).random((32, 32)), dims=("y", "x"))
    >>> round(float(ssim(truth, truth)), 6), round(float(ssim(truth / 2, truth)), 2)
    (1.0, 0.64)
    """
    peak = _peak(estimate, truth) if peak is None else peak
    image, target, present = _comparable(estimate, truth, valid, peak)
    check_pixel_order(image)
    if min(target.shape[-2:]) <= 2 * RADIUS:
        raise UsageError(f"SSIM needs 11 by 11 pixels or more, not {target.shape[-2:]}.")
    local = da.map_overlap(
        _similarity,
        image.data,
        target.data,
        depth={target.ndim - 2: RADIUS, target.ndim - 1: RADIUS},
        boundary=np.nan,
        meta=np.empty((0,) * target.ndim),
        token="ssim",
        peak=peak,
    )
    inside = slice(RADIUS, -RADIUS)
    scores = _known_mean(target.copy(data=local).isel(y=inside, x=inside))
    return _averaged(scores.rename("ssim"), present, per_channel, estimate, truth, valid)


def _clipped(values: Array, peak: float) -> Array:
    return np.asarray(values.astype(float).clip(0, peak))


def _error_sums(estimate: Array, truth: Array, peak: float) -> Array:
    """The `known_sums` of a block's squared error, as (2, ..., 1, 1)."""
    sums = np.zeros((2, *truth.shape[:-2]))
    for *plane, rows in cached_strips(truth.shape):
        ours, theirs = (_clipped(values[*plane, rows], peak) for values in (estimate, truth))
        sums[:, *plane] += known_sums(squared_error(ours, theirs, peak))
    return sums[..., None, None]


def _similarity(estimate: Array, truth: Array, peak: float) -> Array:
    return ssim_map(_clipped(estimate, peak), _clipped(truth, peak), peak)


def _peak(estimate: Any, truth: Any) -> float:
    """Where the type tells it. Sixteen bits may hold ten or fourteen."""
    arrays = [_labelled(array, []) for array in (estimate, truth)]
    if all(array.dtype == np.uint8 for array in arrays):
        return 255.0
    remedy = "Give the value of white as peak=, such as 255, or 4095 for 12 bits."
    if any(array.dtype.kind in "iu" for array in arrays):
        types = " and ".join(array.dtype.name for array in arrays)
        raise UsageError(f"The arrays hold {types}, which does not tell their peak. {remedy}")
    for array in arrays:
        if array.chunks is None and np.count_nonzero(array > _FAR_ABOVE_WHITE) > array.size / 2:
            raise UsageError(f"Most values lie far above 1, and would be clipped. {remedy}")
    return 1.0


def _comparable(
    estimate: Any, truth: Any, valid: Any, peak: float
) -> tuple[xr.DataArray, xr.DataArray, xr.Variable]:
    """Lazy, of one shape (..., y, x), and with NaN in the truth where it is not valid.

    The third says which planes the truth has, as others are padding.
    """
    given = [estimate, truth] if valid is None else [estimate, truth, valid]
    arrays = [_labelled(array, given) for array in given]
    if not peak > 0:
        raise UsageError(f"The peak is {peak}. Give the value of white, such as 1 or 255.")
    for earlier, later in combinations(range(len(arrays)), 2):
        arrays[later] = matched(arrays[later], arrays[earlier])
    try:
        arrays = [array.chunk() for array in xr.align(*arrays, join="exact", copy=False)]
    except ValueError as error:
        sizes = " and ".join(str(dict(array.sizes)) for array in arrays)
        raise UsageError(f"The arrays differ in size or labels: {sizes}. {error}") from error
    estimate, truth = (a if a.dtype.kind == "f" else a.astype(float) for a in arrays[:2])
    present = truth.notnull().any(("y", "x")).variable
    if valid is not None:
        truth = truth.where(arrays[2])
    estimate, truth = broadcast(estimate, truth)
    truth = truth.transpose(..., "y", "x")
    return estimate.transpose(*truth.dims), truth, present


def _labelled(array: Any, given: list[Any]) -> xr.DataArray:
    """An array without labels takes the dimensions of a labelled one of its shape."""
    if isinstance(array, xr.DataArray):
        as_planes(array)
        return array
    values = array if isinstance(array, da.Array) else np.asarray(array)
    if values.ndim < 2 or values.dtype.kind not in "biuf":
        came = f"{type(array).__name__} of shape {values.shape}"
        raise UsageError(f"Give a DataArray or a NumPy array of two or more axes, not {came}.")
    for other in given:
        if isinstance(other, xr.DataArray) and other.shape == values.shape:
            return xr.DataArray(values, dims=other.dims)
    dims = ["channel", "y", "x"]
    if values.ndim > 2 and values.shape[-1] <= _MOST_LAST_CHANNELS:
        has_rgb = any("rgb" in getattr(other, "dims", ()) for other in given)
        dims = ["y", "x", "rgb" if has_rgb else "channel"]
    further = [f"axis_{n}" for n in range(values.ndim - len(dims), 0, -1)]
    return xr.DataArray(values, dims=[*further, *dims][-values.ndim :])


def _averaged(scores: xr.DataArray, present: xr.Variable, per_channel: bool, *given: Any) -> Any:
    """Lazy and labelled, unless all that was `given` is NumPy's."""
    dims = [] if per_channel else [dim for dim in _CHANNELS if dim in scores.dims]
    if dims:
        count = (xr.ones_like(scores) * present).sum(dims)
        scores = scores.where(present, 0).sum(dims, skipna=False) / count.where(count > 0).data
    scores.attrs = schema.attributes(str(scores.name))
    if any(isinstance(array, xr.DataArray | da.Array) for array in given):
        return scores
    values = scores.compute(scheduler="synchronous").values  # the pixels are here already
    return values if values.ndim else float(values)


def _known_mean(values: xr.DataArray) -> xr.DataArray:
    count = values.count(("y", "x"))
    return values.sum(("y", "x")) / count.where(count > 0)
