"""A body's fixed pattern and its defects.

Dark frames of one setting are split into what is fixed and what is new in each frame. Defects are
their hot pixels, and the pixels that stand out in the same place in several scenes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from dndx.calibration.kernels.black_level import unclipped_gaussian
from dndx.calibration.kernels.dark_current import lit_frames, pattern_slope
from dndx.calibration.kernels.dark_pattern import (
    HALO,
    SHADING_BLOCK,
    DarkPattern,
    block_means,
    fit_pattern,
    outlying_pixels,
)
from dndx.calibration.kernels.diagnostics import quantisation_steps
from dndx.calibration.kernels.level_sets import (
    UNKNOWN,
    Curve,
    Estimate,
    channel_groups,
    weighted_mean,
)
from dndx.calibration.kernels.patches import diagonal_detail
from dndx.calibration.kernels.read_noise import kurtosis
from dndx.calibration.records import DarkFigures, NoiseMeasurement
from dndx.capture import Capture
from dndx.graphs.frames import Frame, Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter, sensor_positions
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array

_SYSTEMATIC_ERROR = 0.02  # dark current and temperature differ from those of the pictures
_STRIPS_A_TASK = 8
_FRAMES_FOR_TAILS = 4  # more would cost time, and change little
_FITTED_CHUNKS, _FITTED_FRAMES = 4, 8  # the sample on which a picture's dark current is fitted
_LONE_ERROR = 0.1  # a single frame cannot tell its pixels' fixed pattern from their noise


@dataclass(frozen=True)
class HotPixelSettings:
    """Hot pixels in the mean of dark frames, by how far they lie above its median."""

    # Set by hand, on no recorded data:
    factor: float = 4  # times as far as the brightest 1% do
    least_excess: float = 0.002  # an intensity that can be seen


HOT_PIXELS = HotPixelSettings()


@dataclass(frozen=True)
class DarkSummary:
    """Intensities as they are clipped, with the channel first.

    Variances are (3, channel): of single pixels, of rows and of columns. Of a single frame, the
    pixels and the rows are taken for noise and the columns for a pattern, as is usual in sensors.
    """

    frames: int  # without those that saw light
    lit: list[int]  # their places
    clipped: float  # the share of pixels at the lower clip level
    noise: Array  # variances of what is new in each frame
    fixed: Array  # variances of what is not, without the smooth shading
    fixed_sigma: Array  # of the whole pattern
    shading: Array  # (channel, y, x): the mean of each block
    rows: Array  # (channel, y): the mean of each row
    columns: Array
    hot: Array  # rows of channel, y and x
    kurtosis: Estimate
    steps: Array


@dataclass(frozen=True)
class _Strip:
    rows: Array  # (frame, channel, y): the mean of each row
    column_sums: Array  # (frame, channel, x)
    scatter: Array  # (channel, y): the variance over the frames, averaged along the row
    squares: Array  # (channel, y): mean square of the mean frame
    detail: Array  # (channel, y / 2): the same of its diagonal detail, without hot pixels
    shading: Array
    hot: Array
    clipped: Array  # (channel, y): the share of the first frame's pixels
    kurtosis: list[Estimate]
    steps: Array


def dark_graph(frames: Sequence[Frame], strip_rows: int, clip: Array) -> Delayed:
    """A lazy `DarkSummary`. A task holds one strip of two frames at a time, and their mean."""
    strips = _strips(frames, strip_rows)
    lit = task("darks", _lit, [task("darks", _blocks, *each) for each in strips])
    return task("darks", _summary, [task("darks", _strip, *s, lit, clip) for s in strips], lit)


def slope_graph(frame: Frame, darks: Sequence[Frame], clips: Array, cfa: ColourFilter) -> Delayed:
    """The lazy `pattern_slope` of a frame. `clips` are its clip levels and the dark frames'."""
    tiles = Box.whole(frame.shape).tiles(*chunk_shape(cfa.period))
    boxes = [box for row in tiles for box in row]
    boxes = [box for box in boxes if box.shape == boxes[0].shape]
    boxes = boxes[:: -(-len(boxes) // _FITTED_CHUNKS)]
    readers = [[f.around(box) for f in (frame, *darks[:_FITTED_FRAMES])] for box in boxes]
    return task("darks", _slope, readers, boxes, clips)


def pattern_graph(
    frames: Sequence[Frame],
    strip_rows: int,
    pattern: Delayed | None,
    write: Callable[[Box, Array], None],
) -> list[Delayed]:
    """Tasks that `write` the strips of a `DarkPattern`, or without one the mean frame."""
    strips = _strips(frames, strip_rows)
    return [task("darks", _write_pattern, *each, pattern, write) for each in strips]


def dark_figures(dark: DarkSummary, frames: Sequence[Capture], group: str) -> DarkFigures:
    """`group` is where the store keeps the summary's arrays."""
    last = frames[-1]
    # A single frame cannot tell what is new in each.
    temporal = dark.noise if dark.frames > 1 else np.full_like(dark.noise, np.nan)
    _, of_rows, of_columns = temporal
    variance = dark.noise.sum(axis=0) + np.nan_to_num(dark.fixed_sigma) ** 2
    mean = dark.rows.mean(axis=1)
    offset, _ = unclipped_gaussian(mean, variance, last.clip[:, 0])
    figures = DarkFigures(
        camera=last.camera,
        iso=last.iso,
        inputs=[],
        body=None,
        exposure_time=None,
        offset=offset,
        temporal_sigma=np.sqrt(temporal.sum(axis=0)),
        row_sigma=np.sqrt(of_rows),
        column_sigma=np.sqrt(of_columns),
        fixed_sigma=dark.fixed_sigma,
        noise_variance=dark.noise,
        fixed_variance=dark.fixed,
        shading_range=np.ptp(dark.shading.mean(axis=0)),
        block=SHADING_BLOCK,
        hot_pixels=len(dark.hot),
        group=group,
        clipped=dark.clipped,
        lit=dict.fromkeys(dark.lit, ""),
    )
    if figures.is_mostly_clipped:  # only what rises above the rest is a pattern, such as a glow
        figures = replace(figures, offset=mean - np.median(dark.shading, axis=(1, 2)))
    return labelled_as(figures, frames)


def labelled_as(dark: DarkFigures, frames: Sequence[Capture]) -> DarkFigures:
    """With the labels and settings of its frames, which may change while their pixels do not."""
    used, last = unlit(dark, frames), frames[-1]
    degrees = [c.details.temperature for c in used if c.details.temperature is not None]
    return replace(
        dark,
        camera=last.camera,
        inputs=[frame.label for frame in used],
        lit={place: frames[place].label for place in dark.lit},
        body=last.details.body,
        exposure_time=last.exposure_time,
        temperature=float(np.mean(degrees)) if degrees else None,
    )


def unlit(dark: DarkFigures, frames: Sequence[Capture]) -> list[Capture]:
    return [frame for place, frame in enumerate(frames) if place not in dark.lit]


def dark_pattern(
    dark: DarkFigures, rows: Array, columns: Array, shading: Array, clip: Array
) -> DarkPattern:
    """The fixed pattern, from the means of the mean frame's rows, columns and blocks."""
    noise, (fixed_pixels, _, _) = dark.variances()
    pattern = fit_pattern(
        rows, columns, shading, fixed=fixed_pixels, noise=noise / len(dark.inputs)
    )
    low = np.full(len(clip), -np.inf) if dark.is_mostly_clipped else clip[:, 0]
    return pattern.unclipped(rows.mean(axis=1), dark.offset, noise.sum(axis=0), low)


def dark_measurement(dark: DarkSummary, capture: Capture) -> NoiseMeasurement:
    """The darkest point of each channel's noise curve, and the read noise's stripes and tails."""
    groups, clip = channel_groups(capture.colour_filter.colours), capture.clip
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


def outlier_graph(frame: Frame, beta: Array, cfa: ColourFilter) -> Delayed:
    """The lazy sensor positions, as rows of y and x, at which a frame's pixels stand out."""
    whole, rows = Box.whole(frame.shape), chunk_shape(cfa.period)[0]
    parts = [
        task("defects", _outliers, frame.around(box), box, rows, beta, cfa)
        for (box,) in whole.tiles(_STRIPS_A_TASK * rows, whole.right)
    ]
    return task("defects", np.concatenate, parts)


def recurring(scenes: Sequence[Array], pixels: int) -> Array:
    """The positions that stand out in more of the scenes than chance gives to any of `pixels`."""
    if len(scenes) < 2:
        return np.empty((0, 2), int)
    positions, votes = np.unique(np.concatenate(scenes), axis=0, return_counts=True)
    chance = np.sum(votes == 1) / len(scenes) / pixels
    needed = next(
        (k for k in range(2, len(scenes)) if comb(len(scenes), k) * chance**k * pixels < 1),
        len(scenes),
    )
    return np.asarray(positions[votes >= needed])


def _strips(frames: Sequence[Frame], rows: int) -> list[tuple[list[Reader], Box]]:
    whole = Box.whole(frames[0].shape)
    return [([f.around(box) for f in frames], box) for (box,) in whole.tiles(rows, whole.right)]


def _blocks(frames: list[Reader], box: Box) -> tuple[Array, Array]:
    """Each frame's means of blocks, over all channels, and the variance of its pixels."""
    means, variances = [], []
    for frame in frames:
        values = frame.read(box)
        means.append(block_means(block_means(values.mean(axis=0), 0), 1).ravel())
        variances.append(values[:, 0].var())
    return np.array(means), np.array(variances)


def _lit(strips: list[tuple[Array, Array]]) -> list[int]:
    means, variances = zip(*strips, strict=True)
    sigma = np.sqrt(np.median(variances, axis=0).min())
    return [int(place) for place in np.flatnonzero(lit_frames(np.hstack(means), sigma))]


def _slope(readers: list[list[Reader]], boxes: list[Box], clips: Array) -> Estimate:
    def read(reader: Reader, box: Box, clip: Array) -> Array:
        values = reader.read(box)
        return np.where(values < clip[:, 1, None, None], values, np.nan)

    parts = []
    for (frame, *darks), box in zip(readers, boxes, strict=True):
        halves = darks[::2], darks[1::2] or darks
        means = (np.mean([read(dark, box, clips[1]) for dark in half], axis=0) for half in halves)
        parts.append([read(frame, box, clips[0]), *means])
    return pattern_slope(*np.concatenate(parts, axis=1))


def _strip(frames: list[Reader], box: Box, lit: list[int], clip: Array) -> _Strip:
    frames = [frame for place, frame in enumerate(frames) if place not in lit]
    mean = frames[0].read(box)
    clipped = np.mean(mean <= clip[:, 0, None, None], axis=2)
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
    return _Strip(
        np.array(rows),
        np.array(columns),
        scatter / max(len(frames) - 1, 1),
        np.square(mean, dtype=float).mean(axis=2),
        np.square(diagonal_detail(sound), dtype=float).mean(axis=2),
        block_means(block_means(mean, 1), 2),
        np.argwhere(is_hot) + np.array([0, box.top, 0]),
        clipped,
        tails,
        steps,
    )


def _hot(mean: Array) -> tuple[Array, Array]:
    """Which pixels of the mean frame are hot, and each channel's median."""
    middle, bright = np.quantile(mean[:, ::3, ::3], [0.5, 0.99], axis=(1, 2), keepdims=True)
    excess = np.maximum(HOT_PIXELS.factor * (bright - middle), HOT_PIXELS.least_excess)
    return mean > middle + excess, middle


def _summary(strips: list[_Strip], lit: list[int]) -> DarkSummary:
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
        lit,
        float(joined("clipped").mean()),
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
    frames: list[Reader], box: Box, pattern: DarkPattern | None, write: Callable[[Box, Array], None]
) -> None:
    mean = frames[0].read(box)
    for frame in frames[1:]:
        mean += frame.read(box)
    mean /= len(frames)
    write(box, np.where(_hot(mean)[0], mean, pattern.strip(mean, box.top)) if pattern else mean)


def _outliers(frame: Reader, box: Box, rows: int, beta: Array, cfa: ColourFilter) -> Array:
    """A strip begins with the last rows of the one before, so that no chunk is read twice."""
    found, before = [], frame.read(Box(box.top - 2 * HALO, box.left, box.top, box.right))
    for (strip,) in box.tiles(rows, box.shape[1]):
        planes = np.concatenate([before, frame.read(strip)], axis=1)
        pixels = outlying_pixels(planes, beta, cfa) + np.array([0, strip.top - 2 * HALO, 0])
        found.append(sensor_positions(pixels, cfa))
        before = planes[:, -2 * HALO :]
    return np.concatenate(found)
