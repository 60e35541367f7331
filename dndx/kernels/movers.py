"""Cells in which the scene changed between the frames."""

import numpy as np
from scipy import ndimage

from dndx.kernels.cells import COUNT, DETAIL, MISFIT, WM, WR, W
from dndx.kernels.drift import POOL, Support, fit_lines, pooled
from dndx.kernels.types import Array

# Lighting and movers are told apart in rounds. Each follows the light more closely and forgives a
# smaller share of the level, so gradual changes are absorbed and abrupt ones stay out.
_ROUNDS = ((400, 0.06), (160, 0.03), (80, 0.015), (60, 0.008))
_EDGE_SLACK = 0.04  # of the local contrast, on a cell's mean
_NEIGHBOURS = np.ones((3, 3), bool)
# Scores are in standard deviations. A region needs one sure cell, and spreads over likely ones.
_SURE, _LIKELY = 8.0, 3.5
_LARGEST_HOLE = 0.05  # of the frame


def find_movers(sums: Array, size: int, period: tuple[int, int]) -> Array:
    """True for each cell that changed, from cell sums (sum, channel, y, x)."""
    weight = np.maximum(sums[W], np.float32(1e-9))
    level, residual, contrast = sums[WM] / weight, sums[WR] / weight, sums[DETAIL] / weight
    texture = _texture_score(sums, (sums[DETAIL] / np.maximum(sums[COUNT], 1)).mean(axis=0))
    variance = 1 / weight + np.float32(_EDGE_SLACK**2) * contrast
    # The first fit has no mask yet, so it leaves out the cells far from the median.
    usual = [
        np.median(r[n > 0]) if n.any() else 0 for r, n in zip(residual, sums[COUNT], strict=True)
    ]
    z = (residual - np.float32(usual)[:, None, None]) / np.sqrt(variance + (0.15 * level) ** 2)
    moved = _regions(np.maximum(texture, _level_score(z)))
    for radius, slack in _ROUNDS:
        nodes = pooled(sums, ~moved)
        lines = fit_lines(nodes, Support(radius, radius), POOL * size * np.array(period))
        slope, offset = lines.repeat(POOL, 2).repeat(POOL, 3)[..., : len(moved), : moved.shape[1]]
        forgiven = np.float32(slack) * (np.abs(level) + np.float32(0.03))
        z = (residual - slope * level - offset) / np.sqrt(variance + forgiven**2)
        moved = _regions(np.maximum(texture, _level_score(z)))
    return moved


def _texture_score(sums: Array, busy: Array) -> Array:
    """How much more the residual scatters within each cell than in still cells like it."""
    freedom = np.maximum(sums[COUNT] - 1, 0).sum(axis=0)
    misfit = sums[MISFIT].sum(axis=0) / np.maximum(freedom, 1)
    # The noise model and the slack at edges may be somewhat off, but not by much.
    bands = np.clip(np.log2(busy + 1e-3), 0, 12).astype(int)
    usual = np.ones(13)
    for band in np.unique(bands[freedom > 8]):
        usual[band] = np.clip(np.median(misfit[(bands == band) & (freedom > 8)]), 1, 2)
    return np.asarray((misfit / usual[bands] - 1) / np.sqrt(2 / np.maximum(freedom, 1) + 0.15**2))


def _level_score(z: Array) -> Array:
    """From each channel's standardised mean residual, in a cell alone and with its neighbours."""
    channels = len(z)
    wide = ndimage.uniform_filter(z.clip(-4, 4), (1, 3, 3), mode="constant") * 2
    # Wilson and Hilferty's cube root makes chi squared near normal.
    chi = np.cbrt(np.maximum((z * z).mean(axis=0), (wide * wide).mean(axis=0)))
    score = (chi - 1 + 2 / (9 * channels)) * np.sqrt(9 * channels / 2)
    return np.asarray(np.maximum(score, np.abs(z.sum(axis=0)) / np.sqrt(channels)))


def _regions(score: Array) -> Array:
    labels, count = ndimage.label(score > _LIKELY, _NEIGHBOURS)
    sure = np.bincount(labels[score > _SURE], minlength=count + 1) > 0
    large = np.bincount(labels.ravel(), minlength=count + 1) >= 12
    moved = ((sure | large) & (np.arange(count + 1) > 0))[labels]
    # An object's rim covers part of a cell only, and its inside may happen to match.
    moved = ndimage.maximum_filter(moved, 3)
    holes, count = ndimage.label(~moved)
    sizes = np.bincount(holes.ravel(), minlength=count + 1)
    is_small = sizes < min(_LARGEST_HOLE * moved.size, 400)
    return np.asarray(moved | is_small[holes])
