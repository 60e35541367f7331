"""Mistakes that leave a denoiser's output with the right shape, and with a meaningless score."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from dndx.kernels.types import Array

# Undoing a mistake must leave less than this share of the squared distance from the input. For a
# sound output, chance does not come near it.
_SHARE_LEFT = 0.25
_BLOCK, _LEAST_BLOCKS = 4, 6  # means of blocks show the picture where noise hides it in pixels
_USUAL_GAINS = (0.01, 4.0)


def likely_fault(noisy: Array, output: Array) -> str | None:
    """What seems wrong with an output (channel, y, x), which should lie near its input.

    >>> noisy = np.random.default_rng(0).random((4, 16, 16))
    >>> likely_fault(noisy, noisy[::-1]), likely_fault(noisy, 0.9 * noisy)
    ('has its channels exchanged', None)
    """
    views = [(noisy.astype(float), output.astype(float))]
    if min(noisy.shape[1:]) >= _BLOCK * _LEAST_BLOCKS:
        views.append((_block_means(noisy), _block_means(output)))
    for given, result in views:
        limit = _SHARE_LEFT * np.mean(np.square(result - given))
        for fault, undone in _undone(given, result):
            if np.mean(np.square(undone - given)) < limit:
                return fault
    return None


def _undone(given: Array, result: Array) -> Iterator[tuple[str, Array]]:
    """Each mistake, with the result as it would be without it."""
    gain = np.sum(result * given) / max(np.sum(given * given), np.finfo(float).tiny)
    if gain > _USUAL_GAINS[1]:
        yield "is far brighter than its input, as if in 0..255 and not in 0..1", result / gain
    elif 0 < gain < _USUAL_GAINS[0]:
        yield "is far darker than its input, as if divided by 255", result / gain
    likeness = np.einsum("ayx,byx->ab", given, result)
    yield "has its channels exchanged", result[linear_sum_assignment(likeness, maximize=True)[1]]
    if result.shape[1] == result.shape[2]:
        yield "is transposed", result.swapaxes(1, 2)
    for axes in (1, 2, (1, 2)):
        yield "is flipped", np.flip(result, axes)
    # In a frame that is darker than its noise, a sound result is near 0 too.
    if given.shape[2] > 1 and given.mean() > np.diff(given).std():
        yield "is near 0, as if it were the noise and not the picture", given - result


def _block_means(planes: Array) -> Array:
    rows, columns = (side // _BLOCK for side in planes.shape[1:])
    whole = planes[:, : rows * _BLOCK, : columns * _BLOCK]
    return np.asarray(whole.reshape(-1, rows, _BLOCK, columns, _BLOCK).mean((2, 4), dtype=float))
