"""A frame's noise against intensity: from flat patches, from a difference, or by Foi's method."""

from dataclasses import dataclass

import numpy as np

from dndx.calibration.kernels.level_sets import Curve, LevelSets
from dndx.calibration.kernels.patches import (
    ALL,
    COARSE,
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
)
from dndx.kernels.edges import RING_MARGIN, surroundings
from dndx.kernels.types import Array

# The share of a correction, extrapolated from textured patches to flat ones, that may be wrong.
_EXTRAPOLATION_ERROR = 0.5
_STEEP_ERROR = 0.4  # of a variance whose patches have far more energy in the middle band
_STRONG = 3  # times the noise: texture whose misalignment would show
_LEAST_TILT = 0.05  # of their difference; bands of unequal size give noise a little
_SHARPNESS_ERROR = 0.01  # by which the energy of two frames' texture differs on a tripod
_SHARE_ERROR = 0.1  # of the ratio of two frames' variances, as their ISOs predict it

_ROOT_3 = 3**0.5
_LOW_PASS = np.array([1 + _ROOT_3, 3 + _ROOT_3, 3 - _ROOT_3, 1 - _ROOT_3], "f4") / 8  # Daubechies 2
_HIGH_PASS = _LOW_PASS[::-1] * np.array([1, -1, 1, -1], "f4") * np.float32(2**0.5)
_SCATTER = 1.1  # relative variance of the mean of two squares whose roots correlate by 0.32
_EDGE_LIMIT = 27  # in variances of a pixel: three times what noise alone gives


@dataclass(frozen=True)
class CurveSettings:
    """When texture is taken out of a curve, and when two frames are equal and still."""

    # Set by hand, on no recorded data:
    significant_fall: float = 2.5  # standard errors from which each proxy of texture counts
    significant_shared: float = 3.5
    largest_share: float = 0.6  # subtracting a noisier reference leaves too little to measure
    largest_scene: float = 0.05  # of the noise, in the frames' difference
    unequal: float = 0.1  # by which the frames' gains or noise variances may differ
    moved: float = 10  # times the median of its set, at which a patch's difference is no noise
    least_still: float = 0.5  # the share of the patches that must not have moved


DEFAULT = CurveSettings()


def noise_curve(
    patches: PatchSpectra,
    flat: PatchWeights,
    frame: int,
    clip: Array,
    *,
    reference_share: float | None = None,
    is_correlated: bool = False,
    settings: CurveSettings = DEFAULT,
) -> Curve:
    """A frame's own noise, with what is left of the scene's texture taken out.

    Two proxies show texture, and average 0 on noise: the product of the two frames' fine detail,
    and the fall in energy from the middle band to the fine one. Textured patches tell how much fine
    energy a unit of each stands for. A proxy counts only where it is significant, so on a chart
    nothing is subtracted and no precision is lost. Correlated noise is measured in all bands.
    `reference_share` is the reference's variance over the noisy frame's, on the latter's scale, as
    their settings predict it.
    """
    sets, weight, is_pair = flat.sets, flat.weight[frame], len(patches.mean) == 2
    fall = (patches.energy[0, MIDDLE] - patches.energy[0, FINE]) * (flat.gain**2 if frame else 1)
    is_falling = 0.0
    if not is_correlated:
        is_falling = _significance(fall / flat.rough[frame], weight, settings.significant_fall)
    # Without texture the middle band is as good as the fine one, and nearly doubles the sample.
    sizes = band_size(patches.side, MIDDLE), band_size(patches.side, FINE)
    middle = (1 - is_falling) * sizes[0] / sum(sizes)

    def measured(energy: Array) -> Array:
        mixed = middle * energy[MIDDLE] + (1 - middle) * energy[FINE]
        return np.asarray(energy[ALL] if is_correlated else mixed)

    own = measured(patches.energy[frame])
    shared, is_shared = measured(patches.shared) * (flat.gain if frame else 1 / flat.gain), 0.0
    if is_pair:
        is_shared = _significance(shared / flat.rough[frame], weight, settings.significant_shared)
    certain, extrapolated = _texture(own, shared, is_shared, fall, is_falling, flat, frame)
    variance = own - certain
    remaining = regression_slope(variance, flat.texture[frame] * flat.rough[frame], flat, frame)
    mean, scale, error = _average(variance - extrapolated, flat, frame)
    left = np.clip(remaining, 0.02, 1) * sets.mean(flat.texture[frame], weight)
    systematic = _EXTRAPOLATION_ERROR * np.hypot(sets.mean(extrapolated, weight) / scale, left)
    # What the proxies miss only ever adds, and on photographs about as much as this error.
    found = np.array([mean / (1 + systematic), error, systematic])
    if not is_correlated:
        found[2] = np.maximum(systematic, _unseen_texture(patches, flat, frame))
    if frame and reference_share is not None and reference_share < settings.largest_share:
        other = _by_subtraction(own, measured(patches.energy[0]), flat, reference_share)
        found = _safer(found, other, scale)
    level, clipped = (sets.mean(v[frame], weight) for v in (patches.mean, patches.black_clipped))
    return sets.curve(level, *found, clip=clip, black_clipped=clipped)


