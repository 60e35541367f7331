"""Estimates that a few wild points do not move."""

import numpy as np

from dndx.kernels.types import Array

_GROUPS = 12
_VOTERS = 1000
_TUKEY = 4.7


def robust_deviation(misses: Array) -> float:
    """The standard deviation of Gaussian `misses` about 0, from their median size."""
    return 1.48 * float(np.median(np.abs(misses)))


def level_groups(level: Array) -> list[Array]:
    """Indices of points of like level. Groups follow both the count and the range of levels, so
    that neither a large plain background nor a few bright points take them all."""
    order = np.argsort(level, kind="stable")
    root = np.sqrt(level[order] - level[order[0]])
    position = np.linspace(0, 0.6, len(level)) + 0.4 * root / (root[-1] or 1)
    ends = np.searchsorted(position, np.arange(1, _GROUPS) / _GROUPS)
    return [group for group in np.split(order, ends) if len(group) >= 8] or [order]


def robust_line(x: Array, y: Array, spread: Array, *, through_zero: bool) -> tuple[float, float]:
    """Slope and offset, where `spread` is the deviation expected of each sound point.

    Lines through the medians of two groups are put to a vote, and the winner is polished.
    """
    knots = np.array([[0, 0]] + [[np.median(x[g]), np.median(y[g])] for g in level_groups(x)])
    first, second = np.triu_indices(len(knots), 1)
    run, rise = (knots[second] - knots[first]).T
    usable = (run != 0) & ((first == 0) | (not through_zero))
    if not usable.any():
        return 0.0, float(np.median(y))
    slopes = rise[usable] / run[usable]
    offsets = knots[first[usable], 1] - slopes * knots[first[usable], 0]
    voters = slice(None, None, len(x) // _VOTERS + 1)
    misses = (y[voters] - slopes[:, None] * x[voters] - offsets[:, None]) / spread[voters]
    best = np.log1p(misses**2).sum(axis=1).argmin()
    slope, offset = slopes[best], offsets[best]
    for _ in range(4):
        miss = (y - slope * x - offset) / spread
        reach = _TUKEY * max(robust_deviation(miss), 0.5)
        weight = (np.maximum(1 - (miss / reach) ** 2, 0) / spread) ** 2
        weight /= weight.sum()
        x0, y0 = (0, 0) if through_zero else (weight @ x, weight @ y)
        if (leverage := weight @ (x - x0) ** 2) > 0:
            slope = float(weight @ ((x - x0) * (y - y0)) / leverage)
            offset = float(y0 - slope * x0)
    return float(slope), float(offset)
