"""Where a plane really clips. A file's white level is a format's maximum, not a measurement."""

from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array
from dndx.sources.inspection.humps import saturation_foot

_SAMPLE = 400_000
_EXTREME_ROWS = 24


def sample_rows(planes: Array) -> Array:
    """Evenly spread whole rows of (..., y, x): reading them leaves most of the memory alone."""
    step = max(planes.shape[-2] * planes.shape[-1] // _SAMPLE, 1) | 1
    return planes[..., ::step, :]


class Clip(NamedTuple):
    """Counts at or beyond which pixels are censored."""

    low: float
    high: float
    is_smeared: bool = False


def clip_levels(plane: Array, black: float, white: float, *, may_be_soft: bool = False) -> Clip:
    """At pile-ups or at the foot of a hump of saturation, or else at 0 and at white."""
    rows = sample_rows(plane)
    brightest = plane[np.argsort(plane.max(axis=1))[-_EXTREME_ROWS:]]  # for a small highlight
    values, counts = _histogram(rows if len(rows) == len(plane) else np.vstack([rows, brightest]))
    span = white - black
    low, high = (0.0 if values[0] >= 0 else values[0] - span), white
    if _is_posterised(rows, values):
        return Clip(low, high)
    floor = _pile_up(values[::-1], counts[::-1])
    if floor is not None and floor <= black + 0.02 * span:
        low = floor
    # Hot pixels reach white even where light cannot.
    is_hot = (values >= white) & (counts[values >= white].sum() < 0.003 * counts.sum())
    top = _pile_up(values[~is_hot], counts[~is_hot])
    if top is not None and (top >= black + 0.4 * span or _fills_its_bits(top)):
        high = min(top, white)
    intensity = (rows - np.float32(black)) / np.float32(span)
    if (foot := saturation_foot(intensity, may_be_soft=may_be_soft)) is not None:
        foot = black + foot * span
        # Unless the hump is that pile-up.
        if np.count_nonzero(rows > foot) > 2 * np.count_nonzero(rows >= high):
            return Clip(low, foot, is_smeared=True)
    return Clip(low, high)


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
