"""Noise calibration on a user's own labelled arrays."""

from functools import partial
from operator import itemgetter
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.measurement import NoiseMeasurement, measurement_graph
from dndx.errors import UsageError
from dndx.graphs.tasks import task
from dndx.graphs.xarray_io import array_pair, as_planes, for_each_frame, per_channel
from dndx.kernels.calibration.fit import fit_curves
from dndx.kernels.calibration.level_sets import channel_groups
from dndx.kernels.compile import Array
from dndx.registration import align_coarsely

_NAMES = ("beta1", "beta2", "beta1_stderr", "beta2_stderr")


def estimate_noise(
    noisy: xr.DataArray,
    reference: xr.DataArray | None = None,
    *,
    method: Literal["cells", "foi"] = "cells",
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """The noise of `noisy`, as variance = beta1 * intensity + beta2, per channel and lazily.

    A `reference` is any second frame of the scene. It helps to tell texture and fixed pattern from
    noise, and its own noise is not in the result. `method="foi"` is Foi's single-image estimator.
    `clip` holds the intensities (low, high) at which the sensor clips: by default those that the
    openers give, else 0 and 1 unless values lie beyond. The results are NaN where the frame shows
    no noise.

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
    one = partial(_estimate, method=method, cfa=cfa, clip=clip)
    planes = None if reference is None else as_planes(reference)
    result: xr.Dataset = for_each_frame(one, as_planes(noisy), planes)
    return result.assign_attrs(method=method)


def _estimate(
    noisy: xr.DataArray,
    reference: xr.DataArray | None,
    *,
    method: str,
    cfa: str | None,
    clip: ArrayLike | None,
) -> xr.Dataset:
    is_guess = clip is None and "clip_low" not in noisy.coords
    if reference is None:
        pair = array_pair(noisy, noisy, cfa=cfa, clip=clip)
        surveys = measurement_graph(pair, lone=True, clip_is_guess=is_guess)
    else:
        pair = align_coarsely(array_pair(reference, noisy, cfa=cfa, clip=clip))
        surveys = measurement_graph(
            pair, iso_ratio=_iso_ratio(noisy, reference), clip_is_guess=is_guess
        )
    fitted = task("noise_fit", _fit, surveys, method, channel_groups(pair.cfa.colours))
    return per_channel(fitted, {name: itemgetter(i) for i, name in enumerate(_NAMES)}, noisy)


def _iso_ratio(noisy: xr.DataArray, reference: xr.DataArray) -> float | None:
    """None for equal labels too: the reference of an opened pair bears the noisy frame's."""
    isos = [float(frame.coords.get("iso", 0)) for frame in (noisy, reference)]
    return isos[0] / isos[1] if min(isos) > 0 and isos[0] != isos[1] else None


def _fit(surveys: list[NoiseMeasurement], method: str, groups: Array) -> Array:
    fit = fit_curves([surveys[-1].foi if method == "foi" else surveys[-1].curve], groups)
    if fit is None:
        return np.full((len(_NAMES), len(groups)), np.nan)
    return np.hstack([fit.usable(), fit.stderr]).T
