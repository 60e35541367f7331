"""Smear: saturated pixels shift the level of their whole rows or columns.

A longer exposure saturates more, so the frames then differ by an offset for each line. It changes
as abruptly as the window that causes it ends, and would pass for something that moved.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import SATURATED, WM, WR, WZ, WZR, W

_ROUNDS = 3
_FEWEST_CELLS = 6  # of a line; one with fewer takes the offset of its neighbours


@dataclass(frozen=True)
class SmearSettings:
    """When the offsets of rows, or those of columns, count as smear."""

    # Tuned on tests/truth/test_saturated_rooms.py:
    least_saturated: float = 0.02  # the share of the frame
    least_depth: float = 0.01  # the offsets' standard deviation, as a share of the mean level,
    significant: float = 3  # and in standard errors
    continuous: float = 0.5  # their correlation from line to line, which row noise lacks
    correlation: float = 0.4  # with the lines' saturated shares,
    left: float = 0.6  # or else the share of the cells' mean miss that they leave at most


DEFAULT = SmearSettings()


class Smear(NamedTuple):
    """Offsets (channel, line) of the residual, for lines of cells."""

    rows: Array
    columns: Array
    size: int  # of a cell, in plane pixels

    def __neg__(self) -> Self:
        return self._replace(rows=-self.rows, columns=-self.columns)

    def removed_from(self, sums: Array) -> Array:
        """The `channels` of `CellSums`, as they would be without it."""
        offsets, sums = self.rows[:, :, None] + self.columns[:, None, :], sums.copy()
        sums[WR] -= offsets * sums[W]
        sums[WZR] -= offsets * sums[WZ]
        return sums

    def edges(self, least: float) -> Array:
        """The cells beside a step of this height. Within a cell, nothing tells where it lies."""
        rows, columns = (
            ndimage.maximum_filter(np.abs(np.gradient(each.mean(axis=0))) > least, 3)
            for each in (self.rows, self.columns)
        )
        return np.asarray(rows[:, None] | columns)

    def subtract(self, mean: Array, box: Box, channel: int) -> None:
        """From a plane that covers `box`, in place."""
        for axis, offsets in enumerate((self.rows[channel], self.columns[channel])):
            if offsets.any():
                places = (np.arange(box[axis], box[axis + 2]) + 0.5) / self.size - 0.5
                profile = np.interp(places, np.arange(len(offsets)), offsets).astype(np.float32)
                mean -= np.expand_dims(profile, 1 - axis)


def fit_smear(sums: Array, size: int, *, settings: SmearSettings = DEFAULT) -> Smear | None:
    """From the `channels` of `CellSums`; None if there is none."""
    saturated = sums[SATURATED].max(axis=0)
    if saturated.mean() < settings.least_saturated:
        return None
    grey = sums.sum(axis=1, keepdims=True)
    weight, level = grey[W, 0], abs(grey[WM].sum() / (grey[W].sum() + 1e-30))
    axes = []
    for axis in (0, 1):
        known = np.count_nonzero(weight, axis=1 - axis) >= _FEWEST_CELLS
        if known.sum() < _FEWEST_CELLS:
            continue
        *offsets, left = _offsets(grey, [axis])
        profile, share = offsets[axis][0, known], saturated.mean(axis=1 - axis)[known]
        error = np.median(weight.sum(axis=1 - axis)[known]) ** -0.5
        is_deep = profile.std() > max(settings.least_depth * level, settings.significant * error)
        is_continuous = _correlation(profile[1:], profile[:-1]) > settings.continuous
        follows = abs(_correlation(profile, share)) > settings.correlation
        if is_deep and is_continuous and (follows or left < settings.left):
            axes.append(axis)
    if not axes:
        return None
    rows, columns, _ = _offsets(sums, axes)
    return Smear(rows, columns, size)


def _correlation(a: Array, b: Array) -> float:
    return float(np.mean((a - a.mean()) * (b - b.mean())) / (a.std() * b.std() + 1e-30))


def _offsets(sums: Array, axes: list[int]) -> tuple[Array, Array, float]:
    """Those of rows (axis 0) and of columns, by medians, in turn with what is left of the gain.

    The third result is the share of the cells' mean miss that remains.
    """
    weight = np.where(sums[W] > 0, sums[W], np.float32(np.nan))
    level, gap = sums[WM] / weight, sums[WR] / weight
    before = np.nanmean(np.abs(gap - np.nanmedian(gap)))
    offsets = [np.zeros((len(gap), lines), np.float32) for lines in gap.shape[1:]]
    for _ in range(_ROUNDS):
        for axis in axes:
            across = 2 - axis
            # Only differences within a line tell its offset from a gain.
            contrast = level - _medians(level, across)
            miss = gap - _medians(gap, across)
            spread = np.nansum(np.abs(miss), (1, 2), keepdims=True) / miss[0].size + 1e-12
            vote = contrast / (1 + (miss / spread) ** 2)
            along = np.nansum(vote * miss, (1, 2), keepdims=True)
            gap -= along / (np.nansum(vote * contrast, (1, 2), keepdims=True) + 1e-12) * level
            step = _medians(gap, across)
            gap -= step
            offsets[axis] += step.squeeze(across)
    rows, columns = (each - np.median(each, axis=1, keepdims=True) for each in offsets)
    return rows, columns, float(np.nanmean(np.abs(gap)) / (before + 1e-30))


def _medians(values: Array, axis: int) -> Array:
    """Of (channel, y, x) along an axis, which is kept. NaN is left out."""
    ranked = np.sort(np.moveaxis(values, axis, 2))  # NaN comes last
    counts = np.count_nonzero(~np.isnan(ranked), axis=2)
    medians = np.take_along_axis(ranked, counts[..., None] // 2, axis=2)[..., 0]
    for own, known in zip(medians, counts >= _FEWEST_CELLS, strict=True):
        lines = np.arange(len(own))
        own[:] = np.interp(lines, lines[known], own[known]) if known.any() else 0
    return np.expand_dims(medians, axis)
