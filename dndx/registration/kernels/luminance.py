"""A grey picture of a mosaic for alignment: free of the colour pattern, and hardly aliased."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import compiled
from dndx.kernels.geometry import Window
from dndx.kernels.spikes import remove_spikes
from dndx.kernels.types import Array

STEP = 2  # sensor pixels to a pixel of the grey picture
# Flicker and row noise are alike along a row, so alignment takes this share of each row's mean
# away. The rest keeps a picture of horizontal stripes in line.
ROW_SHARE = 0.9
_BLUR = np.exp(-0.5 * (np.arange(-3, 4) / 1.3) ** 2)  # leaves little that STEP could alias


def grey_pictures(window: Window, *, with_saturated: bool) -> list[Array]:
    """The `luminance` of the reference and the noisy frame.

    Hot pixels are taken out, since they stay where they are when the scene moves.
    """
    greys = []
    for frame, clip in (window.reference, window.reference_clip), (window.noisy, window.noisy_clip):
        planes = frame.copy()
        planes[planes == np.inf] = np.nan
        remove_spikes(planes, window.cfa)
        if not with_saturated:
            planes[planes >= clip[:, 1:, None]] = np.nan
        greys.append(luminance(planes, window.cfa))
    return greys


def luminance(planes: Array, cfa: ColourFilter) -> Array:
    """The square root of the smoothed mosaic, in which photon noise is even.

    It is scaled to its mean, and NaN wherever a missing pixel would contribute.
    """
    # Averaging over exactly one period removes the colour pattern.
    down, across = (np.convolve(np.ones(n), _BLUR).astype(np.float32) for n in cfa.period)
    grey = _smoothed(np.ascontiguousarray(planes), cfa.channel_at, down, across)
    known = grey[::2, ::2][np.isfinite(grey[::2, ::2])]
    level = float(np.abs(known).mean()) if known.size else 0.0
    # The offset keeps read noise in the shadows from being stretched.
    return np.sqrt(np.maximum(grey / np.float32(level or 1), -0.05) + np.float32(0.1))


@compiled
def _smoothed(planes: Array, channel_at: Array, down: Array, across: Array) -> Array:
    """Every `STEP`th pixel of the filtered mosaic, and NaN where the filter would leave it."""
    (py, px), (_, rows, columns) = channel_at.shape, planes.shape
    out = np.full((rows * py // STEP, columns * px // STEP), np.nan, np.float32)
    part, line = np.empty(columns, np.float32), np.empty(columns * px, np.float32)
    before = (len(across) - STEP) // 2
    left = -(-before // STEP)
    right = min((len(line) + before - len(across)) // STEP + 1, out.shape[1])
    if right <= left:
        return out
    for i in range(len(out)):
        first = STEP * i - (len(down) - STEP) // 2
        if first < 0 or first + len(down) > rows * py:
            continue
        for j in range(px):
            part.fill(0)
            for k in range(len(down)):
                source, tap = planes[channel_at[(first + k) % py, j], (first + k) // py], down[k]
                for x in range(columns):
                    part[x] += tap * source[x]
            for x in range(columns):
                line[np.uint64(x * px + j)] = part[x]
        row = out[i, left:right]
        row.fill(0)
        for k in range(len(across)):
            source, tap = line[STEP * left - before + k :], across[k]
            for x in range(len(row)):
                row[x] += tap * source[np.uint64(STEP * x)]
    return out
