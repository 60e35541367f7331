"""A grey picture of a mosaic for alignment: free of the colour pattern, and hardly aliased."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array, compiled

STEP = 2  # sensor pixels to a pixel of the grey picture
# Flicker and row noise are alike along a row, so alignment takes this share of each row's mean
# away. The rest keeps a picture of horizontal stripes in line.
ROW_SHARE = 0.9
_BLUR = np.exp(-0.5 * (np.arange(-3, 4) / 1.3) ** 2)  # leaves little that STEP could alias


def luminance(planes: Array, cfa: ColourFilter, clip_high: Array) -> Array:
    """The square root of the smoothed mosaic, in which photon noise is even.

    It is scaled to its mean, and NaN wherever a clipped or missing pixel would contribute.
    """
    mosaic = cfa.merge(np.where(planes < clip_high[:, None, None], planes, np.float32(np.nan)))
    # Averaging over exactly one period removes the colour pattern.
    down, across = (np.convolve(np.ones(n), _BLUR).astype(np.float32) for n in cfa.period)
    grey = _filter_rows(np.ascontiguousarray(_filter_rows(mosaic, down).T), across).T
    known = grey[::2, ::2][np.isfinite(grey[::2, ::2])]
    level = float(np.abs(known).mean()) if known.size else 0.0
    # The offset keeps read noise in the shadows from being stretched.
    return np.sqrt(np.maximum(grey / np.float32(level or 1), -0.05) + np.float32(0.1), order="C")


@compiled
def _filter_rows(picture: Array, taps: Array) -> Array:
    height, width = picture.shape
    out = np.full((height // STEP, width), np.nan, np.float32)
    for i in range(len(out)):
        first = STEP * i - (len(taps) - STEP) // 2
        if first >= 0 and first + len(taps) <= height:
            row = out[i]
            for x in range(width):
                row[x] = 0
            for k in range(len(taps)):
                source, tap = picture[first + k], taps[k]
                for x in range(width):
                    row[x] += tap * source[x]
    return out
