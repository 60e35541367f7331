"""The truth's own error in a crop, and what it does to a denoiser's squared error.

The references' noise adds to every result's error alike. Lost detail does not: a denoiser that
keeps it is punished for it, and one that smooths it away as the truth did is rewarded. But the
noisy frame shows that detail, under its noise. So the correction takes the residual's share that
is likely to be lost detail, and looks how much of it the denoiser has kept. A truth
that was smoothed against its references' noise also shows all detail too weakly, by a factor that
the noisy frame tells.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from dndx.kernels.metrics import decibels, known_mean
from dndx.kernels.noise_model import Debias, noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import DETAIL_SITES, DETAIL_WEIGHTS
from dndx.truth.kernels.residual.truth_error import error_cells, estimate_error

# Scores keep the one that corrected them. Those of two revisions are not ranked against each other.
REVISION = 2
DEFINITION = (
    "psnr with the truth's error variance taken from the MSE; NaN where less than a fifth of the "
    "MSE is left"
)

# Where less of the measured error is left, the correction's own uncertainty would decide.
_LEAST_SHARE = 0.2
# In sRGB, about 1% of white. Below it gamma and clipping bend so sharply within the noise that a
# correction does more harm than good.
_STEEP_GAMMA = 0.12
_MOST_KINDS = 4  # larger colour filters pool their channels
# A pixel less its diagonal neighbours, which share neither its row's noise nor its column's.
_DIAGONAL = np.array([[[-0.25, 0, -0.25], [0, 1, 0], [-0.25, 0, -0.25]]], np.float32)
_LEAST_DETAIL = 0.1  # of the noise variance: much less detail cannot show how it was weakened


def corrected_psnr(error: Array, correction: Array) -> float:
    """From the mean squared error and the mean of its correction, each by channel."""
    left = error + correction
    return float(np.mean(decibels(left))) if np.all(left >= _LEAST_SHARE * error) else np.nan


class Correction:
    """For planes that are clipped to [0, 1]. All results are NaN if the truth's noise is unknown.

    `noise` and `noise_error` are (channel, 2): β of the noisy frame, and of the noise that is left
    in the truth. `render` turns planes into an sRGB image (3, y, x).
    """

    def __init__(
        self,
        truth: Array,
        noisy: Array,
        valid: Array,
        noise: Array,
        noise_error: Array,
        render: Callable[[Array], Array],
    ) -> None:
        self._truth, self._render = truth, render
        self._valid = np.where(valid, np.float32(1), np.float32(np.nan))
        self._is_known = bool(np.isfinite(noise_error).all() and valid.any())
        if not self._is_known:
            return
        channels = len(truth)
        clip = np.tile(np.array([0, 1], np.float32), (channels, 1))
        # Clipping has lifted the noisy frame's shadows, which is no error of the truth.
        means = truth.copy()
        for mean, beta, levels in zip(means, noise, clip, strict=True):
            Debias(beta, levels).forward(mean)
        residual = noisy - means
        self._noisy = truth + residual
        cells = error_cells(means, noisy, (~valid).astype(np.uint8), noise, clip)
        kinds = np.arange(channels) * (channels <= _MOST_KINDS)
        # The frame's figure would be far too much for a smooth crop and too little for a busy one.
        measured = estimate_error(cells, noise, noise_error, kinds)
        # The variance of the error that has nothing to do with the scene's detail.
        self._unrelated = noise_variance(truth, *_by_channel(noise_error)).clip(0)
        self._unrelated += _by_channel(measured.other)
        detail = ndimage.uniform_filter(_detail(truth) ** 2, (0, 3, 3)).clip(0)
        lost = detail * self._scaling(detail, measured.lost_detail)
        share = lost / (lost + noise_variance(truth, *_by_channel(noise)) + self._unrelated + 1e-30)
        # The lost detail that the residual makes likely, scaled to explain the measured variance.
        self._lost = share * residual * self._scaling(share * residual**2, measured.lost_detail)
        self._weakened = self._weakened_detail(residual, valid)

    def variance(self, space: str) -> Array:
        """Of the truth's error, for each channel of "raw" or colour of "srgb"."""
        if not self._is_known:
            return np.full(3 if space == "srgb" else len(self._truth), np.nan)
        if space != "srgb":
            lost = self._lost * (self._noisy - self._truth)
            return np.maximum(known_mean((self._unrelated + lost) * self._valid), 0)
        truth, noisy, lost, _, disturbed = self._images
        squares = np.mean(np.square(disturbed - truth), axis=0) + lost * (noisy - truth)
        return np.maximum(known_mean(squares), 0)

    def of(self, space: str, estimate: Array) -> Array:
        """What to add to each pixel's squared error, in "raw" or "srgb"."""
        if not self._is_known:
            return np.full(estimate.shape, np.nan, np.float32)
        if space != "srgb":
            details = self._truth, self._noisy, self._lost, self._weakened
            return np.asarray(_detail_kept(estimate, *details) - self._unrelated)
        truth, noisy, lost, weakened, disturbed = self._images
        # The truth's noise did to the error what as much noise again does to it.
        added = np.mean(np.square(estimate - disturbed), axis=0) - np.square(estimate - truth)
        is_gentle = _all_around(truth > _STEEP_GAMMA)
        return np.asarray(
            (_detail_kept(estimate, truth, noisy, lost, weakened) - added) * is_gentle
        )

    def _weakened_detail(self, residual: Array, valid: Array) -> Array:
        """The multiple of the truth's own detail that it lacks, beyond what `_lost` holds.

        The noisy frame's detail times the residual is its noise variance, plus the scene's detail
        times what the truth lacks. So the correction becomes exact for a filter of this shape.
        """
        inner = ndimage.minimum_filter(valid, (1, 3, 3), mode="constant")
        counted = np.where(inner, np.float32(1), np.float32(np.nan))
        own, seen = (ndimage.correlate(p, _DIAGONAL) for p in (self._truth, self._noisy))
        noise = known_mean(residual**2 * counted) - self.variance("raw")
        lacking = known_mean(seen * (residual - self._lost) * counted) - noise
        detail = known_mean(seen * own * counted).clip(0) + _LEAST_DETAIL * abs(noise) + 1e-30
        return np.asarray(own * inner * _by_channel(np.nan_to_num(lacking / detail)))

    @cached_property
    def _images(self) -> tuple[Array, Array, Array, Array, Array]:
        """In sRGB: truth, noisy frame, lost and weakened detail, and truth ± a draw of noise."""
        draw = np.random.default_rng(0).standard_normal(self._truth.shape, np.float32)
        draw *= np.sqrt(self._unrelated)
        lost = np.where(np.isnan(self._valid), 0, self._lost)
        truth, restored, stronger, more, less = (
            self._render((self._truth + change).clip(0, 1))
            for change in (0, lost, self._weakened, draw, -draw)
        )
        noisy = self._render(self._noisy.clip(0, 1))
        return truth, noisy, restored - truth, stronger - truth, np.stack([more, less])

    def _scaling(self, values: Array, wanted: Array) -> Array:
        """The factors that give the valid `values` of each channel the `wanted` mean."""
        return _by_channel(wanted / (np.nan_to_num(known_mean(values * self._valid)) + 1e-30))


def _detail_kept(
    estimate: Array, truth: Array, noisy: Array, lost: Array, weakened: Array
) -> Array:
    """What the squared error gains or loses when the truth gets its detail back."""
    return np.asarray(lost * (noisy + truth - 2 * estimate) + 2 * weakened * (noisy - estimate))


def _all_around(holds: Array) -> Array:
    """Where it holds in the 3 × 3 pixels, as far as they are in the plane."""
    rows = holds.copy()
    rows[:, 1:] &= holds[:, :-1]
    rows[:, :-1] &= holds[:, 1:]
    around = rows.copy()
    around[..., 1:] &= rows[..., :-1]
    around[..., :-1] &= rows[..., 1:]
    return around


def _detail(planes: Array) -> Array:
    kernel = np.zeros((1, 3, 3), np.float32)
    kernel[0, *(DETAIL_SITES.T + 1)] = DETAIL_WEIGHTS
    return np.asarray(ndimage.correlate(planes, kernel))


def _by_channel(values: Array) -> Array:
    """(channel,) or (channel, 2), ready to meet planes."""
    return np.asarray(values.T[..., None, None], np.float32)
