"""Noise from a single frame, after Foi, Trimeche, Katkovnik and Egiazarian (2008).

One level of a wavelet transform: the diagonal detail gives the variance and the approximation the
intensity, on level sets away from edges. Texture counts as noise, so it is exact on charts only.
"""

import numpy as np

from dndx.calibration.kernels.level_sets import Curve, LevelSets
from dndx.kernels.edges import RING_MARGIN, surroundings
from dndx.kernels.types import Array

_ROOT_3 = 3**0.5
_LOW_PASS = np.array([1 + _ROOT_3, 3 + _ROOT_3, 3 - _ROOT_3, 1 - _ROOT_3], "f4") / 8  # Daubechies 2
_HIGH_PASS = _LOW_PASS[::-1] * np.array([1, -1, 1, -1], "f4") * np.float32(2**0.5)
_SCATTER = 1.1  # relative variance of the mean of two squares whose roots correlate by 0.32
_EDGE_LIMIT = 27  # in variances of a pixel: three times what noise alone gives


def wavelet_samples(planes: Array) -> Array:
    """(4, channel, place): smoothed level, level, squared detail, and whether no edge is near."""
    # Detail one pixel further along the diagonal is nearly independent, and doubles the sample.
    phases = planes[:, :-1, :-1], planes[:, 1:, 1:]
    level = _halve(phases[0], _LOW_PASS)
    detail = np.add(*(_halve(phase, _HIGH_PASS) ** 2 for phase in phases)) / 2
    inner = np.s_[:, RING_MARGIN:-RING_MARGIN, RING_MARGIN:-RING_MARGIN]
    smooth, edge = np.stack([surroundings(plane) for plane in level], axis=1)
    variance = np.stack([surroundings(plane)[0] for plane in detail])
    calm = edge < _EDGE_LIMIT * variance
    samples = np.stack([smooth, level[inner], detail[inner], calm]).reshape(4, len(planes), -1)
    return samples[..., np.isfinite(samples).all(axis=(0, 1))]


def foi_curve(samples: Array, groups: Array, clip: Array) -> Curve:
    smooth, level, squares, calm = samples
    calm = (calm > 0) & (level < clip[:, 1:])
    sets = LevelSets(
        smooth, groups, float(np.median(squares[calm])) ** 0.5 / 2 if calm.any() else 1
    )
    # Five times the deviation that the upper quartile suggests; only defects lie beyond.
    used = calm & (squares < 19 * sets.quantile(squares, calm, 0.75)[sets.index])
    error = np.sqrt(_SCATTER / np.maximum(sets.sum(used), 1))
    return sets.curve(sets.mean(level, used), sets.mean(squares, used), error, 0 * error, clip=clip)


def _halve(planes: Array, taps: Array) -> Array:
    for _ in range(2):
        count = max(planes.shape[1] // 2 - 1, 0)
        rows = sum(tap * planes[:, k : k + 2 * count : 2] for k, tap in enumerate(taps))
        planes = np.swapaxes(rows, 1, 2)
    return planes
