"""The last pass: each block's predictions are averaged, and A is undone (Eq. 12)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import Any, NamedTuple

import numpy as np

from dndx.graphs.frames import Reader
from dndx.kernels.flags import CLIPPED, MOVED, USER
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.bad_pixels import fill_invalid
from dndx.truth.kernels.residual.fixed_pattern import pattern_cells
from dndx.truth.kernels.residual.model_check import cell_zones
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.kernels.residual.truth_error import error_cells
from dndx.truth.methods import NoiseModel, Predicted, Prediction

_STATISTICS_PIXELS = 1_500_000  # of a frame, at least
_INVALID_WEIGHT = np.float32(1e-6)  # where no prediction is valid, all count alike


@dataclass(frozen=True)
class BlockSums:
    """What a block tells of its truth's quality. Those of blocks add."""

    residual: ResidualSums
    cells: list[Array]  # from `error_cells`
    zones: list[Array]  # of those cells
    patterns: list[Array]  # from `pattern_cells`

    def __add__(self, other: "BlockSums") -> "BlockSums":
        return BlockSums(*map(add, vars(self).values(), vars(other).values()))


class Block(NamedTuple):
    truth: Array
    flags: Array
    sums: BlockSums


def read_noisy(noisy: Reader, mask: Reader | None, box: Box) -> tuple[Array, Array | None]:
    """The noisy frame with NaN where the user masked it, and that mask: positive where pixels are
    left out, and negative where the user lifted the automatic mask."""
    planes, marks = noisy.read(box), mask.read(box)[0] if mask else None
    if marks is not None:
        planes[:, marks > 0] = np.nan
    return planes, marks


def make_block(
    box: Box,
    readers: Sequence[Any],
    model: NoiseModel,
    predictions: Sequence[Prediction],
    halo: tuple[int, int],
    is_provided: bool,
) -> Block:
    """From the readers of the references, the noisy frame and the mask, in that order.

    A provided truth has not been through A.
    """
    (*references, noisy, mask), outer = readers, box.grown(*halo)
    seen, marks = read_noisy(noisy, mask, outer)
    means, flags, weight = average(
        p.predict([references[j] for j in p.fit.references], seen, box) for p in predictions
    )
    seen = np.ascontiguousarray(seen[box.within(outer)])
    if marks is not None:
        flags |= (marks[box.within(outer)] > 0) * np.uint8(USER)
        flags &= ~((marks[box.within(outer)] < 0) * np.uint8(MOVED))
    for c, debias in enumerate(model.debias):
        ceiling = np.inf if is_provided else debias.ceiling
        fill_invalid(means[c], seen[c], flags[c], model.noise[c], ceiling)
    # Nothing can be seen to move in a clipped area, so the mask's margin does not reach into it.
    flags &= ~((flags & CLIPPED > 0) * np.uint8(MOVED))
    if is_provided:
        truth = means.copy()
        for plane, debias in zip(means, model.debias, strict=True):
            debias.forward(plane)
        return Block(truth, flags, _sums(model, box, means, seen, flags, weight))
    sums = _sums(model, box, means, seen, flags, weight)
    for plane, debias in zip(means, model.debias, strict=True):
        debias.inverse(plane)  # Eq. 12
    return Block(means, flags, sums)


def average(predictions: Iterator[Predicted]) -> Predicted:
    """Each counts where it is valid, by the references behind it. One is in memory at a time."""
    means, flags, weight = next(predictions)
    total = None
    for mean, flag, own in predictions:
        if total is None:
            total = np.where(flags == 0, np.float32(weight), _INVALID_WEIGHT) * np.isfinite(means)
        vote = np.where(flag == 0, np.float32(own), _INVALID_WEIGHT) * np.isfinite(mean)
        total += vote
        means = np.where(np.isnan(means), mean, means)
        means += np.where(vote > 0, (mean - means) * (vote / np.maximum(total, _INVALID_WEIGHT)), 0)
        flags = (flags | flag) * ((flags > 0) & (flag > 0))
    return Predicted(means, flags, weight if total is None else total)


def _sums(
    model: NoiseModel, box: Box, means: Array, noisy: Array, flags: Array, weight: Array | int
) -> BlockSums:
    step = max(int(np.prod(model.shape)) // _STATISTICS_PIXELS, 1)
    residual = ResidualSums.of(means, noisy, flags, model.noise, step)
    cells = error_cells(means, noisy, flags, model.noise, model.clip, step, weight)
    zones = cell_zones(box, model.shape, step)
    patterns = pattern_cells(means, noisy, flags, model.cfa, step)
    return BlockSums(residual, [cells], [zones], [patterns])