def _texture(
    own: Array,
    shared: Array,
    is_shared: float,
    fall: Array,
    is_falling: float,
    flat: PatchWeights,
    frame: int,
) -> tuple[Array, Array]:
    """The texture in each patch's energy: the part that is certain, and the part extrapolated."""

    def explained(energy: Array, proxy: Array, significance: float) -> Array:
        slope = regression_slope(energy, proxy, flat, frame) if significance else 0
        return significance * slope * proxy

    def total(energy: Array) -> float:
        return float(np.sum(energy * flat.weight[frame] / flat.rough[frame]))

    by_fall = explained(own, fall, is_falling)
    if not is_shared:
        return np.zeros_like(own), by_fall
    certain = is_shared * shared
    # Frames a fraction of a pixel apart share only part of their texture.
    # What is shared and white is a fixed pattern, and shared in full; unless the planes alias.
    is_scene = is_falling if len(own) <= 4 else 1
    extrapolated = explained(own - shared, shared, is_shared * is_scene)
    extrapolated += explained(own - certain - extrapolated, fall, is_falling)
    # Either proxy misses some of the finest texture, so the one that finds more is nearer.
    is_uncertain = total(extrapolated) > 0.3 * total(certain)
    if is_uncertain and total(by_fall) > total(certain + extrapolated):
        return certain, by_fall - certain
    return certain, extrapolated


def _unseen_texture(patches: PatchSpectra, flat: PatchWeights, frame: int) -> Array:
    """The least systematic error of each set, by how far its flattest patches are from white.

    Where all patches are textured alike, none shows what a unit of texture stands for.
    """
    sets, weight = flat.sets, flat.weight[frame]
    middle, fine = (sets.mean(patches.energy[frame, band], weight) for band in (MIDDLE, FINE))
    scatter = sum(2 / band_size(patches.side, band) for band in (MIDDLE, FINE))
    chance = np.sqrt(scatter / np.maximum(sets.sum(weight), 1e-30))
    fall = np.maximum(1 - fine / np.maximum(middle, 1e-30) - chance, 0)
    aliased = _aliased_texture(patches, patches.energy[frame], sets, weight)
    return np.asarray(np.maximum(_STEEP_ERROR * fall**2, aliased))


def _aliased_texture(patches: PatchSpectra, energy: Array, sets: LevelSets, weight: Array) -> float:
    """The share of a frame's `energy`, (band, channel, patch), that is in doubt.

    The planes of a colour filter with a long period alias texture until it is nearly white. What
    is left of its slope counts in full there, and so does an energy that scatters unlike noise's.
    """
    if len(weight) <= 4:
        return 0.0
    fine = sets.mean(energy[FINE], weight)[sets.index] + 1e-30
    slope = np.average(energy[MIDDLE] / fine, weights=weight) - 1
    uneven = np.average((energy[FINE] / fine - 1) ** 2, weights=weight)
    uneven = uneven * band_size(patches.side, FINE) / 2 - 1
    return float(np.clip(max(abs(slope), abs(uneven)) - 3 / weight.sum() ** 0.5, 0, 1))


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


