"""Errors that a truth shares with its noisy frame, so that no residual shows them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dndx.truth.kernels.residual.fixed_pattern import FixedPattern
from dndx.truth.methods import FitResult
from dndx.truth.records import PairParameters

_UPPER_SQUARE = 3  # a Gaussian's square is below this many variances nine times in ten
_SHORT = 0.5  # a gain below which shading is the noisy frame's, rather than the reference's


class SharedError(NamedTuple):
    """Variances: what is expected, and the most that cannot be ruled out. It may also be none."""

    expected: float
    most: float
    advice: str


def shared_errors(
    fit: FitResult, pattern: FixedPattern, fainter: float, parameters: PairParameters
) -> Iterator[SharedError]:
    """The `pattern` is a covariance of the two frames. Its variance in the truth is `fainter`."""
    advice = (
        "The sensor's fixed pattern is in the truth: add dark frames, or move the camera by a few "
        "pixels between the frames."
    )
    if not pattern.variance:
        advice = "A faint fixed pattern cannot be ruled out, and would be in the truth."
    elif parameters.method == "given":
        advice = (
            "The truth shares noise with the noisy frame: it was made with that frame, or holds "
            "the sensor's fixed pattern."
        )
    yield SharedError(max(pattern.variance - fainter, 0), pattern.most, advice)
    unseen = float(parameters.unseen_variance.mean())
    yield SharedError(
        unseen,
        _UPPER_SQUARE * (unseen + parameters.doubted_variance),
        "A wrong or uneven black level cannot be ruled out, and would be in the truth: add dark "
        "frames, at the pictures' ISO, exposure time and temperature.",
    )
    # The truth follows the noisy frame's shading, whether or not it is light.
    if not parameters.darks and np.median(fit.alpha1) < _SHORT:
        advice = "Dark shading cannot be ruled out, and would be in the truth: add dark frames."
        yield SharedError(0.0, fit.drift, advice)
