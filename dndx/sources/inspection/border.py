"""Covered rows and columns that a file counts as part of its picture."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array

_WIDEST = 256  # sensor pixels; the widest known border is a quarter of this
_BLACK = 0.0015  # the intensity below which a line may be covered
_STRETCHES = 8  # parts of a line, which must agree


def covered_border(planes: Array, cfa: ColourFilter, black: Array, white: float) -> list[int]:
    """How many sensor pixels are covered at the top, bottom, left and right."""
    border = []
    for lines, period in zip((planes, planes.swapaxes(1, 2)), cfa.period, strict=True):
        depth = min(_WIDEST // period, lines.shape[1] // 3) + 2
        step = max(lines.shape[2] // 256, 1)
        for edge in (lines[:, :depth, ::step], lines[:, : -depth - 1 : -1, ::step]):
            intensity = (edge.mean(axis=0) - black.mean()) / (white - black.mean())
            border.append(_dark_run(intensity) * period)
    return border


def _dark_run(lines: Array) -> int:
    """The length of a run at black that ends in a step; vignetting and shadows fade instead."""
    profile = lines.mean(axis=1)
    so_far = np.maximum.accumulate(profile.clip(0))[:-2]
    steps = np.flatnonzero((so_far < _BLACK) & (profile[2:] > 6 * so_far + 0.002))
    if not steps.size or not _is_even(lines[: steps[-1] + 1]):
        return 0
    last = int(steps[-1]) + 1
    return last + int(profile[last] < 0.8 * profile[last + 1])  # a line that is half covered


def _is_even(run: Array) -> bool:
    """The darkest patches of a chart are as dark, but differ from each other."""
    stretches = np.array_split(run, min(_STRETCHES, run.shape[1]), axis=1)
    error = run.std() / stretches[-1].size ** 0.5
    return bool(np.ptp([stretch.mean() for stretch in stretches]) <= 7 * error + 2e-4)
