"""Where a plane really clips. A file's white level is a format's maximum, not a measurement."""

import numpy as np

from dndx.kernels.types import Array

_SAMPLE = 400_000
_EXTREME_ROWS = 24
_BINS = 128
_TAIL = 15  # bins from the peak of a hump, within which the histogram must end


def sample_rows(planes: Array) -> Array:
    """Evenly spread whole rows of (..., y, x): reading them leaves most of the memory alone."""
    step = max(planes.shape[-2] * planes.shape[-1] // _SAMPLE, 1) | 1
    return planes[..., ::step, :]


def clip_levels(
    plane: Array, black: float, white: float, *, may_be_soft: bool = False
) -> tuple[float, float]:
    """Counts at or beyond which pixels are censored: at pile-ups, or else at 0 and at white.

    Cameras clip before the wells fill. A bare sensor's saturation `may_be_soft`: it varies over
    the frame and looks like a bright sky, which is then censored too.
    """
    rows = sample_rows(plane)
    brightest = plane[np.argsort(plane.max(axis=1))[-_EXTREME_ROWS:]]  # for a small highlight
    values, counts = _histogram(rows if len(rows) == len(plane) else np.vstack([rows, brightest]))
    span = white - black
    low, high = (0.0 if values[0] >= 0 else values[0] - span), white
    if _is_posterised(rows, values):
        return low, high
    floor = _pile_up(values[::-1], counts[::-1])
    if floor is not None and floor <= black + 0.02 * span:
        low = floor
    # Hot pixels reach white even where light cannot.
    is_hot = (values >= white) & (counts[values >= white].sum() < 0.003 * counts.sum())
    top = _pile_up(values[~is_hot], counts[~is_hot])
    if top is not None and (top >= black + 0.4 * span or _fills_its_bits(top)):
        high = min(top, white)
    foot = _hump_foot((rows - np.float32(black)) / np.float32(span), may_be_soft)
    return low, high if foot is None else min(high, black + foot * span)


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


def _hump_foot(intensity: Array, may_be_soft: bool) -> float | None:
    """Where saturation begins that differs from pixel to pixel, or had noise added after it."""
    bins = (intensity * np.float32(_BINS)).clip(0, _BINS).astype(np.uint8)
    density = np.bincount(bins.ravel(), minlength=_BINS + 1)
    # The brightest 0.15% are passed over: they may be hot pixels.
    end = int(np.searchsorted(density.cumsum(), 0.9985 * bins.size))
    if not 0.6 * _BINS < end < _BINS:
        return None
    peak = end - _TAIL + int(density[end - _TAIL : end + 1].argmax())
    beneath = density[peak // 2 : peak]
    base = np.quantile(beneath, 0.1)
    # A flat field is all hump, and a chart's patches have nothing between them.
    has_body = density[: peak // 2].sum() > 0.1 * bins.size and base > 0
    if not has_body or density[peak] < max(4 * base, base + 8 * base**0.5 + 20):
        return None
    width = next(n for n in range(1, _BINS) if density[min(peak + n, _BINS)] < density[peak] / 2)
    foot = peak
    while foot > max(peak - 8 * width - 2, 0) and density[foot] > 1.5 * base + 3 * base**0.5:
        foot -= 1
    noise, noise_below = _noise_around(intensity, bins, foot)
    # A bright wall makes a hump too, but its noise has grown with the signal as elsewhere.
    is_quiet = noise < 0.5 * noise_below
    approach = density[max(foot - 12, 0) : foot + 1]
    is_end_of_ramp = (
        peak > 0.75 * _BINS and 0 < approach.min() <= approach.max() < density[peak] / 2
    )
    is_level = np.subtract(*np.quantile(intensity[bins > foot], [0.9, 0.4])) < 4 * noise
    return foot / _BINS if is_quiet or (is_end_of_ramp and (is_level or may_be_soft)) else None


def _noise_around(intensity: Array, bins: Array, foot: int) -> tuple[float, float]:
    """The noise in the hump, and in the stop below it."""
    steps = np.abs(np.diff(intensity, axis=1))
    level = (bins[:, 1:].astype(np.int16) + bins[:, :-1]) // 2
    return _noise(steps[level > foot]), _noise(steps[(level <= foot) & (level > foot // 2)])


def _noise(steps: Array) -> float:
    """The mean of the smaller steps between neighbours, which edges and texture hardly reach."""
    return float(np.sort(steps)[: steps.size * 2 // 3].mean()) if steps.size >= 50 else np.nan
