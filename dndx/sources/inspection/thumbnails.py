"""Compare the pictures and the brightness of frames, by thumbnails small enough to keep as text."""

import base64
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.kernels.types import Array

_ROWS, _COLUMNS = 16, 24
_STEPS_A_STOP = 16  # one byte then spans the 16 stops below white
_UNKNOWN = 0  # the code of a cell that is clipped, or lost in noise


@dataclass(frozen=True)
class ThumbnailSettings:
    """What a thumbnail holds, and when two show one picture."""

    # Set by hand, on no recorded data:
    least_picture: float = 0.5  # the correlation of even and odd columns; below it all is noise
    hot: float = 5  # times the mean step between neighbours, by which a hot pixel stands out
    least_level: float = 3  # of a cell that counts, in standard deviations of its noise
    most_level: float = 0.9  # the intensity from which a cell may be clipped
    fewest_edges: int = 40  # that two thumbnails must both show
    reach: int = 2  # cells by which a hand-held camera may have moved
    alike: float = 0.6  # the correlation from which two surely show one picture
    even_stops: float = 0.3  # within this, a change of exposure alters the middle half of the cells


THUMBNAILS = ThumbnailSettings()


def thumbnail(intensity: Array) -> str | None:
    """Log brightness of a (y, x) plane on a fixed grid, or None where there is only noise."""
    if intensity.shape[0] < _ROWS or intensity.shape[1] < 2 * _COLUMNS:
        return None
    intensity = _without_hot_pixels(intensity)
    # Even and odd columns show the same picture with independent noise.
    even, odd = _cell_means(intensity[:, ::2]), _cell_means(intensity[:, 1::2])
    if _correlation(_edges(even), _edges(odd)) < THUMBNAILS.least_picture:
        return None
    mean, sigma = (even + odd) / 2, np.std(even - odd) / 2
    codes = 255 + _STEPS_A_STOP * np.log2(mean.clip(2**-15, 1))
    is_known = (mean > THUMBNAILS.least_level * sigma) & (mean < THUMBNAILS.most_level)
    codes = np.where(is_known, codes.round(), _UNKNOWN)
    return base64.b64encode(codes.astype(np.uint8).tobytes()).decode()


@lru_cache(maxsize=65536)
def thumbnail_correlation(first: str, second: str, *, may_move: bool = False) -> float | None:
    """Correlation of the edges of two thumbnails, whatever the exposure. None if too few show.

    If the camera `may_move`, it is the best of several shifts.
    """
    ours, theirs = _edges(_stops(first)), _edges(_stops(second))
    if np.isfinite(ours + theirs).sum() < THUMBNAILS.fewest_edges:
        return None
    found = float(_correlation(ours, theirs))
    if may_move and found < THUMBNAILS.alike:
        padded = np.pad(_stops(second), THUMBNAILS.reach, constant_values=np.nan)
        moved = _edges(sliding_window_view(padded, (_ROWS, _COLUMNS)))
        found = float(_correlation(ours, moved).max())
    return found


@lru_cache(maxsize=65536)
def brightness_ratio(first: str, second: str) -> float | None:
    """How many times brighter the first is, if the two show one picture in the same light."""
    if (thumbnail_correlation(first, second) or 0) < THUMBNAILS.alike:
        return None
    low, middle, high = np.nanquantile(_stops(first) - _stops(second), [0.25, 0.5, 0.75])
    return float(2**middle) if high - low < THUMBNAILS.even_stops else None


@lru_cache(maxsize=4096)
def _stops(picture: str) -> Array:
    codes = np.frombuffer(base64.b64decode(picture), np.uint8).reshape(_ROWS, _COLUMNS)
    return np.where(codes == _UNKNOWN, np.nan, codes / _STEPS_A_STOP)


def _without_hot_pixels(rows: Array) -> Array:
    """They lie in even or in odd columns, and would pass for noise that hides a faint picture."""
    beside = np.maximum(rows[:, :-2], rows[:, 2:])
    step = np.abs(np.diff(rows[::8])).mean()
    levelled = rows.copy()
    np.copyto(levelled[:, 1:-1], beside, where=rows[:, 1:-1] - beside > THUMBNAILS.hot * step)
    return levelled


def _cell_means(plane: Array) -> Array:
    for axis, count in enumerate((_ROWS, _COLUMNS)):
        starts = np.arange(count) * plane.shape[axis] // count
        sizes = np.expand_dims(np.diff(starts, append=plane.shape[axis]), 1 - axis)
        plane = np.add.reduceat(plane, starts, axis) / sizes
    return plane


def _edges(cells: Array) -> Array:
    """(..., edge): the differences between neighbours, down and across."""
    steps = (np.diff(cells, axis=axis).reshape(*cells.shape[:-2], -1) for axis in (-2, -1))
    return np.concatenate(list(steps), axis=-1)


def _correlation(a: Array, b: Array) -> Array:
    """Along the last axis, over the places that both know."""
    shared = np.isfinite(a + b)
    a, b = np.where(shared, a, 0), np.where(shared, b, 0)
    norm = np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1)
    return np.asarray((a * b).sum(axis=-1) / np.where(norm > 0, norm, 1))
