"""The Tobit regression of a noisy frame on its reference, as two reductions over a pair."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.edges import RING_MARGIN
from dndx.kernels.geometry import MARGIN, Window
from dndx.kernels.types import Array
from dndx.registration.align import align as align_pair
from dndx.truth.kernels.tobit import (
    FEWEST_PIXELS,
    InitialFit,
    TobitSettings,
    fit_table,
    initial_fit,
    level_table,
    sample_pixels,
    tabulate,
)

if TYPE_CHECKING:
    import xarray as xr

    from dndx.calibration.noise_argument import Noise

# Pixels for the initial fit, which need only bring the likelihood near its optimum.
_SAMPLE_A_CHANNEL = 6000
_SAMPLE = 40_000
_SURPLUS = MARGIN - RING_MARGIN  # of a window's margin: the search for edges needs only a ring
_TRIM = np.s_[:, _SURPLUS:-_SURPLUS, _SURPLUS:-_SURPLUS]


@dataclass(frozen=True)
class TobitFit:
    """One value per channel. A standard error is 0 for what was held fixed.

    Where a channel has nothing to fit, `pixels` is 0, the gain is that of the other channels or
    else the nominal one, and its standard error is NaN.
    """

    alpha1: Array
    alpha2: Array
    beta1: Array
    beta2: Array
    alpha1_stderr: Array
    alpha2_stderr: Array
    beta1_stderr: Array
    beta2_stderr: Array
    pixels: Array


def fit_tobit(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None = None,
    reference_noise: Noise | None = None,
    align: bool = True,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Fit noisy = clip(alpha1 * reference + alpha2 + noise) for each channel (Eq. 5 to 9).

    Parameters
    ----------
    reference, noisy : xarray.DataArray
        Frames (..., channel, y, x) of one scene, matched by their labels.
    noise : (beta1, beta2), xarray.Dataset or str, optional
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels. By default it
        is fitted too.
    reference_noise : optional
        The reference's noise, in the same forms. With it, a fitted beta is the noisy frame's own;
        without it, that of both frames together.
    align : bool
        First move the reference by whole pixels.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1.

    Returns
    -------
    xarray.Dataset
        Lazy `alpha1`, `alpha2`, `beta1` and `beta2`, each with a standard error such as
        `alpha1_stderr`, which is 0 if it was held fixed. `pixels` counts those that were used;
        where it is 0, alpha is NaN.

    Notes
    -----
    The standard errors assume aligned frames in even light. At ten photons for white the Gaussian
    model overrates beta1, so take the noise from `estimate_noise` there.

    Examples
    --------
    >>> import dndx
    >>> import xarray as xr
    >>> ramp = xr.DataArray(np.tile(np.linspace(0.01, 0.9, 300), (300, 1)), dims=("y", "x"))
    >>> noisy = ramp.copy(data=1e-3 * np.random.default_rng(0).poisson(0.5 * ramp / 1e-3))
    >>> dndx.fit_tobit(ramp, noisy).alpha1.values.round(2)
    array([0.5])
    """
    # Workers import this module, and have no use for xarray.
    from dndx.calibration.noise import reference_noise_for
    from dndx.calibration.noise_argument import lazy_noise, noise_for
    from dndx.labelled import planes as xarray_io

    def one(frame: xr.DataArray, other: xr.DataArray, clip: Any, *noises: Any) -> xr.Dataset:
        pair = xarray_io.array_pair(other, frame, cfa=cfa, clip=clip)
        own, inherited = (None if beta is None else lazy_noise(beta, frame) for beta in noises)
        fit = tobit_graph(align_pair(pair) if align else pair, noise=own, reference_noise=inherited)
        picks = {field.name: attrgetter(field.name) for field in fields(TobitFit)}
        return xarray_io.per_channel(fit, picks, frame)

    noises = (
        None if noise is None else noise_for(xarray_io.as_planes(noisy), noise),
        None if reference_noise is None else reference_noise_for(reference, noisy, reference_noise),
    )
    reference, noisy = xarray_io.as_lazy_pair(reference, noisy)
    clip = xarray_io.along_channels(clip, noisy, 2)
    result: xr.Dataset = xarray_io.for_each_frame(one, noisy, reference, clip, *noises)
    return result.assign(result[["alpha1", "alpha2"]].where(result["pixels"] > 0).data_vars)


