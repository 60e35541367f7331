"""Where a plane really clips. A file's white level is a format's maximum, not a measurement.

Hard clipping piles pixels up at one count. Soft saturation makes a broader peak at the top of the
histogram, and so does a bright wall; but the wall's noise has grown with the light as it does
elsewhere in the frame.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array

_SAMPLE = 400_000  # pixels of a plane
_BRIGHTEST_ROWS = 24  # are added to the sample, so that a small highlight is in it
_BINS = 128
_RUN = 12  # pixels along a row that give one estimate of the noise


@dataclass(frozen=True)
class SaturationSettings:
    """When the top of one frame's histogram is saturation. Levels are intensities.

    All were set by hand. They tell saturation from the bright skies and charts of
    tests/sources/inspection/test_saturation.py; whether they were tuned on more is not recorded.
    """

    lowest_level: float = 0.4  # a peak below this is not taken for saturation
    hot_share: float = 0.003  # of the pixels may be hot, and reach white even where light cannot
    # A pile-up at one count:
    pile_up: float = 2.5  # it is this many times as common as the four values before it,
    pile_up_significant: float = 6  # and more so by this many standard deviations,
    beyond_pile_up: float = 0.02  # and at most this share as many pixels lie beyond it
    fewest_values: int = 16  # in a frame with fewer, the last is common without any clipping
    highest_floor: float = 0.02  # up to which one at the bottom counts
    stray_share: float = 1e-3  # of those, if no more lie at the next count below
    # A broad peak, in which the histogram ends:
    tail: int = 15  # bins from the peak, within which it must end
    peak: float = 4  # it is this many times the base below it,
    peak_significant: float = 8  # and above it by this many standard deviations
    foot: float = 1.5  # times the base, down to which the peak reaches
    least_body: float = 0.1  # the share of pixels below half its level
    # The noise in that peak, against what light would give:
    fewest_runs: int = 10
    smoothest: float = 0.15  # the share of runs that texture hardly reaches
    rough: float = 1.4  # times the noise of light, as each well holds a different amount
    quiet: float = 0.85
    quiet_beside_knee: float = 0.3  # of the noise in the peak's darkest quarter
    level: float = 2.2  # σ from its median to its 95th percentile; noise alone gives 1.7
    most_gain_spread: float = 0.015  # between the pixels of a sound sensor, as a bright sky shows
    most_dark_noise: float = 0.02  # that a camera adds to a long exposure after it has clipped
    margin: float = 5  # σ below a level peak, from which pixels count as clipped


SATURATION = SaturationSettings()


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
    if floor is not None and floor <= black + SATURATION.highest_floor * span:
        if not _has_noise_below(values, counts, floor):
            low = floor
        elif values[0] > low:
            low = values[0] - span  # the noise ends before the counts do, so nothing clips
    at_white = values >= white
    is_hot = at_white & (counts[at_white].sum() < SATURATION.hot_share * counts.sum())
    top = _pile_up(values[~is_hot], counts[~is_hot])
    if top is not None and (top >= black + SATURATION.lowest_level * span or _fills_its_bits(top)):
        high = min(top, white)
    intensity = (rows - np.float32(black)) / np.float32(span)
    if (onset := _soft_saturation(intensity, may_be_soft)) is not None:
        onset = black + onset * span
        # Unless the peak is that pile-up.
        if np.count_nonzero(rows > onset) > 2 * np.count_nonzero(rows >= high):
            return Clip(low, onset, is_smeared=True)
    return Clip(low, high)


def ends_in_pile_up(counts: Array, highest: int) -> bool:
    """Whether a frame (y, x) clips at its `highest` count, if only in a few hot pixels."""
    rows = sample_rows(counts)
    values, _ = _histogram(rows)
    if len(values) < SATURATION.fewest_values or _is_posterised(rows, values):
        return False
    top = counts[counts >= highest - highest // 32]
    values, times = _histogram(top)
    # Chance hardly ends a frame at the last count of its bits, so less evidence will do there.
    if _fills_its_bits(highest) and times[-1] > max(times[-5:-1].sum(), 1):
        return True
    return _pile_up(np.r_[0, values], np.r_[0, times]) == highest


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
    if min(inside.sum(), below.sum()) < SATURATION.fewest_runs:
        return None
    noise, sigma = np.quantile(sigmas[inside], [SATURATION.smoothest, 0.5]).tolist()
    at_peak = sigmas[below] * np.sqrt(peak / levels[below])
    least, of_light = np.quantile(at_peak, [0.03, SATURATION.smoothest])
    middle, top = np.quantile(runs[inside], [0.5, 0.95]).tolist()
    is_level = top - middle < SATURATION.level * sigma
    # Rougher than light, as each well holds a different amount.
    if is_likely and noise > SATURATION.rough * of_light > 0:
        return foot
    is_uneven = sigma > SATURATION.most_gain_spread * peak
    if is_level and is_uneven and noise > SATURATION.rough**2 * least > 0:
        return foot
    # Quieter than light. The rest of the frame may be all texture, so that alone is not enough.
    if not (noise < SATURATION.quiet * of_light and sigma < SATURATION.most_dark_noise):
        return None
    on_knee = inside & (levels <= np.quantile(levels[inside], 0.25))
    if noise < SATURATION.quiet_beside_knee * np.quantile(sigmas[on_knee], SATURATION.smoothest):
        return foot
    return middle - SATURATION.margin * sigma if is_level else None


def _last_peak(intensity: Array) -> tuple[float, float] | None:
    """The foot and the top of a peak in which the histogram ends."""
    bins = (intensity * np.float32(_BINS)).clip(0, _BINS).astype(np.uint8)
    density = np.bincount(bins.ravel(), minlength=_BINS + 1)
    end = int(np.searchsorted(density.cumsum(), (1 - SATURATION.hot_share / 2) * bins.size))
    if not SATURATION.lowest_level * _BINS < end < _BINS:
        return None
    peak = end - SATURATION.tail + int(density[end - SATURATION.tail : end + 1].argmax())
    base = np.quantile(density[peak // 2 : peak], 0.1)
    # A flat field is all peak, and a chart's patches have nothing between them.
    has_body = density[: peak // 2].sum() > SATURATION.least_body * bins.size and base > 0
    beyond_chance = base + SATURATION.peak_significant * base**0.5 + 20
    if not has_body or density[peak] < max(SATURATION.peak * base, beyond_chance):
        return None
    width = next(n for n in range(1, _BINS) if density[min(peak + n, _BINS)] < density[peak] / 2)
    foot, raised = peak, SATURATION.foot * base + 3 * base**0.5
    while foot > max(peak - 8 * width - 2, 0) and density[foot] > raised:
        foot -= 1
    approach = density[max(foot - 12, 0) : foot + 1]
    ends_a_ramp = 0 < approach.min() <= approach.max() < density[peak] / 2
    return (
        (foot / _BINS, peak / _BINS)
        if ends_a_ramp and peak > SATURATION.lowest_level * _BINS
        else None
    )


def _histogram(sample: Array) -> tuple[Array, Array]:
    if sample.dtype.kind != "u" or sample.dtype.itemsize > 2:
        values, counts = np.unique(sample, return_counts=True)
        return values.astype(float), counts
    counts = np.bincount(sample.ravel())
    return np.flatnonzero(counts).astype(float), counts[counts > 0]


def _has_noise_below(values: Array, counts: Array, floor: float) -> bool:
    """Pixels that saw no photon pile up at black as clipped ones do, but read noise takes some of
    them to the next count below. Dead pixels lie further off."""
    index = int(np.searchsorted(values, floor))
    if not index:
        return False
    step = np.diff(values[index : index + 5]).min()
    is_next = floor - values[index - 1] <= 1.5 * step
    return bool(is_next and counts[index - 1] > SATURATION.stray_share * counts[index])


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
    for index in np.flatnonzero(beyond <= SATURATION.beyond_pile_up * counts):
        before = counts[max(index - 4, 0) : index].max(initial=0)
        beyond_chance = before + SATURATION.pile_up_significant * before**0.5 + 4
        if index and counts[index] >= max(SATURATION.pile_up * before, beyond_chance):
            return float(values[index])
    return None
