"""Where a plane really clips. A file's white level is a format's maximum, not a measurement.

Hard clipping piles pixels up at one count. Soft saturation makes a broader peak at the top of the
histogram, and so does a bright wall; but the wall's noise has grown with the light as it does
elsewhere in the frame.
"""

from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array

_SAMPLE = 400_000  # pixels of a plane
_BRIGHTEST_ROWS = 24  # are added to the sample, so that a small highlight is in it
_LOWEST_LEVEL = 0.4  # of white; a peak below this is not taken for saturation
_HOT_SHARE = 0.003  # of the pixels may be hot, and reach white even where light cannot

_BINS = 128
_TAIL = 15  # bins from a peak, within which the histogram must end
_RUN = 12  # pixels along a row that give one estimate of the noise
_FEWEST_RUNS = 10
_SMOOTHEST = 0.15  # the share of runs that texture hardly reaches
_ROUGH, _QUIET = 1.4, 0.85  # times the noise that light would have
_MOST_GAIN_SPREAD = 0.015  # between the pixels of a sound sensor, which shows in a bright sky
_MOST_DARK_NOISE = 0.02  # that a camera adds to a long exposure after it has clipped


class Clip(NamedTuple):
    """Counts at or beyond which pixels are censored."""

    low: float
    high: float
    is_smeared: bool = False  # it saturates over a range of counts, which starts at `high`


def clip_levels(plane: Array, black: float, white: float, *, may_be_soft: bool = False) -> Clip:
    """At pile-ups or where soft saturation begins, or else at 0 and at white.

    A bare sensor's saturation `may_be_soft`, so less evidence will do. Cameras mostly clip before
    the wells fill.
    """
    rows = sample_rows(plane)
    brightest = plane[np.argsort(plane.max(axis=1))[-_BRIGHTEST_ROWS:]]
    values, counts = _histogram(rows if len(rows) == len(plane) else np.vstack([rows, brightest]))
    span = white - black
    low, high = (0.0 if values[0] >= 0 else values[0] - span), white
    if _is_posterised(rows, values):
        return Clip(low, high)
    floor = _pile_up(values[::-1], counts[::-1])
    if floor is not None and floor <= black + 0.02 * span:
        low = floor
    is_hot = (values >= white) & (counts[values >= white].sum() < _HOT_SHARE * counts.sum())
    top = _pile_up(values[~is_hot], counts[~is_hot])
    if top is not None and (top >= black + _LOWEST_LEVEL * span or _fills_its_bits(top)):
        high = min(top, white)
    intensity = (rows - np.float32(black)) / np.float32(span)
    if (onset := _soft_saturation(intensity, may_be_soft)) is not None:
        onset = black + onset * span
        # Unless the peak is that pile-up.
        if np.count_nonzero(rows > onset) > 2 * np.count_nonzero(rows >= high):
            return Clip(low, onset, is_smeared=True)
    return Clip(low, high)


