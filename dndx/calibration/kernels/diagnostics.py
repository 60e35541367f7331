"""Ways in which real noise departs from the model: correlation, shading, tails, coarse steps."""

from dataclasses import dataclass

import numpy as np

from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate
from dndx.calibration.kernels.patches import (
    ACROSS,
    COARSE,
    DOWN,
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
)
from dndx.calibration.kernels.read_noise import kurtosis
from dndx.kernels.types import Array

_MIDDLE_OVER_FINE = 4  # the energy of a photograph's texture in the two bands
_UNEVEN = 0.01  # by which the variance differs between parts of a sound frame
_STEEPEST = 6  # no lens loses so much light
_WELL_FILLED = 8  # pixels with one code; its neighbour is then not empty by chance
_FEWEST_PIXELS = 4000  # that tell a correlation


@dataclass(frozen=True)
class DepartureSettings:
    """When the scene would pass for correlated noise, or for heavy tails."""

    # Set by hand, on no recorded data:
    clean_share: float = 0.6  # of the noisy frame's variance: a reference with less is subtracted
    subtracted_texture: float = 3  # the most that it may then hold, in units of the noise
    shared_texture: float = 0.1  # the most that two noisy frames may share, in the same units
    shadows: float = 8  # signal over noise; above it, shot noise and texture hide the tails
    shadow_texture: float = 0.2  # of the noise: the most in a patch that shows the tails
    most_clipped: float = 1e-4  # of the pixels, or the lower tail is missing


DEFAULT = DepartureSettings()


def neighbour_correlation(
    patches: PatchSpectra,
    flat: PatchWeights,
    reference_share: float,
    *,
    settings: DepartureSettings = DEFAULT,
) -> float:
    """Of the noise of neighbours within a plane; NaN where texture could be taken for it."""
    if len(flat.usable) > 4:  # a longer period puts them further apart than any filter reaches
        return np.nan
    weight = flat.weight[1] / flat.rough[1]
    reference, noisy, shared = (
        np.tensordot(energy, weight, 2).astype(float)
        for energy in (*patches.energy, patches.shared)
    )
    if reference_share < settings.clean_share:
        bands = noisy - flat.gain**2 * reference
        is_textured = flat.gain**2 * reference[MIDDLE] > settings.subtracted_texture * bands[MIDDLE]
    else:
        bands = noisy - 2 * flat.gain * shared + flat.gain**2 * reference
        # A fixed pattern is shared too, but is white, and cancels.
        texture = flat.gain * (shared[MIDDLE] - shared[FINE])
        is_textured = texture > settings.shared_texture * bands[MIDDLE]
    variance = np.average(
        bands[[MIDDLE, FINE]], weights=[band_size(patches.side, b) for b in (MIDDLE, FINE)]
    )
    if is_textured or variance <= 0 or flat.weight[1].sum() * patches.side**2 < _FEWEST_PIXELS:
        return np.nan
    return float(np.clip(max(bands[[DOWN, ACROSS]], key=abs) / variance, -1, 1))


def corner_gain(
    patches: PatchSpectra, flat: PatchWeights, shape: tuple[int, ...], reference_share: float | None
) -> Estimate:
    """The logarithm of the last frame's variance in the corners over that in the centre.

    Patches are compared at equal intensity. It is above 0 where the camera has multiplied the raw
    data to undo the lens's shading.
    """
    half = np.array(shape[-2:])[:, None] / 2
    from_centre = patches.corner + patches.side / 2 - half
    squared_radius = np.sum(from_centre**2, axis=0) / np.sum(half**2)
    sets, weight = flat.sets, flat.weight[-1].astype(float)
    radius = squared_radius - sets.mean(squared_radius, weight)[sets.index]
    if (leverage := np.sum(weight * radius**2)) < 1:
        return UNKNOWN
    fine, middle = patches.energy[-1, [FINE, MIDDLE]]
    texture = (middle - fine) / _MIDDLE_OVER_FINE
    # Texture as fine as noise looks like shading, but where there is any, there is coarser too.
    coarse = np.clip(patches.energy[-1, COARSE] / np.maximum(fine, 0.3 * flat.rough[-1]), 0, 10)
    unsure = float(np.clip(np.average(coarse, weights=weight) - 1.2, 0, 1))
    if reference_share is not None and reference_share < 0.5:
        unsure = 0.0
        # A far cleaner reference has the same texture, and little else.
        fine, texture = fine - flat.gain**2 * patches.energy[0, FINE], texture / 2
    # The intensity varies within a level set too, and often with the radius.
    rough, level = flat.rough[-1].astype(float), patches.mean[-1].astype(float)
    precision = weight / rough**2
    centred = level - np.average(level, weights=precision)
    beta1 = np.sum(precision * centred * rough) / max(np.sum(precision * centred**2), 1e-30)
    within = np.clip(1 + beta1 * (level - sets.mean(level, weight)[sets.index]) / rough, 0.5, 2)
    slope = 0.0
    for _ in range(4):  # a gamma regression, with a mean for each level set
        trend = within * np.exp(slope * radius)
        expected = trend * np.maximum(sets.mean(fine / trend, weight)[sets.index], 0.1 * rough)
        misses = weight * radius * (np.clip(fine / expected, -3, 8) - 1)
        slope = float(np.clip(slope + misses.sum() / leverage, -_STEEPEST, _STEEPEST))
    errors = np.linalg.norm(misses), np.sum(weight * radius * texture / expected)
    uneven = _UNEVEN * np.sqrt(weight.sum() / leverage)
    return Estimate(
        slope, float(np.linalg.norm([np.hypot(*errors) / leverage, uneven, unsure * slope / 2]))
    )


def shadow_kurtosis(
    patches: PatchSpectra, flat: PatchWeights, *, settings: DepartureSettings = DEFAULT
) -> tuple[Estimate, float]:
    """The excess kurtosis of the noisy frame's noise in its flat shadows, and their intensity."""
    rough, level = flat.rough[1], flat.sets.mean(patches.mean[1], flat.usable)[flat.sets.index]
    # Chosen by the reference alone, or the very pixels that make the tails would be left out.
    scene = flat.gain**2 * (patches.energy[0, COARSE] - 2.5 * flat.rough[0])
    used = flat.still & (scene < settings.shadow_texture * rough)
    used &= flat.black_clipped(patches) < settings.most_clipped
    used &= level < settings.shadows * np.sqrt(rough)
    if not used.any():
        return UNKNOWN, np.nan
    used &= rough < 1.5 * np.quantile(rough[used], 0.1)
    reference, noisy = patches.detail[:, :, used] / np.sqrt(rough[used])
    return kurtosis(noisy.ravel(), flat.gain * reference.ravel()), float(level[used].mean())


def quantisation_steps(values: Array) -> Array:
    """Rows of an intensity and the mean distance between the codes that occur around it.

    Only well-filled codes count, so that a sparse histogram is not taken for gaps.
    """
    codes, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    filled = (counts[1:] >= _WELL_FILLED) & (counts[:-1] >= _WELL_FILLED)
    level, gap = codes[:-1][filled], np.diff(codes)[filled]
    octave = np.floor(np.log2(np.maximum(level, 2.0**-7)))
    steps = []
    for inside in (octave == k for k in np.unique(octave)):
        # Far wider gaps lie between the tones of the scene.
        gaps = gap[inside & (gap < 2.5 * np.median(gap[inside]))]
        if len(gaps) >= _WELL_FILLED:
            steps.append((level[inside].mean(), gaps.mean()))
    return np.array(steps, float).reshape(-1, 2)
