"""Noise calibration on a user's own labelled arrays."""

from __future__ import annotations

import logging
from functools import partial
from operator import itemgetter
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.kernels.fit import fit_curves
from dndx.calibration.kernels.level_sets import channel_groups
from dndx.calibration.measurement import measurement_graph
from dndx.calibration.noise_argument import Noise, noise_for
from dndx.calibration.records import NOISE_VARIABLES, NoiseMeasurement
from dndx.errors import UsageError
from dndx.graphs.tasks import task
from dndx.kernels.types import Array
from dndx.labelled.planes import (
    along_channels,
    array_pair,
    as_lazy_pair,
    as_planes,
    for_each_frame,
    per_channel,
)
from dndx.registration.align import align_coarsely

logger = logging.getLogger(__name__)


def estimate_noise(
    noisy: xr.DataArray,
    reference: xr.DataArray | None = None,
    *,
    method: Literal["cells", "foi"] = "cells",
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Estimate a frame's noise for each channel, as variance = beta1 * intensity + beta2.

    Parameters
    ----------
    noisy : xarray.DataArray
        Linear intensities (..., channel, y, x), with black at 0 and white at 1.
    reference : xarray.DataArray, optional
        Any second frame of the scene, matched by its labels. It helps to tell texture and fixed
        pattern from noise, and its own noise is not in the result.
    method : {"cells", "foi"}
        "cells" measures in the flat patches of the frame. "foi" is Foi's estimator, which takes a
        single frame.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1 unless values lie beyond.

    Returns
    -------
    xarray.Dataset
        Lazy `beta1`, `beta2`, `beta1_stderr` and `beta2_stderr`. They are NaN where the frame
        shows no noise.

    Examples
    --------
    >>> import dndx
    >>> rng = np.random.default_rng(0)
    >>> ramp = np.tile(np.linspace(0.02, 0.8, 512), (512, 1))
    >>> frame = xr.DataArray(1e-3 * rng.poisson(ramp / 1e-3), dims=("y", "x"))
    >>> print(f"{dndx.estimate_noise(frame).beta1.values[0]:.1e}")
    1.0e-03
    """
    if method not in ("cells", "foi"):
        raise UsageError(f"There is no method {method!r}. Choose cells or foi.")
    if method == "foi" and reference is not None:
        raise UsageError("Foi's estimator takes a single frame. Drop the reference.")
    other, noisy = as_lazy_pair(noisy if reference is None else reference, noisy)
    others = None if reference is None else other, along_channels(clip, noisy, 2)
    result: xr.Dataset = for_each_frame(partial(_estimate, method=method, cfa=cfa), noisy, *others)
    return result.assign_attrs(method=method)


def reference_noise_for(reference: xr.DataArray, noisy: xr.DataArray, noise: Noise) -> xr.Dataset:
    """`noise_for` the first of the references of each noisy frame."""
    reference, noisy = as_planes(reference), as_planes(noisy)
    first = reference.isel(dict.fromkeys(set(reference.dims) - set(noisy.dims), 0))
    names = [set(np.ravel(frames.coords.get("name", ()))) for frames in (first, noisy)]
    if names[0] & names[1] and getattr(noise, "sizes", {}).get("iso", 1) > 1:
        logger.warning(
            "The reference bears the noisy frame's labels, as in `open_pairs`, so it gets the "
            "noise of that ISO. If its own is another, give reference_noise=noise.sel(iso=...)."
        )
    return noise_for(first, noise)


def _estimate(
    noisy: xr.DataArray,
    reference: xr.DataArray | None,
    clip: ArrayLike | None,
    *,
    method: str,
    cfa: str | None,
) -> xr.Dataset:
    is_guess = clip is None and "clip_low" not in noisy.coords
    if reference is None:
        pair = array_pair(noisy, noisy, cfa=cfa, clip=clip)
        measured = measurement_graph(pair, lone=True, clip_is_guess=is_guess)
    else:
        pair = align_coarsely(array_pair(reference, noisy, cfa=cfa, clip=clip))
        measured = measurement_graph(
            pair, iso_ratio=_iso_ratio(noisy, reference), clip_is_guess=is_guess
        )
    fitted = task("noise", _fit, measured, method, channel_groups(pair.cfa.colours))
    return per_channel(
        fitted, {name: itemgetter(i) for i, name in enumerate(NOISE_VARIABLES)}, noisy
    )


def _iso_ratio(noisy: xr.DataArray, reference: xr.DataArray) -> float | None:
    """None for equal labels too: the reference of an opened pair bears the noisy frame's."""
    isos = [float(frame.coords.get("iso", 0)) for frame in (noisy, reference)]
    return isos[0] / isos[1] if min(isos) > 0 and isos[0] != isos[1] else None


def _fit(measured: list[NoiseMeasurement], method: str, groups: Array) -> Array:
    fit = fit_curves([measured[-1].foi if method == "foi" else measured[-1].curve], groups)
    if fit is None:
        return np.full((len(NOISE_VARIABLES), len(groups)), np.nan)
    return np.hstack([fit.usable(), fit.stderr]).T
