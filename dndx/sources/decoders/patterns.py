"""Patterns that repeat over a mosaic: its colour filter and its black level."""

import math

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.entry import Decoded


def continued(pattern: Array, corner: tuple[int, int]) -> Array:
    """A repeating pattern as it goes on from `corner`."""
    return np.roll(pattern, (-corner[0], -corner[1]), axis=(0, 1))


def shortest_period(letters: Array) -> ColourFilter:
    """The colour filter of which `letters` are whole periods."""
    for axis in (0, 1):
        shifts = range(1, letters.shape[axis] + 1)
        period = next(n for n in shifts if (np.roll(letters, n, axis) == letters).all())
        letters = letters.take(range(period), axis)
    if letters.size == 1:
        return ColourFilter.parse("mono")
    return ColourFilter(tuple("".join(row) for row in letters))


def set_black(decoded: Decoded, black: Array) -> None:
    """One level a channel, and the rest of the pattern if that is not all of it."""
    for axis, period in enumerate(decoded.cfa.period):
        size = min(math.lcm(black.shape[axis], period), decoded.planes.shape[1 + axis] * period)
        black = black.take(range(size), axis, mode="wrap")
    by_channel = decoded.cfa.split(black)
    levels = by_channel.mean(axis=(1, 2), dtype=float)
    decoded.tags["black_level"] = tuple(levels.tolist())
    is_uneven = np.ptp(by_channel, axis=(1, 2)).any()
    rest = (by_channel - levels[:, None, None]).astype(np.float32) if is_uneven else None
    decoded.black_pattern = rest
