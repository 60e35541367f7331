"""Colour filters and black levels as they repeat from the corner of the visible area."""

import math
from typing import Any

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders.dng_tags import DngLayout
from dndx.sources.entry import Decoded


def continued(pattern: Array, corner: tuple[int, int]) -> Array:
    """A repeating pattern as it goes on from `corner`."""
    return np.roll(pattern, (-corner[0], -corner[1]), axis=(0, 1))


def colour_filter(
    raw: Any, indices: Array, dng: DngLayout | None, inset: tuple[int, int]
) -> ColourFilter:
    if dng and dng.pattern is not None:
        return shortest_period(continued(dng.pattern, inset))
    if raw.num_colors == 1:
        return ColourFilter.parse("mono")
    return shortest_period(np.array(list(raw.color_desc.decode()))[indices])


def shortest_period(letters: Array) -> ColourFilter:
    for axis in (0, 1):
        repeats = (n for n in range(1, 257) if (np.roll(letters, n, axis) == letters).all())
        letters = letters.take(range(next(repeats)), axis)
    if letters.size == 1:
        return ColourFilter.parse("mono")
    return ColourFilter(tuple("".join(row) for row in letters))


def dng_black(
    dng: DngLayout, table: Array, inset: tuple[int, int], shape: tuple[int, int]
) -> Array:
    """Black levels that repeat from the visible corner; with DNG's deltas, the whole frame's."""
    black = continued(table, inset)
    for axis, deltas in enumerate((dng.black_by_row, dng.black_by_column)):
        if deltas is not None and deltas.any():
            positions = np.arange(shape[axis])
            along = deltas.take(positions + inset[axis], mode="clip").astype(np.float32)
            black = black.astype(np.float32).take(positions, axis, mode="wrap")
            black += np.expand_dims(along, 1 - axis)
    return black


def set_black(decoded: Decoded, black: Array) -> None:
    """One level a channel, and the rest of the pattern if that is not all of it."""
    for axis, period in enumerate(decoded.cfa.period):
        size = min(math.lcm(black.shape[axis], period), decoded.planes.shape[1 + axis] * period)
        black = black.take(range(size), axis, mode="wrap")
    by_channel = decoded.cfa.split(black)
    levels = by_channel.mean(axis=(1, 2), dtype=float)
    decoded.tags["black_level"] = tuple(levels.tolist())
    if np.ptp(by_channel, axis=(1, 2)).any():
        decoded.black_pattern = (by_channel - levels[:, None, None]).astype(np.float32)
