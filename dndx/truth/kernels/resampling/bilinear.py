"""The paper's resampling: one bilinear shift within each plane."""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.flags import CLIPPED, OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array


def source_box(box: Box, shift: Array) -> Box:
    """What `interpolate` needs in order to fill `box`. The shift is (y, x) in plane pixels."""
    moved = box.moved(*np.floor(-shift).astype(int).tolist())
    return Box(moved.top, moved.left, moved.bottom + 1, moved.right + 1)


def interpolate(source: Array, shift: Array, gain: float = 1.0, offset: float = 0.0) -> Array:
    """A plane that covers `source_box`, shifted, scaled and offset."""
    down, across = -shift - np.floor(-shift)
    weights = gain * np.outer([1 - down, down], [1 - across, across]).ravel()
    return _blend(source, weights.astype(np.float32), np.float32(offset))


@compiled
def _blend(source: Array, weights: Array, offset: np.float32) -> Array:
    out = np.empty((source.shape[0] - 1, source.shape[1] - 1), np.float32)
    a, b, c, d = weights
    # A neighbour of weight 0 is not read, since it may be NaN.
    down, across = int(c != 0 or d != 0), int(b != 0 or d != 0)
    for y in range(len(out)):
        p, q, row = source[y], source[y, across:], out[y]
        r, s = source[y + down], source[y + down, across:]
        for x in range(len(row)):
            row[x] = a * p[x] + b * q[x] + c * r[x] + d * s[x] + offset
    return out


@compiled
def flag_sources(source: Array, shifted: Array, clip: Array, flags: Array) -> None:
    """Flag the pixels of `shifted` that draw on a clipped pixel, on black ones only, or on none."""
    top, bottom = np.float32(clip[1]), np.float32(clip[0])
    for y in range(len(shifted)):
        p, q, r, s = source[y], source[y, 1:], source[y + 1], source[y + 1, 1:]
        for x in range(shifted.shape[1]):
            saturated = (p[x] >= top) | (q[x] >= top) | (r[x] >= top) | (s[x] >= top)
            black = (p[x] <= bottom) & (q[x] <= bottom) & (r[x] <= bottom) & (s[x] <= bottom)
            flag = np.uint8(saturated | black) * np.uint8(CLIPPED)
            flags[y, x] = np.uint8(OUTSIDE) if np.isnan(shifted[y, x]) else flag
