"""The last pass: each block's predictions are averaged, and A is undone (Eq. 12)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.reductions import FramePair
from dndx.kernels.compile import Array
from dndx.kernels.flags import USER
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.residual.bad_pixels import fill_invalid
from dndx.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel, Prediction

# A block is 2048 sensor pixels a side: 16 MB a float32 array, and whole chunks of the store.
_CHUNKS_A_BLOCK = 4
_STATISTICS_PIXELS = 1_500_000


class Block(NamedTuple):
    truth: Array
    reasons: Array
    sums: ResidualSums


def block_boxes(pair: FramePair) -> list[list[Box]]:
    rows, columns = chunk_shape(pair.cfa.period)
    return Box.whole(pair.noisy.shape).tiles(_CHUNKS_A_BLOCK * rows, _CHUNKS_A_BLOCK * columns)


def read_noisy(noisy: Reader, mask: Reader | None, box: Box) -> tuple[Array, Array | None]:
    """The noisy frame with NaN where the user masked it, and that mask."""
    planes = noisy.read(box)
    if mask is None:
        return planes, None
    masked = mask.read(box)[0] > 0
    planes[:, masked] = np.nan
    return planes, masked


def make_block(
    model: NoiseModel,
    box: Box,
    outer: Box,
    predictions: Sequence[Prediction],
    references: Sequence[Reader],
    noisy: Reader,
    mask: Reader | None,
    is_given: bool,
) -> Block:
    seen, masked = read_noisy(noisy, mask, outer)
    made = (p.predict(r, seen, outer, box) for p, r in zip(predictions, references, strict=True))
    means, reasons = next(made)
    if len(predictions) > 1:
        votes = np.where(reasons == 0, np.float32(1), np.float32(1e-6))
        for mean, reason in made:
            # A reference counts where it is valid; where none is, all count alike.
            vote = np.where(reason == 0, np.float32(1), np.float32(1e-6)) * np.isfinite(mean)
            votes += vote
            means = np.where(np.isnan(means), mean, means)
            means += np.where(vote > 0, (mean - means) * (vote / votes), 0)
            reasons = (reasons | reason) * ((reasons > 0) & (reason > 0))
    seen = np.ascontiguousarray(seen[box.within(outer)])
    if masked is not None:
        reasons |= masked[box.within(outer)] * np.uint8(USER)
    for c, debias in enumerate(model.debias):
        ceiling = np.inf if is_given else debias.ceiling
        fill_invalid(means[c], seen[c], reasons[c], model.noise[c], ceiling)
    # Either is made from the other in place, around the statistics, which are those of the means.
    truth = means.copy() if is_given else means
    for c, debias in enumerate(model.debias if is_given else ()):
        debias.forward(means[c])
    step = max(int(np.prod(model.shape)) // _STATISTICS_PIXELS, 1)
    sums = ResidualSums.of(means, seen, reasons, model.noise, model.clip, step)
    for c, debias in enumerate(() if is_given else model.debias):
        debias.inverse(truth[c])
    return Block(truth, reasons, sums)