def sample_rows(planes: Array) -> Array:
    """Evenly spread whole rows of (..., y, x): reading them leaves most of the memory alone."""
    step = max(planes.shape[-2] * planes.shape[-1] // _SAMPLE, 1) | 1
    return planes[..., ::step, :]


def _soft_saturation(intensity: Array, is_likely: bool) -> float | None:
    """The intensity at which it begins in rows (y, x), if they show any."""
    if (found := _last_peak(intensity)) is None:
        return None
    foot, peak = found
    runs = intensity[:, : intensity.shape[1] // _RUN * _RUN].reshape(-1, _RUN)
    levels, sigmas = runs.mean(axis=1), np.sqrt(np.square(np.diff(runs, 2)).mean(axis=1) / 6)
    inside, below = runs.min(axis=1) > foot, (levels > foot / 8) & (levels < 0.7 * foot)
    if min(inside.sum(), below.sum()) < _FEWEST_RUNS:
        return None
    noise, sigma = np.quantile(sigmas[inside], [_SMOOTHEST, 0.5]).tolist()
    least, of_light = np.quantile(sigmas[below] * np.sqrt(peak / levels[below]), [0.03, _SMOOTHEST])
    middle, top = np.quantile(runs[inside], [0.5, 0.95]).tolist()
    is_level = top - middle < 2.2 * sigma  # noise alone gives 1.7
    # Rougher than light, as each well holds a different amount.
    if is_likely and noise > _ROUGH * of_light > 0:
        return foot
    if is_level and sigma > _MOST_GAIN_SPREAD * peak and noise > _ROUGH**2 * least > 0:
        return foot
    # Quieter than light. The rest of the frame may be all texture, so that alone is not enough.
    if not (noise < _QUIET * of_light and sigma < _MOST_DARK_NOISE):
        return None
    on_knee = inside & (levels <= np.quantile(levels[inside], 0.25))
    if noise < 0.3 * np.quantile(sigmas[on_knee], _SMOOTHEST):
        return foot
    return middle - 5 * sigma if is_level else None


def _last_peak(intensity: Array) -> tuple[float, float] | None:
    """The foot and the top of a peak in which the histogram ends."""
    bins = (intensity * np.float32(_BINS)).clip(0, _BINS).astype(np.uint8)
    density = np.bincount(bins.ravel(), minlength=_BINS + 1)
    end = int(np.searchsorted(density.cumsum(), (1 - _HOT_SHARE / 2) * bins.size))
    if not _LOWEST_LEVEL * _BINS < end < _BINS:
        return None
    peak = end - _TAIL + int(density[end - _TAIL : end + 1].argmax())
    base = np.quantile(density[peak // 2 : peak], 0.1)
    # A flat field is all peak, and a chart's patches have nothing between them.
    has_body = density[: peak // 2].sum() > 0.1 * bins.size and base > 0
    if not has_body or density[peak] < max(4 * base, base + 8 * base**0.5 + 20):
        return None
    width = next(n for n in range(1, _BINS) if density[min(peak + n, _BINS)] < density[peak] / 2)
    foot = peak
    while foot > max(peak - 8 * width - 2, 0) and density[foot] > 1.5 * base + 3 * base**0.5:
        foot -= 1
    approach = density[max(foot - 12, 0) : foot + 1]
    ends_a_ramp = 0 < approach.min() <= approach.max() < density[peak] / 2
    return (foot / _BINS, peak / _BINS) if ends_a_ramp and peak > _LOWEST_LEVEL * _BINS else None


def _histogram(sample: Array) -> tuple[Array, Array]:
    if sample.dtype.kind != "u" or sample.dtype.itemsize > 2:
        values, counts = np.unique(sample, return_counts=True)
        return values.astype(float), counts
    counts = np.bincount(sample.ravel())
    return np.flatnonzero(counts).astype(float), counts[counts > 0]


def _fills_its_bits(count: float) -> bool:
    return count >= 255 and (int(count) + 1).bit_count() == 1


def _is_posterised(rows: Array, values: Array) -> bool:
    """Runs of equal pixels at spaced levels: every level is a spike, and none means clipping."""
    inner = rows[::4]
    is_inner = (inner[:, 1:] > values[0]) & (inner[:, 1:] < values[-1])
    repeats = np.count_nonzero((inner[:, 1:] == inner[:, :-1]) & is_inner)
    is_spaced = len(values) < 3 or np.median(np.diff(values)) != 1
    return bool(is_spaced and 2 * repeats >= np.count_nonzero(is_inner))


def _pile_up(values: Array, counts: Array) -> float | None:
    """The value at the far end that is much more common than those before it, if any."""
    beyond = counts[::-1].cumsum()[::-1] - counts
    for index in np.flatnonzero(beyond <= 0.02 * counts):
        before = counts[max(index - 4, 0) : index].max(initial=0)
        if index and counts[index] >= max(2.5 * before, before + 6 * before**0.5 + 4):
            return float(values[index])
    return None
