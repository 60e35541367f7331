"""Pixels that stand out from all around them, in one frame."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import noise_variance

_DEVIATIONS = 4  # beyond the most extreme neighbour; noise gets there once in a million pixels
_SPILL = 0.1  # a point of light gives the adjacent sites more than this share, even in focus
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_ADJACENT = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
HALO = 2  # plane pixels


def outlying_pixels(planes: Array, beta: Array, cfa: ColourFilter) -> Array:
    """Rows of channel, y and x, of the pixels that lie `HALO` or more inside `planes`."""
    found = np.concatenate([_peaks(planes, c, beta[c]) for c in range(len(planes))])
    value, ring = _with_ring(planes, found)
    middle, low, high = np.median(ring, axis=0), ring.min(axis=0), ring.max(axis=0)
    deviation = np.sqrt(noise_variance(middle, *beta[found[:, 0]].T))
    beyond = np.maximum(value - high, low - value)
    outlying = beyond > np.maximum(_DEVIATIONS * deviation, high - low)
    found, excess, deviation = (v[outlying] for v in (found, value - middle, deviation))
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
    channel_at = np.empty(cfa.period, int)
    channel_at[*np.transpose(cfa.sites)] = np.arange(len(cfa.sites))
    place, site = np.divmod(positions, cfa.period)
    return np.column_stack([channel_at[*site.T], place])


def _peaks(planes: Array, channel: int, beta: Array) -> Array:
    """A quick first choice, by the left and right neighbours alone."""
    rows = planes[channel, HALO:-HALO, HALO - 1 : 1 - HALO]
    steps = np.diff(rows, axis=1)
    darker = np.minimum(rows[:, :-2], rows[:, 2:])
    limit = noise_variance(darker, *(-(_DEVIATIONS**2) * beta).astype(np.float32))
    y, x = np.divmod(np.flatnonzero(steps[:, 1:] * steps[:, :-1] < limit), darker.shape[1])
    return np.column_stack([np.full(len(y), channel), y + HALO, x + HALO])


def _with_ring(planes: Array, pixels: Array) -> tuple[Array, Array]:
    channel, y, x = pixels.T
    return planes[channel, y, x], planes[channel, y + _RING[:, :1], x + _RING[:, 1:]]
