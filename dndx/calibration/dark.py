"""Dark frames of one setting, split into what is fixed and what is new in each frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dndx.calibration.measurement import NoiseMeasurement
from dndx.graphs.frames import Frame, Reader
from dndx.graphs.tasks import Delayed, task, tree_sum
from dndx.kernels.calibration.level_sets import Curve
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box

SHADING_BLOCK = 16  # plane pixels
# A hot pixel lies this many times as far above the median as the brightest 1% do, and visibly so.
_HOT, _LEAST_HOT = 4, 0.002
_SYSTEMATIC_ERROR = 0.02  # dark current and temperature differ from those of the pictures


@dataclass(frozen=True)
class DarkSummary:
    """Intensities, with the channel first. A single frame leaves the three sigmas NaN."""

    offset: Array
    temporal_sigma: Array  # of a pixel, with its row's share
    fixed_sigma: Array
    row_sigma: Array  # of an offset that a row shares, new in each frame
    shading: Array  # (channel, y, x): the mean of each block
    rows: Array  # (channel, y): the mean of each row
    columns: Array
    hot: Array  # rows of channel, y and x


@dataclass(frozen=True)
class _Strip:
    pixel_variance: Array  # (channel, y): over the frames, averaged along the row
    row_variance: Array  # (channel, y): of the row's mean
    rows: Array
    squares: Array  # (channel, y): mean square of the mean frame
    column_sums: Array
    shading: Array
    hot: Array


def dark_graph(frames: Sequence[Frame], strip_rows: int) -> Delayed:
    """A lazy `DarkSummary`. A task holds one strip of one frame at a time, and two sums."""
    shape = frames[0].shape
    boxes = [box for (box,) in Box.whole(shape).tiles(strip_rows, shape[2])]
    strips = [task("dark", _strip, [frame.around(box) for frame in frames], box) for box in boxes]
    return task("dark_summary", _summary, tree_sum("dark", strips), len(frames))


def dark_measurement(dark: DarkSummary, groups: Array, clip: Array) -> NoiseMeasurement:
    """The darkest point of each channel's noise curve."""
    freedom = dark.rows.shape[1] * dark.columns.shape[1]
    error, systematic = np.full((len(groups), 2), [np.sqrt(2 / freedom), _SYSTEMATIC_ERROR]).T
    curve = Curve(groups, dark.offset, dark.temporal_sigma**2, error, systematic, *clip.T)
    none = curve.where(np.zeros(len(curve), bool))
    return NoiseMeasurement(curve.where(curve.variance > 0), none, np.empty((0, 2)))


def _strip(frames: list[Reader], box: Box) -> list[_Strip]:
    mean = frames[0].read(box)
    scatter, row_means = np.zeros(mean.shape[:2]), [mean.mean(axis=2, dtype=float)]
    for n, frame in enumerate(frames[1:], 2):  # Welford's update
        values = frame.read(box)
        row_means.append(values.mean(axis=2, dtype=float))
        values -= mean
        mean += values / n
        scatter += np.mean(values**2, axis=2) * (n - 1) / n
    freedom = len(frames) - 1 or np.nan
    shading = mean
    for axis in (1, 2):
        starts = np.arange(0, mean.shape[axis], SHADING_BLOCK)
        sizes = np.diff(starts, append=mean.shape[axis])
        shading = np.add.reduceat(shading, starts, axis) / np.expand_dims(sizes, (0, 3 - axis))
    row_variance = np.var(row_means, axis=0) * len(frames) / freedom
    rows, squares = np.mean(row_means, axis=0), np.square(mean, dtype=float).mean(axis=2)
    middle, bright = np.quantile(mean[:, ::3, ::3], [0.5, 0.99], axis=(1, 2), keepdims=True)
    hot = np.argwhere(mean > middle + np.maximum(_HOT * (bright - middle), _LEAST_HOT))
    hot[:, 1] += box.top
    return [_Strip(scatter / freedom, row_variance, rows, squares, mean.sum(axis=1), shading, hot)]


def _summary(strips: list[_Strip], frames: int) -> DarkSummary:
    def joined(name: str) -> Array:
        return np.concatenate([getattr(strip, name) for strip in strips], axis=1)

    rows = joined("rows")
    columns = np.sum([strip.column_sums for strip in strips], axis=0) / rows.shape[1]
    offset, temporal = rows.mean(axis=1), joined("pixel_variance").mean(axis=1)
    fixed = joined("squares").mean(axis=1) - offset**2 - temporal / frames
    width = columns.shape[1]
    row = (joined("row_variance").mean(axis=1) - temporal / width) * width / max(width - 1, 1)
    temporal, fixed, row = np.sqrt(np.maximum([temporal, fixed, row], 0))
    hot = np.concatenate([strip.hot for strip in strips])
    return DarkSummary(offset, temporal, fixed, row, joined("shading"), rows, columns, hot)
