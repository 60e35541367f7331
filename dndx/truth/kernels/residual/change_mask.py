"""Cells in which the scene changed between the frames."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import (
    COUNT,
    DETAIL,
    SATURATED,
    TOLERANCE,
    WM,
    WR,
    CellMask,
    W,
)
from dndx.truth.kernels.residual.illumination import POOL, WindowRadius, fit_lines, pooled
from dndx.truth.kernels.residual.smear import fit_smear

_NEIGHBOURS = np.ones((3, 3), bool)


@dataclass(frozen=True)
class ChangeSettings:
    """Scores are in standard deviations. A region needs a sure cell and spreads to likely ones."""

    # Tuned on the hand-held D5000 pair, to mask its branches and keep its roofs:
    first_tolerance: float = 0.15  # the share of the level that is forgiven before any fit
    # Radii and tolerances. Each round follows the light more closely and forgives less, so gradual
    # changes are absorbed and abrupt ones stay out.
    rounds: tuple[tuple[float, float], ...] = ((400, 0.05), (140, 0.02), (60, 0.007))
    edge_tolerance: float = 0.02  # of the local contrast, on a cell's mean
    moire: float = 0.04  # of the level: what fine patterns do to one colour of a still cell
    alignment_error: float = 0.04  # sensor pixels: the usual error of the motion
    blur_tolerance: float = 14  # times the tolerance at edges, for frames that differ in blur
    bold: float = 40.0  # the score of an object whose rim shows in the cells that it partly covers
    suspect: float = 1.5  # the score of such a cell
    # Tuned on tests/truth/test_saturated_rooms.py:
    bloom: float = 32  # sensor pixels around saturated ones
    smear_step: float = 0.01  # of the level: a step between lines of cells, which they blur
    # Set by hand, on no recorded data:
    sure: float = 8.0
    likely: float = 3.5
    large_region: int = 12  # likely cells, which together need no sure one
    variance_error: float = 0.2  # relative, of the noise model in one cell
    hole_share: float = 0.05  # of the frame: a hole in the mask is filled if it is smaller,
    hole_cells: int = 400  # and has fewer cells than this


DEFAULT = ChangeSettings()


def change_mask(
    sums: Array,
    grey: Array,
    size: int,
    period: tuple[int, int],
    *,
    settings: ChangeSettings = DEFAULT,
) -> CellMask:
    """The cells that changed, from the `channels` and `grey` of `CellSums`."""
    if smear := fit_smear(sums, size):
        sums = smear.removed_from(sums)
    weight = np.maximum(sums[W], np.float32(1e-9))
    level, residual, seen = sums[WM] / weight, sums[WR] / weight, sums[W] > 0
    # Stray light reaches the shadows too, and changes with the light of the whole scene.
    light = np.abs(level) + np.float32(0.5) * np.abs(level).mean() + np.float32(1e-6)
    variance, count = 1 / weight / light**2, np.maximum(seen.sum(axis=0), 1).astype(np.float32)
    contrast = np.float32(settings.edge_tolerance**2) * grey[DETAIL] / np.maximum(grey[COUNT], 1)
    grey_variance = (variance * seen).sum(axis=0) / count**2 + contrast
    texture = _texture_score(grey, period, settings)

    def changed(gap: Array, tolerance: float) -> Array:
        gap = gap / light * seen
        brightness = gap.sum(axis=0) / count / np.sqrt(grey_variance + tolerance**2)
        colour = gap / np.sqrt(variance + contrast + max(tolerance, settings.moire) ** 2)
        return _regions(np.maximum(texture, _level_score(brightness, colour)), settings)

    # The first fit has no mask yet, so it leaves out the cells far from the median.
    usual = [np.median(r[s]) if s.any() else 0 for r, s in zip(residual, seen, strict=True)]
    moved = changed(residual - np.array(usual, np.float32)[:, None, None], settings.first_tolerance)
    for radius, tolerance in settings.rounds:
        nodes = pooled(sums, ~moved)
        lines = fit_lines(nodes, WindowRadius(radius, radius), POOL * size * np.array(period))
        slope, offset = lines.repeat(POOL, 2).repeat(POOL, 3)[..., : len(moved), : moved.shape[1]]
        gap = residual - slope * level - offset
        moved = changed(gap, tolerance)
    saturated = sums[SATURATED].any(axis=0)
    if not (moved.any() and saturated.any()):
        return CellMask(moved, size)
    # Bloom only adds to the reference. What moves beside a window also takes away.
    is_darker = (gap / light * seen).sum(axis=0) / count < -settings.likely * np.sqrt(
        grey_variance + settings.moire**2
    )
    reach = 2 * np.ceil(settings.bloom / size / np.array(period)).astype(int) + 1
    spilled = ndimage.maximum_filter(saturated, reach) & ~ndimage.maximum_filter(is_darker, 5)
    if smear:
        spilled |= smear.edges(settings.smear_step * np.abs(level).mean())
    return CellMask(moved, size, moved & spilled)


def texture_changes(grey: Array, period: tuple[int, int]) -> Array:
    """True for each cell that changed in a way that no smooth change of light explains."""
    return _regions(_texture_score(grey, period, DEFAULT), DEFAULT)


def _texture_score(grey: Array, period: tuple[int, int], settings: ChangeSettings) -> Array:
    """How far each cell's detail is displaced, or differs by more than noise and edges allow."""
    weight, y, x, r, yy, yx, yr, xx, xr, rr = grey[:COUNT]
    share = 1 / np.maximum(weight, np.float32(1e-9))
    yy, yx, xx = yy - y * y * share, yx - y * x * share, xx - x * x * share
    yr, xr, rr = yr - y * r * share, xr - x * r * share, rr - r * r * share
    freedom = np.maximum(grey[COUNT] - 1, 1)
    misfit = rr / (freedom + settings.blur_tolerance * grey[TOLERANCE])
    # The noise model may be somewhat off, but not by much.
    usual = np.clip(np.median(misfit[freedom > 4]), 1, 2) if (freedom > 4).any() else 1
    scatter = (misfit / usual - 1) / np.sqrt(2 / freedom + settings.variance_error**2)
    # Lucas-Kanade's right side, against what noise and a slightly wrong alignment put there.
    tolerance = np.float32(settings.alignment_error / np.sqrt(np.prod(period))) ** 2
    a, c = yy + tolerance * (yy * yy + yx * yx) + 1, xx + tolerance * (xx * xx + yx * yx) + 1
    b = yx * (1 + tolerance * (yy + xx))
    along, rest = yr * yr / a, (xr - b / a * yr) ** 2 / np.maximum(c - b * b / a, 1 + 1e-4 * c)
    return np.asarray(np.maximum(scatter, np.sqrt(np.abs(along + rest) / usual) - 0.5))


