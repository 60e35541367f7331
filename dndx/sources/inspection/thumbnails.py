"""Whether two frames show the same picture, from thumbnails small enough to keep as text."""

import base64
from functools import lru_cache

import numpy as np

from dndx.kernels.compile import Array

_ROWS, _COLUMNS = 16, 24
_STEPS_A_STOP = 16  # one byte then spans the 16 stops below white
_UNKNOWN = 0


def thumbnail(intensity: Array) -> str | None:
    """Log brightness of a (y, x) plane on a fixed grid, or None where there is only noise."""
    if intensity.shape[0] < _ROWS or intensity.shape[1] < 2 * _COLUMNS:
        return None
    even, odd = _cells(intensity[:, ::2]), _cells(intensity[:, 1::2])
    if _correlation(_slopes(even), _slopes(odd)) < 0.5:
        return None
    mean = (even + odd) / 2
    codes = 255 + _STEPS_A_STOP * np.log2(mean.clip(2**-15, 1))
    is_sound = (mean > 3 * np.std(even - odd) / 2) & (mean < 0.9)
    codes = np.where(is_sound, codes.round(), _UNKNOWN).astype(np.uint8)
    return base64.b64encode(codes.tobytes()).decode()


def thumbnail_correlation(first: str, second: str) -> float | None:
    """Correlation of the edges of two thumbnails, whatever the exposure. None if too few show."""
    slopes = _edges(first), _edges(second)
    shared = np.isfinite(slopes[0] + slopes[1])
    return _correlation(slopes[0][shared], slopes[1][shared]) if shared.sum() >= 40 else None


@lru_cache(maxsize=4096)
def _edges(picture: str) -> Array:
    codes = np.frombuffer(base64.b64decode(picture), np.uint8).reshape(_ROWS, _COLUMNS)
    return _slopes(np.where(codes == _UNKNOWN, np.nan, codes))


def _cells(plane: Array) -> Array:
    for axis, count in enumerate((_ROWS, _COLUMNS)):
        starts = np.arange(count) * plane.shape[axis] // count
        sizes = np.expand_dims(np.diff(starts, append=plane.shape[axis]), 1 - axis)
        plane = np.add.reduceat(plane, starts, axis) / sizes
    return plane


def _slopes(cells: Array) -> Array:
    return np.concatenate([np.diff(cells, axis=0).ravel(), np.diff(cells, axis=1).ravel()])


def _correlation(a: Array, b: Array) -> float:
    norm = np.linalg.norm(a) * np.linalg.norm(b)
    return float(a @ b / norm) if norm else 0.0