def tobit_graph(
    pair: FramePair,
    *,
    noise: Delayed = None,
    reference_noise: Delayed = None,
    nominal_gain: float | None = None,
    cut: float | None = None,
) -> Delayed:
    """A lazy `TobitFit`, as `fit_tobit` describes it. Noise is β as (channel, 2).

    `nominal_gain` stands in where the reference is black or clipped throughout. `cut` replaces
    the paper's.
    """
    plane = sum(rows * columns for rows, columns in (box.shape for box in pair.boxes()))
    step = max(plane // min(_SAMPLE_A_CHANNEL, _SAMPLE // pair.noisy.shape[0]), 1) | 1
    clips = pair.reference_clip, pair.noisy_clip
    samples = pair.reduce(_sample, step, stage="tobit")
    starts = task("tobit", _find_starts, samples, *clips, cut)
    sums = pair.after(starts).reduce(_tabulate, starts, stage="tobit")
    gain = nominal_gain or 1.0
    return task("tobit", _fit, sums, starts, noise, reference_noise, gain)


def _sample(window: Window, step: int) -> list[list[Array]]:
    planes = zip(window.reference[_TRIM], window.noisy[_TRIM], strict=True)
    return [[sample_pixels(reference, noisy, step) for reference, noisy in planes]]


def _find_starts(
    samples: list[list[Array]], reference_clip: Array, noisy_clip: Array, cut: float | None
) -> list[InitialFit | None]:
    channels = (np.hstack(parts) for parts in zip(*samples, strict=True))
    fit = partial(initial_fit, settings=TobitSettings(cut=cut or TobitSettings.cut))
    return list(map(fit, channels, reference_clip, noisy_clip))


def _tabulate(window: Window, starts: list[InitialFit | None]) -> Array:
    planes = window.reference[_TRIM], window.noisy[_TRIM]
    return np.stack(list(map(tabulate, *planes, window.reference_clip, window.noisy_clip, starts)))


def _fit(
    sums: Array,
    starts: list[InitialFit | None],
    noise: Array | None,
    reference_noise: Array | None,
    nominal_gain: float,
) -> TobitFit:
    # (channel, 4): α1, α2, β1 and β2
    values, stderr = np.full((2, len(starts), 4), np.nan)
    alphas, betas, pixels = values[:, :2], values[:, 2:], np.zeros(len(starts))
    alphas[:] = nominal_gain, 0
    if noise is not None:
        betas[:] = noise
    for c, start in enumerate(starts):
        if start is None:
            continue
        table = level_table(sums[c], start)
        if table.count.sum() < FEWEST_PIXELS:
            continue
        alpha = (nominal_gain, start.offset) if start.is_dark else (start.gain, start.offset)
        beta = _guess_noise(start) if noise is None else noise[c]
        # A flat field gives one mean, so one α; the sum β1·μ + β2 is all that it says of β.
        fits_offset, fits_noise = start.is_dark or not start.is_flat, noise is None
        free = np.array([not start.is_dark, fits_offset, fits_noise, fits_noise])
        inherited = None if reference_noise is None else reference_noise[c]
        values[c], stderr[c] = fit_table(table, np.array([*alpha, *beta]), free, inherited)
        pixels[c] = (table.count + table.low + table.high).sum()
    if pixels.any():
        gains = alphas[:, 0]
        gains[pixels == 0] = np.median(gains[pixels > 0])
    return TobitFit(*np.vstack([values.T, stderr.T, pixels]))


def _guess_noise(start: InitialFit) -> Array:
    means = np.maximum(start.gain * start.levels + start.offset, 0)
    floor = start.variance.min() / 4
    return np.array([np.median(start.variance / (means + np.sqrt(floor))), floor])
