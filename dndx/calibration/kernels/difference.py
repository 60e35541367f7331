"""The noise of two equal frames that did not move: half the variance of their difference.

The scene cancels exactly, so every patch counts, however rich its texture. This is the photon
transfer method; what is left to do is to prove that the frames are equal and still.
"""

import numpy as np

from dndx.calibration.kernels.level_sets import Curve
from dndx.calibration.kernels.patches import (
    COARSE,
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
)
from dndx.kernels.types import Array

_LEAST_TEXTURE = 0.2  # of the noise; with less, each frame is better measured by itself
_LARGEST_LEAK = 0.05  # of the scene into the difference, as a share of the noise
_UNEQUAL = 0.1  # by which the frames' gains or noise variances may differ
_MOVED = 10  # times the median of its set, at which a patch's difference is no noise


def difference_curve(patches: PatchSpectra, flat: PatchWeights, clip: Array) -> Curve | None:
    """Either frame's noise. None unless the difference holds nothing of the scene."""
    if abs(flat.gain - 1) > _UNEQUAL:
        return None
    sets, mixture = flat.sets, np.array([-flat.gain, 1]) / np.hypot(flat.gain, 1)
    coarse, middle, fine = (patches.mixed_energy(mixture, b) for b in (COARSE, MIDDLE, FINE))
    sizes = band_size(patches.side, MIDDLE), band_size(patches.side, FINE)
    energy = np.average([middle, fine], axis=0, weights=sizes)
    typical = np.maximum(sets.quantile(energy, flat.usable, 0.5)[sets.index], 1e-30)
    # The fit undoes the clipping of flat patches only.
    is_clipped = (patches.saturated + patches.black_clipped).any(axis=0)
    weight = np.where(is_clipped, flat.weight[1], 1.0) * flat.still
    weight *= np.maximum(coarse, energy) < _MOVED * typical
    if (
        weight.sum() < 0.5 * np.sum(np.where(is_clipped, flat.weight[1], flat.usable))
        or not weight.any()
    ):
        return None

    def mean(values: Array) -> float:
        return float(np.average(values / typical, weights=weight))

    texture = patches.shared[COARSE]
    # Misalignment shows in the coarse band, and as a difference that grows with the texture.
    amount = np.log1p(np.maximum(texture, 0) / typical)
    spread = amount - sets.mean(amount, weight)[sets.index]
    slope = mean(energy * spread) / max(np.average(spread**2, weights=weight), 1e-30)
    leak = max(mean(coarse) / mean(fine) - 1, slope * np.average(amount, weights=weight))
    unequal = flat.gain**2 * patches.energy[0, FINE] - patches.energy[1, FINE]
    is_unequal = abs(np.average(unequal / typical, weights=flat.weight[1] + 1e-30)) > _UNEQUAL
    if mean(texture) < _LEAST_TEXTURE or leak > _LARGEST_LEAK or is_unequal:
        return None
    variance = sets.mean(energy, weight)
    scatter = np.average((energy / (variance[sets.index] + 1e-30) - 1) ** 2, weights=weight)
    # Twice the variance, since both frames bring this one curve to the fit.
    error = np.sqrt(2 * scatter / np.maximum(sets.sum(weight), 1e-30))
    level = sets.mean(patches.mean.mean(axis=0), weight)
    return sets.curve(level, variance, error, np.full_like(error, max(leak, 0) / 2), clip=clip)
