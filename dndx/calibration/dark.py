"""Dark frames of one setting, split into what is fixed and what is new in each frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dndx.calibration.kernels.black_level import unclipped_gaussian
from dndx.calibration.kernels.dark_pattern import DarkPattern, block_means
from dndx.calibration.kernels.diagnostics import quantisation_steps
from dndx.calibration.kernels.estimate import UNKNOWN, Estimate, weighted_mean
from dndx.calibration.kernels.level_sets import Curve
from dndx.calibration.kernels.tails import diagonal_detail, kurtosis
from dndx.calibration.measurement import NoiseMeasurement
from dndx.graphs.frames import Frame, Reader
from dndx.graphs.tasks import Delayed, task, tree_sum
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array

# A hot pixel lies this many times as far above the median as the brightest 1% do, and visibly so.
_HOT, _LEAST_HOT = 4, 0.002
_SYSTEMATIC_ERROR = 0.02  # dark current and temperature differ from those of the pictures
_FRAMES_FOR_TAILS = 4  # more would cost time, and change little
_LONE_ERROR = 0.1  # a single frame cannot tell its pixels' fixed pattern from their noise


@dataclass(frozen=True)
class DarkSummary:
    """Intensities as they are clipped, with the channel first.

    Variances are (3, channel): of single pixels, of rows and of columns. Of a single frame, the
    pixels and the rows are taken for noise and the columns for a pattern, as is usual in sensors.
    """

    frames: int
    noise: Array  # variances of what is new in each frame
    fixed: Array  # variances of what is not, without the smooth shading
    fixed_sigma: Array  # of the whole pattern
    shading: Array  # (channel, y, x): the mean of each block
    rows: Array  # (channel, y): the mean of each row
    columns: Array
    hot: Array  # rows of channel, y and x
    kurtosis: Estimate
    steps: Array

    def offset(self, clip: Array) -> Array:
        """The true black less the stated, for each channel."""
        variance = self.noise.sum(axis=0) + np.nan_to_num(self.fixed_sigma) ** 2
        return unclipped_gaussian(self.rows.mean(axis=1), variance, clip[:, 0])[0]


@dataclass(frozen=True)
class _Strip:
    rows: Array  # (frame, channel, y): the mean of each row
    column_sums: Array  # (frame, channel, x)
    scatter: Array  # (channel, y): the variance over the frames, averaged along the row
    squares: Array  # (channel, y): mean square of the mean frame
    detail: Array  # (channel, y / 2): the same of its diagonal detail, without hot pixels
    shading: Array
    hot: Array
    kurtosis: list[Estimate]
    steps: Array


def dark_graph(frames: Sequence[Frame], strip_rows: int) -> Delayed:
    """A lazy `DarkSummary`. A task holds one strip of two frames at a time, and their mean."""
    strips = [task("dark", _strip, *each) for each in _strips(frames, strip_rows)]
    return task("dark_summary", _summary, tree_sum("dark", strips))


def pattern_graph(
    frames: Sequence[Frame], strip_rows: int, pattern: Delayed, write: Callable[[Box, Array], None]
) -> list[Delayed]:
    """Tasks that `write` the strips of a `DarkPattern`."""
    strips = _strips(frames, strip_rows)
    return [task("dark_pattern", _write_pattern, *each, pattern, write) for each in strips]


def dark_measurement(dark: DarkSummary, groups: Array, clip: Array) -> NoiseMeasurement:
    """The darkest point of each channel's noise curve, and the read noise's stripes and tails."""
    lines = dark.rows.shape[1], dark.columns.shape[1]
    errors = np.sqrt(2 / np.prod(lines)), _SYSTEMATIC_ERROR if dark.frames > 1 else _LONE_ERROR
    mean = dark.rows.mean(axis=1)
    curve = Curve(groups, mean, dark.noise[0], *np.full((len(groups), 2), errors).T, *clip.T)
    pixels, *stripes = dark.noise.mean(axis=1)
    freedom = np.multiply(lines, max(dark.frames - 1, 1))
    stripe_errors = (stripes + pixels / np.flip(lines)) * np.sqrt(2 / freedom)
    is_clipped = np.any(mean - clip[:, 0] < 4 * np.sqrt(pixels))
    return NoiseMeasurement(
        curve.where(curve.variance > 0),
        curve.where(np.zeros(len(curve), bool)),
        dark.steps,
        rows=Estimate(stripes[0], stripe_errors[0]),
        columns=Estimate(stripes[1], stripe_errors[1]),
        kurtosis=UNKNOWN if is_clipped else dark.kurtosis,
        kurtosis_level=float(mean.mean()),
    )


def _strips(frames: Sequence[Frame], rows: int) -> list[tuple[list[Reader], Box]]:
    whole = Box.whole(frames[0].shape)
    return [([f.around(box) for f in frames], box) for (box,) in whole.tiles(rows, whole.right)]


def _strip(frames: list[Reader], box: Box) -> list[_Strip]:
    mean = frames[0].read(box)
    steps, detail = quantisation_steps(mean[0, :24].ravel()), diagonal_detail(mean)
    scatter, tails = np.zeros(mean.shape[:2]), []
    rows, columns = [mean.mean(axis=2, dtype=float)], [mean.sum(axis=1, dtype=float)]
    for n, frame in enumerate(frames[1:], 2):  # Welford's update
        values = frame.read(box)
        rows.append(values.mean(axis=2, dtype=float))
        columns.append(values.sum(axis=1, dtype=float))
        if n <= _FRAMES_FOR_TAILS:
            before, detail = detail, diagonal_detail(values)
            tails += [kurtosis(a.ravel(), b.ravel()) for a, b in zip(detail, before, strict=True)]
        values -= mean
        mean += values / n
        scatter += np.mean(values**2, axis=2) * (n - 1) / n
    is_hot, middle = _hot(mean)
    sound = np.where(is_hot, middle, mean)
    return [
        _Strip(
            np.array(rows),
            np.array(columns),
            scatter / max(len(frames) - 1, 1),
            np.square(mean, dtype=float).mean(axis=2),
            np.square(diagonal_detail(sound), dtype=float).mean(axis=2),
            block_means(block_means(mean, 1), 2),
            np.argwhere(is_hot) + np.array([0, box.top, 0]),
            tails,
            steps,
        )
    ]


def _hot(mean: Array) -> tuple[Array, Array]:
    """Which pixels of the mean frame are hot, and each channel's median."""
    middle, bright = np.quantile(mean[:, ::3, ::3], [0.5, 0.99], axis=(1, 2), keepdims=True)
    return mean > middle + np.maximum(_HOT * (bright - middle), _LEAST_HOT), middle


