"""Soft shadows, as of a passing cloud: a strong but smooth change of gain, alike in all colours.

The guided filter of `illumination` follows changes of a few percent. A stronger one would be
masked before that filter saw it, so it is fitted first, on every cell whose texture did not change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dndx.kernels.geometry import Box, chessboard, grid_weights
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import WZM, WZR, W
from dndx.truth.kernels.residual.change_mask import texture_changes
from dndx.truth.kernels.residual.smear import fit_smear

_TWICINGS = 5  # each smooths what the last one left, which keeps slopes and bends
_LEAST_GAIN = 0.05


@dataclass(frozen=True)
class ShadowSettings:
    """Lengths are in sensor pixels."""

    # Tuned on tests/truth/test_light.py, so that dark shading is no shadow:
    better_than_offset: float = 0.05  # the share of what the gain explains that an offset must not
    # Set by hand, on no recorded data:
    least_depth: float = 0.06  # the range of the gain from which a change counts as a shadow,
    significant: float = 4  # beyond this many standard errors,
    window: float = 48  # in means over windows of this side
    scales: tuple[float, ...] = (12, 24, 48, 96)  # the Gaussians that cross-validation tries
    dark: float = 0.2  # of the mean level: in darker cells an offset would pass for a gain
    least_error: float = 0.003  # of a cell's gain, so that bright ones do not decide
    outlier: float = 0.05  # of the gain: a cell this far from the field has half its weight


DEFAULT = ShadowSettings()


@dataclass(frozen=True)
class Shadows:
    field: Array  # the gain of each cell
    spacing: int  # in plane pixels
    mean: float  # of the gain, where the frames show it
    absorbed_noise: float  # the share of the noisy frame's variance that it took up

    def gain(self, box: Box) -> Array:
        down, across = grid_weights(box, self.spacing, self.field.shape)
        return np.asarray((across @ (down @ self.field).T).T)


def fit_shadows(
    sums: Array,
    grey: Array,
    known: Array | float,
    size: int,
    period: tuple[int, int],
    *,
    settings: ShadowSettings = DEFAULT,
) -> Shadows | None:
    """From the `channels` and `grey` of `CellSums`; None if the light changed little.

    `known` is the gain of each cell that is already accounted for.
    """
    if smear := fit_smear(sums, size):
        sums = smear.removed_from(sums)
    information, weight = np.maximum(sums[WZM].sum(axis=0), 1e-9), sums[W].sum(axis=0)
    gain = ((1 - sums[WZR].sum(axis=0) / information) / known).clip(_LEAST_GAIN, 1 / _LEAST_GAIN)
    squared_level = information / np.maximum(weight, 1e-9)
    dark = settings.dark**2 * squared_level.mean()
    weight = information * (squared_level / (squared_level + dark)) ** 2
    weight /= 1 + weight * settings.least_error**2
    pitch = size * np.array(period)
    if not _is_deep(gain, weight, pitch, settings):
        return None
    weight *= ~texture_changes(grey, period)
    if not _is_deep(gain, weight, pitch, settings):
        return None
    black, outlier = chessboard(gain.shape), settings.outlier

    def cost(predicted: Array) -> float:
        return float(np.sum(weight * ~black * np.log1p(((gain - predicted) / outlier) ** 2)))

    costs = {
        s: cost(_robust_smooth(gain, weight * black, s / pitch, outlier)) for s in settings.scales
    }
    best = min(costs, key=costs.__getitem__)
    # Flare and dark shading add to the level. Taken for a gain, they would change the contrast.
    level = np.sqrt(squared_level / np.average(squared_level, weights=weight + 1e-30)) + 1e-3
    offsets = _robust_smooth((gain - 1) * level, weight * black / level**2, best / pitch, outlier)
    explained = cost(np.average(gain, weights=weight + 1e-30)) - costs[best]
    if cost(1 + offsets / level) - costs[best] < settings.better_than_offset * explained:
        return None
    field = _robust_smooth(gain, weight, best / pitch, outlier).clip(_LEAST_GAIN)
    mean = float(np.average(field, weights=weight + 1e-30))
    return Shadows(field.astype(np.float32), size, mean, _TWICINGS / (4 * np.pi * best**2))


def _is_deep(gain: Array, weight: Array, pitch: Array, settings: ShadowSettings) -> bool:
    window = np.maximum(np.rint(settings.window / pitch).astype(int), 1)
    total, local = (ndimage.uniform_filter(p, window)[::2, ::2] for p in (weight, weight * gain))
    is_known = total > 0.1 * total.mean()
    if not is_known.any():
        return False
    low, high = np.quantile(local[is_known] / total[is_known], [0.1, 0.9])
    noise = (np.median(total[is_known]) * window.prod()) ** -0.5
    return bool(high - low > settings.least_depth + settings.significant * noise)


def _robust_smooth(values: Array, weight: Array, sigma: Array, outlier: float) -> Array:
    field = np.full(values.shape, np.sum(weight * values) / (weight.sum() + 1e-30))
    robust = weight
    for _ in range(_TWICINGS):
        total = ndimage.gaussian_filter(robust, sigma, mode="constant")
        step = ndimage.gaussian_filter(robust * (values - field), sigma, mode="constant")
        field += step / (total + 0.01 * total.mean() + 1e-30)
        robust = weight / (1 + ((values - field) / outlier) ** 2)
    return field
