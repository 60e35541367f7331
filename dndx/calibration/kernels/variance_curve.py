"""A frame's own noise against intensity, with what is left of the scene's texture taken out.

Two proxies show texture, and average 0 on noise: the product of the two frames' fine detail, and
the fall in energy from the middle band to the fine one. Textured patches tell how much fine energy
a unit of each stands for. A proxy counts only where it is significant, so on a chart nothing is
subtracted and no precision is lost.
"""

import numpy as np

from dndx.calibration.kernels.level_sets import Curve
from dndx.calibration.kernels.patches import (
    ALL,
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
)
from dndx.kernels.types import Array

# The share of a correction, extrapolated from textured patches to flat ones, that may be wrong.
_EXTRAPOLATION_ERROR = 0.5
_SHARPNESS_ERROR = 0.01  # by which the energy of two frames' texture differs on a tripod
_SHARE_ERROR = 0.1  # of the ratio of two frames' variances, as their ISOs predict it
_LARGEST_SHARE = 0.6  # subtracting a noisier reference leaves too little to measure


def noise_curve(
    patches: PatchSpectra,
    flat: PatchWeights,
    frame: int,
    clip: Array,
    *,
    reference_share: float | None = None,
    is_correlated: bool = False,
) -> Curve:
    """`reference_share` is the reference's variance over the noisy frame's, on the latter's scale,
    as their settings predict it. Correlated noise is measured in all bands."""
    sets, weight, is_pair = flat.sets, flat.weight[frame], len(patches.mean) == 2
    fall = (patches.energy[0, MIDDLE] - patches.energy[0, FINE]) * (flat.gain**2 if frame else 1)
    is_falling = 0.0 if is_correlated else _significance(fall / flat.rough[frame], weight, 2.5)
    # Without texture the middle band is as good as the fine one, and nearly doubles the sample.
    sizes = band_size(patches.side, MIDDLE), band_size(patches.side, FINE)
    middle = (1 - is_falling) * sizes[0] / sum(sizes)

    def measured(energy: Array) -> Array:
        mixed = middle * energy[MIDDLE] + (1 - middle) * energy[FINE]
        return np.asarray(energy[ALL] if is_correlated else mixed)

    own = measured(patches.energy[frame])
    shared = measured(patches.shared) * (flat.gain if frame else 1 / flat.gain) * is_pair
    certain, extrapolated = _texture(own, shared, fall, is_falling, flat, frame)
    variance = own - certain
    leak = regression_slope(variance, flat.texture[frame] * flat.rough[frame], flat, frame)
    mean, scale, error = _average(variance - extrapolated, flat, frame)
    left = np.clip(leak, 0.02, 1) * sets.mean(flat.texture[frame], weight)
    systematic = _EXTRAPOLATION_ERROR * np.hypot(sets.mean(extrapolated, weight) / scale, left)
    # What the proxies miss only ever adds, and on photographs about as much as this error.
    found = np.array([mean / (1 + systematic), error, systematic])
    if frame and reference_share is not None and reference_share < _LARGEST_SHARE:
        other = _by_subtraction(own, measured(patches.energy[0]), flat, reference_share)
        found = _safer(found, other, scale)
    return sets.curve(sets.mean(patches.mean[frame], weight), *found, clip=clip)


def _texture(
    own: Array, shared: Array, fall: Array, is_falling: float, flat: PatchWeights, frame: int
) -> tuple[Array, Array]:
    """The texture in each patch's energy: the part that is certain, and the part extrapolated."""

    def explained(energy: Array, proxy: Array, significance: float) -> Array:
        slope = regression_slope(energy, proxy, flat, frame) if significance else 0
        return significance * slope * proxy

    def total(energy: Array) -> float:
        return float(np.sum(energy * flat.weight[frame] / flat.rough[frame]))

    by_fall = explained(own, fall, is_falling)
    if not (is_shared := _significance(shared / flat.rough[frame], flat.weight[frame], 3.5)):
        return np.zeros_like(own), by_fall
    certain = is_shared * shared
    # Frames a fraction of a pixel apart share only part of their texture.
    extrapolated = explained(own - shared, shared, is_shared)
    extrapolated += explained(own - certain - extrapolated, fall, is_falling)
    # Either proxy misses some of the finest texture, so the one that finds more is nearer.
    if total(extrapolated) > 0.3 * total(certain) and total(by_fall) > total(
        certain + extrapolated
    ):
        return certain, by_fall - certain
    return certain, extrapolated


