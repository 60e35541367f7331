"""What the Tobit likelihood needs of a pair: a few sums per reference level, which add up."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.edges import RING_MARGIN, surroundings
from dndx.kernels.types import Array
from dndx.truth.kernels.tobit.initial_fit import InitialFit

# Levels are even in the square root of the intensity, as noise is, and reach below black.
_STEPS = 256
_BLACK = 192
_LEVELS = _BLACK + 384
_COUNT, _SUM, _SQUARES, _LOW, _HIGH, _DETAIL, _DETAIL_SQUARES, _SHARED_DETAIL = range(8)
_PIXEL_LIMIT, _RING_LIMIT, _EDGE_LIMIT = range(3)


@dataclass(frozen=True)
class LevelTable:
    """Per reference `level`: the count, mean and summed squared deviation of the uncensored noisy
    values, and how many were censored at `clip[0]` and at `clip[1]`."""

    level: Array
    count: Array
    mean: Array
    scatter: Array
    low: Array
    high: Array
    clip: Array

    @classmethod
    def of_pixels(cls, reference: Array, noisy: Array, clip: Array) -> "LevelTable":
        """The exact table, with one row for each distinct value of `reference`."""
        level, row = np.unique(np.ravel(reference), return_inverse=True)
        value = np.ravel(noisy).astype(float)
        low, high = value <= clip[0], value >= clip[1]
        seen = ~(low | high)
        count = np.bincount(row, seen)
        mean = np.bincount(row, value * seen) / np.maximum(count, 1)
        scatter = np.bincount(row, (value - mean[row]) ** 2 * seen)
        censored = np.bincount(row, low), np.bincount(row, high)
        return cls(level.astype(float), count, mean, scatter, *censored, np.asarray(clip, float))


def tabulate(
    reference: Array,
    noisy: Array,
    reference_clip: Array,
    noisy_clip: Array,
    start: InitialFit | None,
) -> Array:
    """The sums of one window of one channel. Both planes come with a margin of `RING_MARGIN`."""
    sums = np.zeros((_LEVELS, 8))
    if start is None:
        return sums
    level = _levels(start)
    limits = [start.pixel_limit, start.ring_limit, start.edge_limit]
    rules = np.stack([np.interp(level, start.levels, limit) for limit in limits], axis=1)
    # Beyond the brightest group the noise goes on growing.
    growth = np.maximum(level / max(start.levels[-1], start.top / 100), 1)
    rules[:, :_EDGE_LIMIT] *= np.sqrt(growth)[:, None]
    planes = [np.require(plane, np.float32, ("C", "W")) for plane in (reference, noisy)]
    scalars = np.array([start.gain, start.offset, start.top, *reference_clip, *noisy_clip], "f4")
    ring, edge = surroundings(planes[0])
    noisy_ring = surroundings(planes[1])[0]
    _tabulate(planes[0], planes[1], ring, noisy_ring, edge, scalars, rules.astype("f4"), sums)
    return sums


def level_table(sums: Array, start: InitialFit) -> LevelTable:
    """Turn added-up sums into a table, free of regression dilution.

    Pixels of one reference value have latent values nearer to their neighbours', by the share of
    the reference's fine detail that the noisy frame does not have: noise, and misalignment.
    Moving each level that far keeps the slope from sinking towards 0 on dim or flat scenes.
    """
    total = sums[:, _COUNT] + sums[:, _LOW] + sums[:, _HIGH]
    kept = total > 0
    level, sums, total = _levels(start)[kept], sums[kept], total[kept]
    count = sums[:, _COUNT]
    weight = 1 / np.interp(level, start.levels, start.variance)
    expected = start.gain * weight @ sums[:, _DETAIL_SQUARES]
    unshared = np.clip(1 - weight @ sums[:, _SHARED_DETAIL] / expected, 0, 1) if expected else 0
    move = -unshared * sums[:, _DETAIL] / total
    miss = sums[:, _SUM] / np.maximum(count, 1)
    # The move takes some of the reference's noise out of the residual; it belongs in β.
    scatter = sums[:, _SQUARES] + count * ((start.gain * move) ** 2 - miss**2)
    return LevelTable(
        level + move,
        count,
        start.gain * level + start.offset + miss,
        np.maximum(scatter, 0),
        sums[:, _LOW],
        sums[:, _HIGH],
        start.clip,
    )


def _levels(start: InitialFit) -> Array:
    root = (np.arange(_LEVELS) + 0.5 - _BLACK) / _STEPS
    level: Array = root * np.abs(root) * start.top
    return level


@subroutine
def _row_of(value: float, top: float) -> int:
    root = np.sqrt(abs(value) / top) * np.float32(_STEPS)
    return int(min(max(_BLACK + (root if value >= 0 else -root), 0.0), _LEVELS - 1.0))


@compiled
def _tabulate(
    reference: Array,
    noisy: Array,
    reference_ring: Array,
    noisy_ring: Array,
    edge: Array,
    scalars: Array,
    rules: Array,
    sums: Array,
) -> None:
    gain, offset, top, darkest, brightest, low, high = scalars
    for i in range(edge.shape[0]):
        for j in range(edge.shape[1]):
            x = reference[i + RING_MARGIN, j + RING_MARGIN]
            t = noisy[i + RING_MARGIN, j + RING_MARGIN]
            ring_x, ring_t = reference_ring[i, j], noisy_ring[i, j]
            if not (darkest < x < brightest and abs(t + ring_x + ring_t) < np.inf):
                continue
            around = _row_of(ring_x, top)
            if edge[i, j] > rules[around, _EDGE_LIMIT]:
                continue
            line = gain * x + offset
            limit = rules[around, _PIXEL_LIMIT]
            if (t > low and t - line > limit) or (t < high and line - t > limit):
                continue
            ring_line = min(max(gain * ring_x + offset, low), high)
            if abs(ring_t - ring_line) > rules[around, _RING_LIMIT]:
                continue
            row = _row_of(x, top)
            sums[row, _DETAIL] += x - ring_x
            if t <= low:
                sums[row, _LOW] += 1
            elif t >= high:
                sums[row, _HIGH] += 1
            else:
                # Taken about the line, so that the width of a level adds nothing to the scatter.
                sums[row, _COUNT] += 1
                sums[row, _SUM] += t - line
                sums[row, _SQUARES] += (t - line) * (t - line)
                sums[row, _DETAIL_SQUARES] += (x - ring_x) * (x - ring_x)
                sums[row, _SHARED_DETAIL] += (x - ring_x) * (t - ring_t)
