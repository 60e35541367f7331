"""Pixels that stand out from all around them, in one frame."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import compiled
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_DEVIATIONS = 4  # beyond the most extreme neighbour; noise gets there once in a million pixels
_SPILL = 0.1  # a point of light gives the adjacent sites more than this share, even in focus
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_ADJACENT = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
HALO = 2  # plane pixels


def outlying_pixels(planes: Array, beta: Array, cfa: ColourFilter) -> Array:
    """Rows of channel, y and x, of the pixels that lie `HALO` or more inside `planes`."""
    is_outlying = np.zeros(planes.shape, bool)
    for plane, (beta1, beta2), out in zip(
        planes, beta.astype(np.float32), is_outlying, strict=True
    ):
        _mark_outlying(plane, beta1, beta2, out)
    found = np.column_stack(np.unravel_index(np.flatnonzero(is_outlying), planes.shape))
    value, ring = _with_ring(planes, found)
    middle = np.median(ring, axis=0)
    excess, deviation = value - middle, np.sqrt(noise_variance(middle, *beta[found[:, 0]].T))
    # A glint or a star can be in the same place in two scenes, but shines on other colours too.
    spill = np.zeros(len(found))
    for step in _ADJACENT:
        value, ring = _with_ring(planes, plane_positions(sensor_positions(found, cfa) + step, cfa))
        spill += (value - np.median(ring, axis=0)) * np.sign(excess) / len(_ADJACENT)
    return np.asarray(found[~(spill > _SPILL * np.abs(excess) + deviation)])


def sensor_positions(pixels: Array, cfa: ColourFilter) -> Array:
    """Rows of channel, y and x in the planes, as rows of y and x on the sensor."""
    return np.asarray(pixels[:, 1:] * cfa.period + np.array(cfa.sites)[pixels[:, 0]])


def plane_positions(positions: Array, cfa: ColourFilter) -> Array:
    """The way back from `sensor_positions`."""
    place, site = np.divmod(positions, cfa.period)
    return np.column_stack([cfa.channel_at[*site.T], place])


@compiled
def _mark_outlying(plane: Array, beta1: float, beta2: float, out: Array) -> None:
    """Pixels beyond all eight neighbours, by more than noise and than those differ."""
    for y in range(HALO, plane.shape[0] - HALO):
        above, row, below, marks = plane[y - 1], plane[y], plane[y + 1], out[y]
        for i in range(plane.shape[1] - 2 * HALO):
            left, x, right = np.uint64(i + HALO - 1), np.uint64(i + HALO), np.uint64(i + HALO + 1)
            a, b, c, d = above[left], above[x], above[right], row[left]
            e, f, g, h = row[right], below[left], below[x], below[right]
            low, high = min(a, b, c, d, e, f, g, h), max(a, b, c, d, e, f, g, h)
            level = (a + b + c + d + e + f + g + h) / np.float32(8)  # NaN at a border
            beyond = max(row[x] - high, low - row[x])
            limit = np.float32(_DEVIATIONS**2) * noise_variance(level, beta1, beta2)
            marks[x] = (beyond > high - low) & (beyond * beyond > limit)


def _with_ring(planes: Array, pixels: Array) -> tuple[Array, Array]:
    channel, y, x = pixels.T
    return planes[channel, y, x], planes[channel, y + _RING[:, :1], x + _RING[:, 1:]]