def difference_curve(
    patches: PatchSpectra, flat: PatchWeights, clip: Array, *, settings: CurveSettings = DEFAULT
) -> Curve | None:
    """Either of two equal frames' noise, as half the variance of their difference.

    This is the photon transfer method. The scene cancels, so every patch counts, however rich its
    texture. None unless the frames prove equal and still.
    """
    if abs(flat.gain - 1) > settings.unequal:
        return None
    sets, mixture = flat.sets, np.array([-flat.gain, 1]) / np.hypot(flat.gain, 1)
    bands = np.array([patches.mixed_energy(mixture, band) for band in (COARSE, MIDDLE, FINE)])
    coarse, middle, fine = bands
    sizes = band_size(patches.side, MIDDLE), band_size(patches.side, FINE)
    energy = np.average([middle, fine], axis=0, weights=sizes)
    typical = np.maximum(sets.quantile(energy, flat.usable, 0.5)[sets.index], 1e-30)
    # The fit undoes the clipping of flat patches only.
    is_clipped = (patches.saturated + patches.black_clipped).any(axis=0)
    weight = np.where(is_clipped, flat.weight[1], 1.0) * flat.still
    weight *= np.maximum(coarse, energy) < settings.moved * typical
    texture = patches.shared[COARSE]
    usable = np.sum(np.where(is_clipped, flat.weight[1], flat.usable))
    if weight.sum() < settings.least_still * usable or not weight.any():
        return None

    def mean(values: Array) -> float:
        return float(np.average(values / typical, weights=weight))

    # Misalignment shows in the coarse band, and as a difference that grows with the texture.
    amount = np.log1p(np.maximum(texture, 0) / typical)
    spread = amount - sets.mean(amount, weight)[sets.index]
    slope = mean(energy * spread) / max(np.average(spread**2, weights=weight), 1e-30)
    scene = max(mean(coarse) / mean(fine) - 1, slope * np.average(amount, weights=weight))
    unequal = flat.gain**2 * patches.energy[0, FINE] - patches.energy[1, FINE]
    mismatch = abs(np.average(unequal / typical, weights=flat.weight[1] + 1e-30))
    of_one_patch = 2 / band_size(patches.side, COARSE)
    scene = max(scene - 2 * np.sqrt(of_one_patch / weight.sum()), 0)
    if scene > settings.largest_scene or mismatch > settings.unequal:
        return None
    is_textured = flat.usable & (texture > _STRONG * typical)
    leak = _misaligned_share(bands[:, is_textured], texture[is_textured])
    weight *= ~is_textured | (leak * texture < settings.largest_scene * typical)
    if not weight.any():
        return None
    variance = sets.mean(energy, weight)
    scatter = np.average((energy / (variance[sets.index] + 1e-30) - 1) ** 2, weights=weight)
    # Twice the variance, since both frames bring this one curve to the fit.
    error = np.sqrt(2 * scatter / np.maximum(sets.sum(weight), 1e-30))
    level = sets.mean(patches.mean.mean(axis=0), weight)
    # A few stars that drift hardly show in the whole frame, but have the bright sets to themselves.
    chance = np.sqrt(of_one_patch / np.maximum(sets.sum(weight), 1e-30))
    own = sets.mean(coarse, weight) / (variance + 1e-30) - 1 - np.hypot(chance, error)
    systematic = np.maximum(own.clip(scene, 2) / 2, _aliased_texture(patches, bands, sets, weight))
    clipped = sets.mean(patches.black_clipped.mean(axis=0), weight)
    return sets.curve(level, variance, error, systematic, clip=clip, black_clipped=clipped)


def _misaligned_share(bands: Array, texture: Array) -> float:
    """The share of the patches' `texture` that is left in the `bands` of the frames' difference.

    It is 0 if that difference is white. Where few patches have any texture, as among stars, the
    mean over all would not show it.
    """
    coarser, fine = bands[[COARSE, MIDDLE]].mean(axis=0), bands[FINE]
    tilt = (coarser - fine) / np.maximum(coarser + fine, 1e-30)
    if tilt.sum() <= max(3 * float(np.linalg.norm(tilt)), _LEAST_TILT * len(tilt)):
        return 0.0
    return float(np.median((coarser - fine) / texture))


def wavelet_samples(planes: Array) -> Array:
    """(4, channel, place): smoothed level, level, squared detail, and whether no edge is near."""
    # Detail one pixel further along the diagonal is nearly independent, and doubles the sample.
    phases = planes[:, :-1, :-1], planes[:, 1:, 1:]
    level = _halve(phases[0], _LOW_PASS)
    detail = np.add(*(_halve(phase, _HIGH_PASS) ** 2 for phase in phases)) / 2
    inner = np.s_[:, RING_MARGIN:-RING_MARGIN, RING_MARGIN:-RING_MARGIN]
    smooth, edge = np.stack([surroundings(plane) for plane in level], axis=1)
    variance = np.stack([surroundings(plane)[0] for plane in detail])
    calm = edge < _EDGE_LIMIT * variance
    samples = np.stack([smooth, level[inner], detail[inner], calm]).reshape(4, len(planes), -1)
    return samples[..., np.isfinite(samples).all(axis=(0, 1))]


def foi_curve(samples: Array, groups: Array, clip: Array) -> Curve:
    """Noise from a single frame, after Foi, Trimeche, Katkovnik and Egiazarian (2008).

    A wavelet's diagonal detail gives the variance and its approximation the intensity, on level
    sets away from edges. Texture counts as noise, so it is exact on charts only.
    """
    smooth, level, squares, calm = samples
    calm = (calm > 0) & (level < clip[:, 1:])
    sets = LevelSets(
        smooth, groups, float(np.median(squares[calm])) ** 0.5 / 2 if calm.any() else 1
    )
    # Five times the deviation that the upper quartile suggests; only defects lie beyond.
    used = calm & (squares < 19 * sets.quantile(squares, calm, 0.75)[sets.index])
    error = np.sqrt(_SCATTER / np.maximum(sets.sum(used), 1))
    return sets.curve(sets.mean(level, used), sets.mean(squares, used), error, 0 * error, clip=clip)


def _halve(planes: Array, taps: Array) -> Array:
    for _ in range(2):
        count = max(planes.shape[1] // 2 - 1, 0)
        rows = sum(tap * planes[:, k : k + 2 * count : 2] for k, tap in enumerate(taps))
        planes = np.swapaxes(rows, 1, 2)
    return planes
