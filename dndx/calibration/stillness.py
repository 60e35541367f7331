"""Two equal frames without a picture, such as flat fields, must not be shifted.

Their alignment is a guess, and only in place does their fixed pattern cancel.
"""

from dataclasses import replace

import numpy as np

from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array

_SAMPLE_SHARE = 0.1
_SIMILAR = 2  # a ratio of brightness; beyond it the darker frame's noise hides what a shift mends
# The best of all shifts lowers the difference of pure noise by less than this over √pixels.
_CHANCE = 2.5


def in_place_unless_moved(pair: FramePair) -> FramePair:
    """The pair without its motion, unless that makes the frames clearly more alike."""
    if pair.motion is None:
        return pair
    sample = pair.thinned(_SAMPLE_SHARE)
    sums = [p.reduce(_difference, stage="noise") for p in (sample, replace(sample, motion=None))]
    motion = task("noise", _choose, pair.motion, *sums)
    return replace(pair, motion=motion).after(motion)


def _difference(window: Window) -> Array:
    """The number of pixels, the sums of both frames, and that of their absolute difference."""
    reference, noisy = (planes[:, *window.core] for planes in (window.reference, window.noisy))
    known = np.isfinite(reference + noisy)
    reference, noisy = reference[known], noisy[known]
    totals = reference.sum(dtype=float), noisy.sum(dtype=float)
    gain = np.float32(totals[1] / totals[0] if min(totals) > 0 else 1)
    return np.array([noisy.size, *totals, np.abs(noisy - gain * reference).sum(dtype=float)])


def _choose(motion: Motion, shifted: Array, in_place: Array) -> Motion | None:
    (pixels, _, _, left), (all_pixels, reference, noisy, before) = shifted, in_place
    if not (pixels and reference / _SIMILAR < noisy < reference * _SIMILAR):
        return motion
    return motion if left / pixels < before / all_pixels * (1 - _CHANCE / pixels**0.5) else None