def _by_subtraction(noisy: Array, reference: Array, flat: PatchWeights, share: float) -> Array:
    """Variance and its two errors for a scene without flat areas. However the frames are aligned,
    they hold the same energy of texture, as long as they are equally sharp."""
    subtracted = flat.gain**2 * reference
    mean, scale, error = _average((noisy - subtracted) / (1 - share), flat, 1)
    texture = flat.sets.mean(subtracted, flat.weight[1]) / scale - share
    sharpness = regression_slope(noisy, subtracted, flat, 1) or 1.2
    systematic = np.hypot(
        (_SHARPNESS_ERROR + abs(sharpness - 1)) * texture, _SHARE_ERROR * share
    ) / (1 - share)
    return np.array([mean, error, systematic])


def _safer(found: Array, other: Array, scale: Array) -> Array:
    """Set by set the estimate less at risk, unless `found` proves `other`'s premises wrong."""
    # Only the statistical error averages out over the sets.
    own_risk, other_risk = (
        np.hypot(error / 4, systematic) * np.maximum(variance, 0.3 * scale)
        for variance, error, systematic in (found, other)
    )
    weight = (scale / own_risk) ** 2 / scale
    if abs(weight @ (found[0] - other[0])) > 2.5 * weight @ np.hypot(own_risk, other_risk):
        return found
    return np.where((other_risk < own_risk) & (other[0] > 0), other, found)


def _average(variance: Array, flat: PatchWeights, frame: int) -> tuple[Array, Array, Array]:
    """Per set: the weighted mean, a positive stand-in for it, and its relative standard error."""
    sets, weight = flat.sets, flat.weight[frame]
    mean = sets.mean(variance, weight)
    rough = sets.mean(flat.rough[frame], weight) + 1e-30
    miss = weight * np.clip((variance - mean[sets.index]) / flat.rough[frame], -10, 10)
    scale = np.maximum(mean, 0.03 * rough)
    # One scatter for all sets: a set's own would be small just where its mean is.
    scatter = max(np.sum(miss**2) / np.sum(weight**2), 2 / 64)
    error = np.sqrt(scatter / np.maximum(sets.sum(weight), 1e-30))
    return mean, scale, error * np.maximum(0.8 * rough / scale, 1)


def _significance(proxy: Array, weight: Array, threshold: float) -> float:
    """0 while the weighted mean is within `threshold` standard errors of 0, then rising to 1."""
    terms = (proxy * weight).astype(float)
    total = terms.sum()
    return max(1 - (threshold**2 * np.sum(terms**2) / total**2) ** 2, 0) if total > 0 else 0.0


def regression_slope(energy: Array, proxy: Array, flat: PatchWeights, frame: int) -> float:
    """How much `energy` rises per unit of `proxy`, from flat to textured patches of one level."""
    sets, weight, textured = flat.sets, flat.weight[frame], flat.textured[frame]
    scale = (flat.rough[frame] * np.sqrt(1 + flat.texture[frame]))[textured]
    rise, run = (
        (values[textured] - sets.mean(values, weight)[sets.index[textured]]) / scale
        for values in (energy, proxy)
    )
    if run.sum() <= 0:
        return 0.0
    return float(np.clip(rise.sum() * run.sum() / (run.sum() ** 2 + 4 * np.sum(run**2)), 0, 3))
