"""Which cells are flat enough to measure noise in."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.dct_cells import COARSE, FINE, Cells, band_size
from dndx.kernels.level_sets import LevelSets
from dndx.kernels.robust_line import robust_line
from dndx.kernels.types import Array

_FEWEST_CELLS = 4
_MOST_SATURATED = 0.25
_QUANTILE, _NORMAL_QUANTILE = 0.3, -0.524


@dataclass(frozen=True)
class Flatness:
    """The frames' cells in level sets. Arrays are (frame, channel, cell)."""

    sets: LevelSets
    gain: float  # the last frame is about gain·first + offset
    offset: float  # NaN where the scene has too little contrast to tell
    rough: Array  # variance of the noise, to within some tens of per cent
    texture: Array  # energy of the coarse band beyond the noise, in units of `rough`
    weight: Array  # near 1 on the flattest cells, and 0 on those that are of no use
    textured: Array  # true on still cells of moderate texture, which show how texture behaves


def judge_flatness(cells: Cells, groups: Array) -> Flatness | None:
    """None if no cell shows noise: the frames are saturated, constant or too small."""
    fine = cells.energy[:, FINE]
    # A reference may be free of noise, as a simulation's latent image is.
    is_noisy = fine > (1e-6 * cells.mean) ** 2
    usable = (cells.saturated <= _MOST_SATURATED).all(axis=0) & is_noisy[-1]
    if usable.sum() < _FEWEST_CELLS:
        return None
    sets = LevelSets(cells.mean[0], groups, float(np.quantile(fine[0][usable], 0.05)) ** 0.5)
    usable &= (sets.sum(usable) >= _FEWEST_CELLS)[sets.index]
    if not usable.any():
        return None
    rough = np.stack([_rough_variance(sets, energy, usable, cells.side) for energy in fine])
    rough = np.maximum(rough, np.float32(1e-6) * rough[-1])
    gain, offset, still = _relate(cells, rough, usable)
    texture = np.stack([_excess(e, usable, cells.side) for e in cells.energy[:, COARSE] / rough])
    if len(texture) == 2:
        # The cleaner frame sees texture that the noise of the other hides.
        ratio = gain**2 * rough[0] / rough[1]
        texture = np.maximum(texture, np.stack([texture[1], texture[0] * ratio]))
    tolerated = np.array([max(np.quantile(t[usable], 0.15), 0.5) for t in texture], np.float32)
    relative = texture / tolerated[:, None, None]
    # A hot pixel or a speck; noise alone gets this far once in a million cells.
    plausible = fine < rough * (1 + 8 * (2 / band_size(cells.side, FINE)) ** 0.5)
    weight = (usable & is_noisy & plausible) / (1 + np.minimum(relative, 1e6) ** 2)
    textured = usable & still & (relative > 2) & (relative < 40)
    return Flatness(sets, gain, offset, rough, texture, weight, textured)


def _rough_variance(sets: LevelSets, energy: Array, usable: Array, side: int) -> Array:
    # Wilson and Hilferty's quantile of χ² over its degrees of freedom.
    spread = 2 / (9 * band_size(side, FINE))
    expected = (1 - spread + _NORMAL_QUANTILE * spread**0.5) ** 3
    variance = sets.quantile(energy, usable, _QUANTILE) / expected
    return np.asarray(np.where(np.isfinite(variance), variance, 1)[sets.index], np.float32)


def _excess(ratio: Array, usable: Array, side: int) -> Array:
    """How far the coarse band exceeds what noise explains, in this channel or in all together."""
    deviation = (2 / band_size(side, COARSE)) ** 0.5
    count = np.maximum(usable.sum(axis=0), 1).astype(np.float32)
    together = (ratio * usable).sum(axis=0) / count - 1.5 * deviation / np.sqrt(count)
    excess: Array = np.maximum(np.maximum(ratio - 3 * deviation, together) - 1, 0)
    return excess


def _relate(cells: Cells, rough: Array, usable: Array) -> tuple[float, float, Array]:
    """Gain and offset between the frames, and the cells whose means agree with them."""
    if len(cells.mean) == 1:
        return 1.0, np.nan, usable
    spread = np.hypot(np.sqrt(rough[1]) / cells.side, 0.02 * cells.mean[1])
    step = int(usable.sum()) // 3000 + 1
    x, y, scale = (v[usable][::step].astype(float) for v in (*cells.mean, spread))
    darkest, brightest = np.quantile(x, [0.02, 0.98])
    if brightest < np.sqrt(np.median(rough[0][usable])):
        return 1.0, np.nan, usable
    is_flat = bool(darkest > brightest / 3)
    gain, offset = robust_line(x, y, scale, through_zero=is_flat)
    still = np.abs(cells.mean[1] - gain * cells.mean[0] - offset) < 5 * spread
    return max(gain, 1e-6), np.nan if is_flat else offset, still
