"""The whole model against the noisy frame: given the truth, its mean, variance and clipping.

Each is compared with what the noise model predicts, in groups of cells of like intensity and of
like place. Variance and clipping are taken from the smoothest cells, where no lost detail adds to
them. Every figure is moved towards agreement by three standard errors, so chance shows nothing.
"""

from typing import NamedTuple

import numpy as np

from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import clipped_moments, noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.truth_error import (
    AT_CLIP,
    CELL,
    COUNT,
    KNOWN,
    LEVEL,
    RESIDUAL,
    SIGNIFICANT,
    VARIANCE,
    level_bands,
    smoothest,
)

_ZONES = 5  # a side of the frame
_LEVELS = 128  # at which the model is worked out
_LEAST_SHOT_NOISE = 1e-12
_FEWEST_CELLS = 8  # of a group


class ModelCheck(NamedTuple):
    """Each figure is that of the group which departs most."""

    brightness: float  # the truth's mean over the noisy frame's, with σ added to both
    sigma: float  # the noisy frame's σ over the model's, at some intensity
    unevenness: float  # the ratio of two places' `sigma`, 1 or more
    clipping: float  # the share of pixels at a clip level, less the model's
    debias_error: float  # the variance that undoing A adds, if A is as far off as that share


def cell_zones(box: Box, shape: tuple[int, ...], row_step: int = 1) -> Array:
    """The part of a frame of `shape` in which each of the `error_cells` of `box` lies."""
    rows = np.arange(box.top, box.bottom, CELL * row_step) * _ZONES // shape[-2]
    columns = np.arange(box.left, box.right, CELL) * _ZONES // shape[-1]
    return np.asarray(rows[:, None] * _ZONES + columns).ravel()


def check_model(cells: Array, zones: Array, noise: Array, known: Array, clip: Array) -> ModelCheck:
    """`noise` is β of the noisy frame and `known` of the truth: (channel, 2), as `clip` is."""
    channel, place = np.nonzero(cells[COUNT] > 0)
    cells, zones = cells[:, channel, place].astype(float), zones[place]
    count = cells[COUNT]
    level = cells[LEVEL] / count
    latent, variance, at_clip = _predicted(level, channel, noise, clip)
    own, truths = (noise_variance(level, *beta[channel].T) for beta in (noise, known))
    truths *= cells[KNOWN] / count
    variance *= 1 + truths / own
    bands, is_smooth = level_bands(level), smoothest(cells, own, truths)

    scale = np.abs(level) + np.sqrt(own)
    means = _by_group(bands, cells[RESIDUAL] / count / scale, count * scale)
    ratios = cells[VARIANCE] / count / variance
    by_level, by_place = (_by_group(g, ratios, count * is_smooth) for g in (bands, zones))
    clipped = _by_group(bands, cells[AT_CLIP] / count - at_clip, count * is_smooth)
    shares = _by_group(bands, at_clip, count * is_smooth).mean
    misfit = np.minimum(np.abs(clipped.nearest(0)) / (shares + 1e-9), 1)
    debiased = np.square(misfit[bands] * (level - latent))
    highest, lowest = np.nanmax([1e-9, *by_place.least]), np.nanmin([np.inf, *by_place.most])
    return ModelCheck(
        brightness=1 + float(max(means.nearest(0), key=abs, default=0)),
        sigma=float(max(np.sqrt(by_level.nearest(1).clip(1e-9)), key=_log_size, default=1)),
        unevenness=float(np.sqrt(max(highest / max(lowest, 1e-9), 1))),
        clipping=float(max(clipped.nearest(0), key=abs, default=0)),
        debias_error=float(np.nansum(debiased * count) / max(count.sum(), 1)),
    )


def _log_size(ratio: float) -> float:
    return float(abs(np.log(ratio)))


def _predicted(level: Array, channel: Array, noise: Array, clip: Array) -> Array:
    """(3, cell): the intensity, variance and clipped share of pixels whose mean is `level`."""
    predicted = np.empty((3, len(level)))
    for c, (beta, (low, high)) in enumerate(zip(noise, clip.astype(float), strict=True)):
        latent = np.clip(high, 0, 2) * np.sin(np.linspace(0, np.pi / 2, _LEVELS)) ** 2
        floored = np.maximum(beta, _LEAST_SHOT_NOISE)
        mean, variance, inside = clipped_moments(latent, floored, low, high)
        mine = level[channel == c]
        shift, *others = (np.interp(mine, mean, f) for f in (latent - mean, variance, 1 - inside))
        predicted[:, channel == c] = mine + shift, *others
    return predicted


class _Means(NamedTuple):
    """Of each group, with the range that chance allows. All are NaN for too few cells."""

    mean: Array
    least: Array
    most: Array

    def nearest(self, expected: float) -> Array:
        """The value in each range that is nearest to the model's."""
        return np.where(np.isnan(self.mean), expected, np.clip(expected, self.least, self.most))


def _by_group(groups: Array, values: Array, weights: Array) -> _Means:
    """The cells' own scatter gives the error, so that no shape of the noise is assumed."""
    cells = np.bincount(groups, weights > 0)
    total = np.where(cells >= _FEWEST_CELLS, np.bincount(groups, weights), np.nan)
    mean = np.bincount(groups, weights * values) / total
    error = np.sqrt(np.bincount(groups, (weights * (values - mean[groups])) ** 2)) / total
    return _Means(mean, mean - SIGNIFICANT * error, mean + SIGNIFICANT * error)
