"""Ways in which real noise departs from the model: correlation, row offsets, coarse steps."""

import numpy as np

from dndx.kernels.calibration.patches import (
    ACROSS,
    DOWN,
    FINE,
    MIDDLE,
    PatchSpectra,
    PatchWeights,
    band_size,
)
from dndx.kernels.compile import Array

_WELL_FILLED = 8  # pixels with one code; its neighbour is then not empty by chance


def neighbour_correlation(
    patches: PatchSpectra, flat: PatchWeights, reference_share: float
) -> float:
    """Of the noise of neighbours within a plane; NaN where texture could be taken for it."""
    weight = flat.weight[1] / flat.rough[1]
    reference, noisy, shared = (
        np.tensordot(energy, weight, 2).astype(float)
        for energy in (*patches.energy, patches.shared)
    )
    if reference_share < 0.6:
        bands = noisy - flat.gain**2 * reference
        is_textured = flat.gain**2 * reference[MIDDLE] > 3 * bands[MIDDLE]
    else:
        bands = noisy - 2 * flat.gain * shared + flat.gain**2 * reference
        # A fixed pattern is shared too, but is white, and cancels.
        is_textured = flat.gain * (shared[MIDDLE] - shared[FINE]) > 0.1 * bands[MIDDLE]
    variance = np.average(
        bands[[MIDDLE, FINE]], weights=[band_size(patches.side, b) for b in (MIDDLE, FINE)]
    )
    if is_textured or variance <= 0 or flat.weight[1].sum() * patches.side**2 < 4000:
        return np.nan
    return float(np.clip(max(bands[[DOWN, ACROSS]], key=abs) / variance, -1, 1))


def row_variance(patches: PatchSpectra, flat: PatchWeights) -> float:
    """Variance of an offset that a whole row shares; 0 unless it is significant.

    It is the covariance of different patches in one row, to which their own noise adds nothing.
    """
    stripes = patches.stripes[-1]
    if len(patches.stripes) == 2:
        stripes = stripes - flat.gain * patches.stripes[0]
    weight = (flat.weight[-1] ** 2 / flat.rough[-1]).astype(float)
    rows = np.unique(patches.top, return_inverse=True)[1]
    index = (rows * len(weight) + np.arange(len(weight))[:, None]).ravel()

    def products(values: Array) -> Array:
        """Over all pairs of different patches, for each row of patches."""
        sums = np.bincount(index, values.ravel()) ** 2 - np.bincount(index, values.ravel() ** 2)
        return np.asarray(sums.reshape(-1, len(weight)).sum(axis=1))

    found = np.array([products(weight * coefficient) for coefficient in stripes])
    pairs = np.broadcast_to(products(weight), found.shape)
    if pairs.sum() <= 0:
        return 0.0
    estimate = found.sum() / pairs.sum()
    stderr = np.linalg.norm(found - estimate * pairs) / pairs.sum()
    return float(estimate / patches.side) if estimate > 4 * stderr else 0.0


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