def _level_score(brightness: Array, colour: Array) -> Array:
    """From standardised mean residuals, of a cell alone and with its neighbours."""
    wide = ndimage.uniform_filter(brightness.clip(-4, 4), 3, mode="constant") * 2
    # Wilson and Hilferty's cube root makes chi squared near normal.
    spread = 2 / (9 * len(colour))
    chi = (np.cbrt((colour * colour).mean(axis=0)) - 1 + spread) / np.float32(np.sqrt(spread))
    return np.asarray(np.maximum(chi, np.maximum(np.abs(brightness), np.abs(wide))))


def _regions(score: Array, settings: ChangeSettings) -> Array:
    labels, count = ndimage.label(score > settings.likely, _NEIGHBOURS)
    sure = np.bincount(labels[score > settings.sure], minlength=count + 1) > 0
    large = np.bincount(labels.ravel(), minlength=count + 1) >= settings.large_region
    moved = ((sure | large) & (np.arange(count + 1) > 0))[labels]
    if not moved.any():
        return np.asarray(moved)
    # An object's rim covers part of a cell only, which shows if the object is bold; and parts of
    # it may happen to match what was there.
    is_bold = ndimage.maximum_filter(score > settings.bold, 5)
    grown = ndimage.maximum_filter(moved, 3)
    moved = grown & ((score > settings.suspect) | ~is_bold | ndimage.minimum_filter(grown, 3))
    holes, count = ndimage.label(~moved)
    sizes = np.bincount(holes.ravel(), minlength=count + 1)
    is_small = sizes < min(settings.hole_share * moved.size, settings.hole_cells)
    return np.asarray(moved | is_small[holes])
