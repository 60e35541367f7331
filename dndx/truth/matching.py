"""The normal equations that match the resampling kernels to a pair, as a reduction."""

import numpy as np

from dndx.graphs.pair import FramePair
from dndx.graphs.tasks import Lazy
from dndx.kernels.boxes import Box
from dndx.kernels.matched_fit import Equations
from dndx.kernels.residual import flag_outliers
from dndx.kernels.window import MARGIN, Window
from dndx.truth.changes import SceneChanges
from dndx.truth.warp import Warp

_PIXELS = 1_200_000  # the kernels then take up less than a thousandth of the noise
_TILE = np.array([32, 32])
# Weights of 1/σ² would fit the shadows at the cost of bright edges, where the errors are.
_EVENNESS = np.float32(3)


def matching_equations(pair: FramePair, warp: Lazy, changes: Lazy, references: int) -> Lazy:
    """Lazy `Equations` for one of `references` that will be averaged."""
    sampled = pair.noisy.shape[0] * sum(np.prod(box.shape) for box in pair.boxes())
    step = max(int(sampled // _PIXELS), 1)
    return pair.reduce(_equations, warp, changes, references, step, stage="match_kernels")


def _equations(
    window: Window, warp: Warp, changes: SceneChanges, references: int, step: int
) -> Equations:
    resampler, box, outer = warp.resampler, window.box, window.box.grown(MARGIN)
    equations = Equations(resampler.layout)
    source = outer.moved(-window.offset[0], -window.offset[1])
    tiles = resampler.tiles(box, np.minimum(_TILE, 2 * resampler.tile))
    reach = resampler.reach(tiles)
    is_held = ((reach[:, :2] >= source[:2]) & (reach[:, 2:] <= source[2:])).all(axis=1)
    tiles = tiles.only(np.flatnonzero(is_held)[::step])
    if not len(tiles.boxes):
        return equations
    planes = warp.continued(window.reference.copy(), source)
    means, reasons = warp.predict_from(planes, source, window.noisy, outer, box, tiles)
    planes[np.isnan(planes)] = 0
    in_tiles = np.zeros(box.shape, bool)
    for corners in tiles.boxes.tolist():
        in_tiles[Box(*corners).within(box)] = True
    reasons |= ~in_tiles
    for c, mean in enumerate(means):
        (beta1, beta2), gain = warp.sensor.noise[c], warp.fit.alpha1[c]
        noisy = np.ascontiguousarray(window.noisy[c][window.core])
        changes.drift.subtract(mean, box, c)
        flag_outliers(mean, noisy, reasons[c], warp.sensor.noise[c])
        variance = np.float32(beta1) * np.maximum(mean, 0) + np.float32(beta2)
        # Within a deviation of a clip level, the noisy frame hardly follows the reference.
        room = np.minimum(mean - warp.sensor.clip[c, 0], warp.sensor.clip[c, 1] - mean)
        usable = (reasons[c] == 0) & np.isfinite(noisy + mean) & (room * np.abs(room) > variance)
        typical = np.float32(beta1 * abs(gain) * warp.levels[c] + beta2)
        root = np.where(usable, np.sqrt(typical / (variance + _EVENNESS * typical)), 0)
        error = np.where(usable, (noisy - mean) / np.float32(gain), 0)
        shared = warp.reference_noise[c] @ (warp.levels[c], 1) * (1 - 1 / references)
        equations.include(resampler, planes, source, tiles, c, (error, root, box), shared)
    return equations
