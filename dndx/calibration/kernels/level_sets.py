"""Measurements with their errors: single numbers, and variances on sets of like intensity."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array

SETS = 40  # for each group of channels; enough for a third of a stop each in the shadows


class Estimate(NamedTuple):
    value: float
    error: float

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.value) and self.error > 0)

    def exceeds(self, errors: float) -> bool:
        """Whether it lies above 0 by this many standard errors."""
        return self.is_known and self.value > errors * self.error


UNKNOWN = Estimate(np.nan, np.nan)


def weighted_mean(estimates: Iterable[Estimate], *, independent: bool = True) -> Estimate:
    """By inverse variance. Errors that are not `independent` do not average out."""
    known = np.array([estimate for estimate in estimates if estimate.is_known])
    if not len(known):
        return UNKNOWN
    values, errors = known.T
    weight = errors**-2
    total = weight.sum() if independent else weight.max()
    return Estimate(float(weight @ values / weight.sum()), float(total**-0.5))


@dataclass(frozen=True)
class Curve:
    """One entry per level set. Errors are relative to the variance."""

    group: Array  # of channels, as `channel_groups` numbers them
    level: Array  # mean intensity, as clipped
    variance: Array  # as clipped
    statistical_error: Array  # from the finite sample
    systematic_error: Array  # from texture that may be left; it does not average out
    low: Array  # the clip levels
    high: Array

    @classmethod
    def join(cls, curves: "list[Curve]") -> "Curve":
        fields = zip(*(vars(curve).values() for curve in curves), strict=True)
        return cls(*map(np.concatenate, fields))

    def where(self, keep: Array) -> "Curve":
        return Curve(*(field[keep] for field in vars(self).values()))

    def above(self, black: Array) -> "Curve":
        """With intensities counted from the true `black`, which is given for each group."""
        shift = black[self.group]
        return replace(self, level=self.level - shift, low=self.low - shift, high=self.high - shift)

    @property
    def total_error(self) -> Array:
        return np.asarray(np.hypot(self.statistical_error, self.systematic_error))

    def __len__(self) -> int:
        return len(self.level)


def channel_groups(colours: tuple[str, ...]) -> Array:
    """Which channels are measured together: none up to four, else those of one colour."""
    if len(colours) <= 4:
        return np.arange(len(colours))
    return np.unique(colours, return_inverse=True)[1]


class LevelSets:
    """Sorts values (channel, place) into sets by their group and by the intensity in `guide`.

    Sets are spaced by ratio in the shadows, where read noise is found, and evenly near white.
    """

    def __init__(self, guide: Array, groups: Array, deviation: float) -> None:
        top = max(float(guide.max(initial=0)), 10 * deviation, 1e-30)
        # Sets narrower than the noise would sort by the noise.
        toe = max(top / 2048, 1.5 * deviation)
        light = np.maximum(guide, 0)
        position = 2 * np.log2(1 + light / toe) + 16 * light / top
        self.index = groups[:, None] * SETS + np.minimum(position.astype(np.intp), SETS - 1)
        self.size = (int(groups.max()) + 1) * SETS
        self._groups = groups

    def sum(self, values: Array) -> Array:
        return np.bincount(self.index.ravel(), values.ravel(), self.size)

    def mean(self, values: Array, weight: Array) -> Array:
        mean: Array = self.sum(values * weight) / np.maximum(self.sum(weight), 1e-30)
        return mean

    def quantile(self, values: Array, used: Array, share: float) -> Array:
        """Infinite for an empty set."""
        index, values = self.index[used], values[used]
        order = np.argsort(values)
        order = order[np.argsort(index[order].astype(np.int16), kind="stable")]
        count = np.bincount(index, minlength=self.size)
        rank = np.cumsum(count) - count + (share * count).astype(int)
        return np.where(count > 0, np.append(values[order], np.inf)[rank], np.inf)

    def curve(
        self,
        level: Array,
        variance: Array,
        error: Array,
        systematic: Array,
        *,
        clip: Array,
        black_clipped: Array | float = 1.0,
    ) -> Curve:
        """From one value per set; those without noise or with an error of 50% are dropped.

        A set with no share of `black_clipped` pixels has no clipping to undo, however near to the
        level it is. The noise of a few photons reaches far above its mean, and not below.
        """
        group = np.arange(self.size) // SETS
        members = [clip[self._groups == g] for g in range(group[-1] + 1)]
        low, high = np.array([np.median(clips, axis=0) for clips in members])[group].T
        low = np.where(black_clipped > 0, low, -np.inf)
        whole = Curve(group, level, variance, error, systematic, low, high)
        return whole.where((error < 0.5) & (variance > (1e-6 * level) ** 2))
