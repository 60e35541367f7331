"""Which dark frames saw light, and how strongly a picture has the pattern of the others."""

import numpy as np

from dndx.calibration.kernels.dark_pattern import block_means
from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate
from dndx.kernels.types import Array

_BRIGHTEST = 0.98  # the quantile of its blocks by which a frame is judged, above any cosmic ray
_BEYOND_OTHERS = 3  # times as far as the darker frames lie from the middle one
_LEAST_LIGHT = 0.5  # of the noise's σ
_SIGNIFICANCE = 4  # standard errors by which the dark frames must have a pattern
_NEIGHBOURHOOD = 7  # pixels across, over which the scene's texture is measured


def lit_frames(blocks: Array, sigma: float) -> Array:
    """Which dark frames are far brighter than the others. `blocks` (frame, block) are means."""
    order = np.argsort(blocks.mean(axis=1))
    middle = (len(blocks) - 1) // 2
    excess = blocks - blocks[order[middle]]
    scatter = np.quantile(np.abs(excess[order[:middle]]), _BRIGHTEST) if middle else 0
    limit = max(_BEYOND_OTHERS * scatter, _LEAST_LIGHT * sigma)
    return np.asarray(np.quantile(excess, _BRIGHTEST, axis=1) > limit)


def pattern_slope(frame: Array, first: Array, second: Array) -> Estimate:
    """The factor with which the single pixels' pattern of dark frames is in a `frame`.

    `first` and `second` are the means of two halves of the dark frames. Their noise is unrelated,
    so it does not shrink the slope. All are (plane, y, x), with NaN for pixels that clipped.
    """
    from scipy.ndimage import uniform_filter  # slow to import, and rarely needed

    # Differences both ways leave little of the scene, and nothing of stripes or shading.
    details = np.diff(np.diff([frame, first, second], axis=2), axis=3).astype(float)
    is_known = np.isfinite(details).all(axis=0)
    y, a, b = np.where(is_known, details, 0)
    x, slope = (a + b) / 2, 0.0
    for _ in range(3):
        miss = np.square(y - slope * x)
        texture = uniform_filter(miss, (0, _NEIGHBOURHOOD, _NEIGHBOURHOOD))
        weight = 1 / (texture + np.median(texture) + 1e-30)
        shared, fixed = (block_means(block_means(weight * t, 1), 2) for t in (y * x, a * b))
        if fixed.sum() <= 0:
            return UNKNOWN
        slope = shared.sum() / fixed.sum()
    # What the pattern would be by chance, if the halves shared none.
    chance = np.linalg.norm(block_means(block_means(weight * (a - b) ** 2 / 2, 1), 2))
    if fixed.sum() < _SIGNIFICANCE * chance / 8:  # a block has about 8² independent differences
        return UNKNOWN
    return Estimate(float(slope), float(np.linalg.norm(shared - slope * fixed) / fixed.sum()))
