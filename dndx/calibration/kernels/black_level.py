"""What a pair, a noise curve and a clipped dark frame show of the black level."""

import numpy as np
from scipy.special import ndtr

from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate
from dndx.calibration.kernels.patches import ALL, PatchSpectra, PatchWeights
from dndx.kernels.noise_model import normal_density
from dndx.kernels.robust import robust_deviation
from dndx.kernels.types import Array

_MOST_CLIPPED = 0.03  # of the pixels; that moves their mean by 0.01 standard deviations
_LIGHTING = 0.01  # by which the light on a patch differs between two frames
_MISALIGNED = 0.15  # of the contrast in a patch, by which half a pixel's shift moves its mean
_REGIONS = 4  # down and across; the error is the scatter when each is left out in turn
_FEWEST_PATCHES = 100
_RANGE_BY_CHANCE = 4  # standard errors, between the largest and the smallest of a few


def pair_offset(patches: PatchSpectra, flat: PatchWeights) -> Estimate:
    """α2 in noisy = α1·reference + α2, from the patches' means, with an α1 for each channel.

    It is unknown where the scene has too little contrast, or its shadows are clipped.
    """
    used = flat.usable & (patches.saturated == 0).all(axis=0)
    used &= flat.black_clipped(patches) < _MOST_CLIPPED
    if np.isnan(flat.offset) or used.sum() < _FEWEST_PATCHES:
        return UNKNOWN
    x, y = patches.mean.astype(float)
    x_noise, y_noise = flat.rough.astype(float) / patches.side**2
    scene = (_LIGHTING * x) ** 2 + _MISALIGNED**2 * patches.energy[0, ALL]
    spread = np.sqrt(y_noise + flat.gain**2 * (x_noise + scene))
    cuts = [np.unique(at, return_inverse=True)[1] for at in patches.corner]
    down, across = (cut * _REGIONS // (cut.max() + 1) for cut in cuts)
    regions = down * _REGIONS + across == np.arange(_REGIONS**2)[:, None]
    # The reference's noise is taken out of its squares, or it would shrink the slope.
    terms = np.stack([np.ones_like(x), x, y, x * x - x_noise, x * y])
    gain, offset = np.full(len(x), flat.gain), flat.offset
    for _ in range(6):
        miss = (y - gain[:, None] * x - offset) / spread
        reach = 4 * max(robust_deviation(miss[used]), 1)
        sums = (terms * (used / spread**2 / (1 + np.square((miss / reach) ** 2)))) @ regions.T
        gain, offset = _solve(sums.sum(axis=-1))
    others = [_solve(sums.sum(axis=-1) - sums[..., i])[1] for i in range(len(regions))]
    sampling = np.var(others) * (len(others) - 1)
    # Stray light adds to a frame too, but unevenly: what differs between regions is no black level.
    count, level, _, squares, _ = sums.sum(axis=-1)
    by_chance = 1 / max(np.sum(count - level**2 / np.maximum(squares, 1e-30)), 1e-30)
    uneven = max(sampling - by_chance, 0) * len(others) * min(flat.gain, 1) ** 2
    extrapolated = _LIGHTING / 2 * flat.gain * np.quantile(x[used], 0.02)
    return Estimate(offset, float(np.sqrt(sampling + uneven + _coloured(sums) + extrapolated**2)))


def _coloured(sums: Array) -> float:
    """The square of the range of the channels' own offsets, beyond chance. Light has a colour."""

    def apart(kept: Array) -> Array:
        offsets = np.array([_solve(kept[:, [c]])[1] for c in range(kept.shape[1])])
        return np.asarray(offsets - offsets.mean())

    whole = sums.sum(axis=-1)
    others = [apart(whole - region) for region in np.moveaxis(sums, -1, 0)]
    chance = np.var(others, axis=0).mean() * (len(others) - 1)
    return float(max(np.ptp(apart(whole)) ** 2 - _RANGE_BY_CHANCE**2 * chance, 0))


def _solve(sums: Array) -> tuple[Array, float]:
    count, x, y, xx, xy = sums
    xx = np.maximum(xx, 1e-30)
    offset = np.sum(y - x * xy / xx) / max(np.sum(count - x * x / xx), 1e-30)
    return (xy - offset * x) / xx, float(offset)


def unclipped_gaussian(mean: Array, variance: Array, low: Array) -> tuple[Array, Array]:
    """The mean and variance of the Gaussian that shows these once it is clipped at `low`."""
    z = np.linspace(-3, 6, 901)  # the true mean, in standard deviations above the clip level
    density = normal_density(z)
    first = z * ndtr(z) + density
    kept = (z * z + 1) * ndtr(z) + z * density - first**2
    seen = (mean - low) / np.sqrt(np.maximum(variance, 1e-30))
    true = variance / np.interp(seen, first / np.sqrt(kept), kept)
    return mean - np.interp(seen, first / np.sqrt(kept), first - z) * np.sqrt(true), true
