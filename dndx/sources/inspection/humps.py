"""Saturation that is no single count: it differs between pixels, or had noise added after it.

It makes a hump at the top of the histogram, and so does a bright wall. But the wall's noise has
grown with the light as it does elsewhere in the frame.
"""

import numpy as np

from dndx.kernels.types import Array

_BINS = 128
_TAIL = 15  # bins from the peak of a hump, within which the histogram must end
_RUN = 12  # pixels along a row that give one estimate of the noise
_MOST_DARK_NOISE = 0.02  # that a camera adds to a long exposure after it has clipped


def saturation_foot(intensity: Array, *, may_be_soft: bool) -> float | None:
    """The intensity at which such saturation begins in rows (y, x), if they show any.

    Cameras clip before the wells fill. A bare sensor's saturation `may_be_soft`: it varies over
    the frame, and each well holds a different amount.
    """
    if (hump := _hump(intensity)) is None:
        return None
    foot, peak = hump
    runs = intensity[:, : intensity.shape[1] // _RUN * _RUN].reshape(-1, _RUN)
    levels, sigmas = runs.mean(axis=1), np.sqrt(np.square(np.diff(runs, 2)).mean(axis=1) / 6)
    inside, below = runs.min(axis=1) > foot, (levels > foot / 8) & (levels < 0.7 * foot)
    if min(inside.sum(), below.sum()) < 10:
        return None
    # The smoothest runs of each, which texture hardly reaches.
    if_lit = np.quantile(sigmas[below] * np.sqrt(peak / levels[below]), 0.15)
    found = np.quantile(sigmas[inside], 0.15)
    if may_be_soft and found > 1.4 * if_lit > 0:
        return foot
    sigma = float(np.median(sigmas[inside]))
    middle, top = np.quantile(runs[inside], [0.5, 0.95]).tolist()
    is_level = top - middle < 2.2 * sigma  # noise alone gives 1.7
    is_quiet = found < 0.85 * if_lit and sigma < _MOST_DARK_NOISE
    return middle - 5 * sigma if is_level and is_quiet else None


def _hump(intensity: Array) -> tuple[float, float] | None:
    """The foot and the peak of a hump in which the histogram ends."""
    bins = (intensity * np.float32(_BINS)).clip(0, _BINS).astype(np.uint8)
    density = np.bincount(bins.ravel(), minlength=_BINS + 1)
    # The brightest 0.15% are passed over: they may be hot pixels.
    end = int(np.searchsorted(density.cumsum(), 0.9985 * bins.size))
    if not 0.7 * _BINS < end < _BINS:
        return None
    peak = end - _TAIL + int(density[end - _TAIL : end + 1].argmax())
    base = np.quantile(density[peak // 2 : peak], 0.1)
    # A flat field is all hump, and a chart's patches have nothing between them.
    has_body = density[: peak // 2].sum() > 0.1 * bins.size and base > 0
    if not has_body or density[peak] < max(4 * base, base + 8 * base**0.5 + 20):
        return None
    width = next(n for n in range(1, _BINS) if density[min(peak + n, _BINS)] < density[peak] / 2)
    foot = peak
    while foot > max(peak - 8 * width - 2, 0) and density[foot] > 1.5 * base + 3 * base**0.5:
        foot -= 1
    approach = density[max(foot - 12, 0) : foot + 1]
    ends_a_ramp = peak > 0.7 * _BINS and 0 < approach.min() <= approach.max() < density[peak] / 2
    return (foot / _BINS, peak / _BINS) if ends_a_ramp else None
