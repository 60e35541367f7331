"""The residual R = A(estimate) - noisy after each stage, as in Figure 4 of the paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dndx.graphs.tasks import Delayed, task
from dndx.kernels.flags import NAMES as FLAG_NAMES
from dndx.kernels.geometry import Box, blank
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling import bilinear
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel
from dndx.views.thumbnails import DownsampleGrid, PairPixels

STAGES = {
    "shot": "as shot",
    "masked": "masked",
    "aligned": "scaled and shifted",
    "final": "ground truth",
}

_SMOOTHED_PIXELS = 256  # which leaves pure noise at a sixteenth of its sigma
_STATISTICS_PIXELS = 1_000_000


def overview(cells: DownsampleGrid, pixels: PairPixels, stages: Sequence[str]) -> Delayed:
    """A lazy mapping: the colours of `noisy` and `truth`, and `flags`; for each stage the cells of
    `in_sigmas`, and under "sums <stage>" those of Table 2."""
    return cells.gather(_measure, pixels, task("overview", pixels.sensor), stages)


def _measure(
    cells: DownsampleGrid, box: Box, pixels: PairPixels, sensor: NoiseModel, stages: Sequence[str]
) -> dict[str, Any]:
    planes, found = read_block(cells, box, pixels)
    noisy, truth, flags = planes["noisy"], planes["truth"], planes["flags"]
    shift = pixels.shift / pixels.cfa.period
    outer = box.grown(*(np.ceil(np.abs(shift)).astype(int) + 1).tolist())
    reference = _read_around(pixels, outer) if set(stages) - {"final"} else truth
    weights = inverse_sigma(truth, sensor)
    row_step = max(int(np.prod(pixels.shape)) // _STATISTICS_PIXELS, 1)
    for stage in stages:
        if stage == "final":
            estimate = truth.copy()
        elif stage == "aligned":
            source = np.ascontiguousarray(reference[bilinear.source_box(box, shift).within(outer)])
            channels = zip(source, pixels.alpha1, pixels.alpha2, strict=True)
            estimate = np.stack([bilinear.interpolate(p, shift, *alpha) for p, *alpha in channels])
        else:
            estimate = reference[box.within(outer)] * np.float32(pixels.nominal_gain)
        residual = debias(estimate, sensor) - noisy
        left_out = ~np.isfinite(residual)
        if stage != "shot":
            left_out |= flags > 0
        found[stage] = in_sigmas(cells, residual * weights, left_out)
        found[f"sums {stage}"] = ResidualSums.of(
            estimate, noisy, left_out.view(np.uint8), sensor.noise, row_step
        )
    return found


def debias(estimate: Array, sensor: NoiseModel) -> Array:
    """Apply A, in place."""
    for plane, table in zip(estimate, sensor.debias, strict=True):
        table.forward(plane)
    return estimate


def inverse_sigma(truth: Array, sensor: NoiseModel) -> Array:
    beta1, beta2 = sensor.noise.T.astype(np.float32)[..., None, None]
    # Without read noise sigma would vanish in black, and the least error there would glare.
    return np.asarray(1 / np.sqrt(noise_variance(np.maximum(truth, beta1), beta1, beta2)))


def in_sigmas(cells: DownsampleGrid, residual: Array, left_out: Array) -> Array:
    """(2, y, x): each cell's mean residual, with 0 for what is left out, and the share kept."""
    np.copyto(residual, 0, where=left_out)
    share = 1 - cells.mean(left_out.sum(0, dtype=np.uint8)) / len(residual)
    return np.stack([cells.mean(residual.mean(0)), share])


def smoothed(cells: DownsampleGrid, sums: Array) -> Array:
    """The result of `in_sigmas` with the noise averaged away; NaN where most was left out."""
    sigma = max(np.sqrt(_SMOOTHED_PIXELS / (4 * np.pi)) / cells.side, 0.5)
    residual, share = gaussian_filter(sums, (0, sigma, sigma))
    return np.where(sums[1] > 0.5, residual / np.maximum(share, 1e-6), np.nan)


def _read_around(pixels: PairPixels, outer: Box) -> Array:
    inside = outer.overlap(Box.whole(pixels.shape))
    planes = blank(pixels.shape[:1], outer, inside)
    planes[inside.within(outer)] = pixels.reference(inside)
    return planes


def read_block(
    cells: DownsampleGrid, box: Box, pixels: PairPixels
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The block's planes, and what they come to in each cell."""
    planes = {"noisy": pixels.noisy(box), "truth": pixels.truth(box), "flags": pixels.flags(box)}
    shrunk = {name: cells.colours(planes[name]) for name in ("noisy", "truth")}
    return planes, shrunk | {"flags": flag_shares(cells, planes["flags"])}


def flag_shares(cells: DownsampleGrid, flags: Array) -> Array:
    """(flag, y, x): the share of each cell's periods in which some channel has that flag."""
    any_channel = np.bitwise_or.reduce(flags, axis=0)
    return np.stack([cells.mean(any_channel & bit > 0) for bit in FLAG_NAMES])