def _summary(strips: list[_Strip]) -> DarkSummary:
    def joined(name: str, axis: int = 1) -> Array:
        return np.concatenate([getattr(strip, name) for strip in strips], axis=axis)

    rows = joined("rows", 2)
    columns = np.sum([strip.column_sums for strip in strips], axis=0) / rows.shape[2]
    count, lengths = len(rows), np.array([[columns.shape[2]], [rows.shape[2]]])
    # Differences of neighbours are blind to the smooth shading.
    fine = [np.mean(np.diff(means.mean(axis=0)) ** 2, axis=1) / 2 for means in (rows, columns)]
    detail, scatter = joined("detail").mean(axis=1), joined("scatter").mean(axis=1)
    if count > 1:
        lines = [m - m.mean(axis=2, keepdims=True) for m in (rows, columns)]
        stripes = [m.var(axis=0, ddof=1).mean(axis=1) for m in lines] - scatter / lengths
        noise = np.vstack([scatter - stripes.sum(axis=0), stripes])
    else:
        noise = np.array([detail, fine[0] - detail / lengths[0], 0 * detail])
    fixed = np.vstack([detail, fine - detail / lengths]) - noise / count
    whole = joined("squares").mean(axis=1) - rows.mean(axis=(0, 2)) ** 2 - scatter / count
    return DarkSummary(
        count,
        np.maximum(noise, 0),
        np.maximum(fixed, 0),
        np.sqrt(np.maximum(whole, 0)) if count > 1 else whole * np.nan,
        joined("shading"),
        rows.mean(axis=0),
        columns.mean(axis=0),
        joined("hot", 0),
        weighted_mean(estimate for strip in strips for estimate in strip.kurtosis),
        joined("steps", 0),
    )


def _write_pattern(
    frames: list[Reader], box: Box, pattern: DarkPattern, write: Callable[[Box, Array], None]
) -> None:
    mean = frames[0].read(box)
    for frame in frames[1:]:
        mean += frame.read(box)
    mean /= len(frames)
    write(box, np.where(_hot(mean)[0], mean, pattern.strip(mean, box.top)))
