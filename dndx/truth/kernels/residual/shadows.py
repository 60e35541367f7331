"""Soft shadows, as of a passing cloud: a strong but smooth change of gain, alike in all colours.

The guided filter of `illumination` follows changes of a few percent. A stronger one would be
masked before that filter saw it, so it is fitted first, on every cell whose texture did not change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dndx.kernels.geometry import Box, grid_weights
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import WZM, WZR, W
from dndx.truth.kernels.residual.change_mask import texture_changes

_SCALES = (12, 24, 48, 96)  # sensor pixels: the Gaussians that cross-validation chooses among
_TWICINGS = 5  # each smooths what the last one left, which keeps slopes and bends
_DEEP = 0.06  # the range of the gain, beyond its noise, from which the change counts as a shadow
_DARK = 0.2  # of the mean level: in darker cells an offset would pass for a gain
_BEST_CELL = 0.003  # no cell's gain is trusted beyond this, so that bright ones do not decide
_OUTLIER = 0.05  # of the gain: a cell this far from the field has half its weight
_BETTER_THAN_OFFSET = 0.05  # the share of what the gain explains that an offset must not
_LEAST_GAIN = 0.05


@dataclass(frozen=True)
class Shadows:
    field: Array  # the gain of each cell
    spacing: int  # in plane pixels
    mean: float  # of the gain, where the frames show it
    leak: float  # the share of the noisy frame's variance that it took up

    def gain(self, box: Box) -> Array:
        down, across = grid_weights(box, self.spacing, self.field.shape)
        return np.asarray((across @ (down @ self.field).T).T)


def fit_shadows(
    sums: Array, grey: Array, known: Array | float, size: int, period: tuple[int, int]
) -> Shadows | None:
    """From the `channels` and `grey` of `CellSums`; None if the light changed little.

    `known` is the gain of each cell that is already accounted for.
    """
    information, weight = np.maximum(sums[WZM].sum(axis=0), 1e-9), sums[W].sum(axis=0)
    gain = ((1 - sums[WZR].sum(axis=0) / information) / known).clip(_LEAST_GAIN, 1 / _LEAST_GAIN)
    squared_level = information / np.maximum(weight, 1e-9)
    weight = information * (squared_level / (squared_level + _DARK**2 * squared_level.mean())) ** 2
    weight /= 1 + weight * _BEST_CELL**2
    pitch = size * np.array(period)
    if not _is_deep(gain, weight, pitch):
        return None
    weight *= ~texture_changes(grey, period)
    if not _is_deep(gain, weight, pitch):
        return None
    black = np.indices(gain.shape).sum(axis=0) % 2 == 0

    def cost(predicted: Array) -> float:
        return float(np.sum(weight * ~black * np.log1p(((gain - predicted) / _OUTLIER) ** 2)))

    costs = {s: cost(_robust_smooth(gain, weight * black, s / pitch)) for s in _SCALES}
    best = min(costs, key=costs.__getitem__)
    # Flare and dark shading add to the level. Taken for a gain, they would change the contrast.
    level = np.sqrt(squared_level / np.average(squared_level, weights=weight + 1e-30)) + 1e-3
    offsets = _robust_smooth((gain - 1) * level, weight * black / level**2, best / pitch)
    explained = cost(np.average(gain, weights=weight + 1e-30)) - costs[best]
    if cost(1 + offsets / level) - costs[best] < _BETTER_THAN_OFFSET * explained:
        return None
    field = _robust_smooth(gain, weight, best / pitch).clip(_LEAST_GAIN)
    mean = float(np.average(field, weights=weight + 1e-30))
    return Shadows(field.astype(np.float32), size, mean, _TWICINGS / (4 * np.pi * best**2))


def _is_deep(gain: Array, weight: Array, pitch: Array) -> bool:
    window = np.maximum(np.rint(_SCALES[2] / pitch).astype(int), 1)
    total, local = (ndimage.uniform_filter(p, window)[::2, ::2] for p in (weight, weight * gain))
    is_known = total > 0.1 * total.mean()
    if not is_known.any():
        return False
    low, high = np.quantile(local[is_known] / total[is_known], [0.1, 0.9])
    noise = (np.median(total[is_known]) * window.prod()) ** -0.5
    return bool(high - low > _DEEP + 4 * noise)


def _robust_smooth(values: Array, weight: Array, sigma: Array) -> Array:
    field = np.full(values.shape, np.sum(weight * values) / (weight.sum() + 1e-30))
    robust = weight
    for _ in range(_TWICINGS):
        total = ndimage.gaussian_filter(robust, sigma, mode="constant")
        step = ndimage.gaussian_filter(robust * (values - field), sigma, mode="constant")
        field += step / (total + 0.01 * total.mean() + 1e-30)
        robust = weight / (1 + ((values - field) / _OUTLIER) ** 2)
    return field
