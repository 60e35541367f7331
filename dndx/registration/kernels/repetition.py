"""A picture that repeats matches itself at many lags. Whatever does not repeat tells them apart."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from dndx.kernels.types import Array

_TRIED = 8
_TAPS = 5  # a side of the kernel that is fitted, to take up the fraction of a pixel and the blur


@dataclass(frozen=True)
class RepetitionSettings:
    """Which lags are rivals, and when one of them is ruled out."""

    # Set by hand, on no recorded data:
    similar: float = 0.6  # of the best correlation; a photograph's second peak has about a quarter
    least_correlation: float = 0.25  # noise stays below this, even that of rows
    clearly_more: float = 0.15  # a lag is ruled out if it leaves this share more residual,
    aliasing: float = 5e-4  # and this share of the picture's variance, which aliasing could leave


DEFAULT = RepetitionSettings()


def similar_lags(
    correlation: Array, phase: Array, peak: Array | None, *, settings: RepetitionSettings = DEFAULT
) -> Array:
    """(n, 2): a lag for each hill of the correlation, in falling order of the phase correlation.

    The surfaces have lag 0 at index 0. A ridge is one hill, as it is harmless to slide along a
    straight edge. `peak` is the index of the phase correlation's peak, if that is significant.
    """
    centre = np.array(phase.shape) // 2
    correlation, phase = fft.fftshift(correlation), fft.fftshift(phase)
    high = correlation > max(settings.similar * correlation.max(), settings.least_correlation)
    hills, count = ndimage.label(high, np.ones((3, 3)))
    if count < 2:
        return np.empty((0, 2), int)
    labels = np.arange(1, count + 1)
    # The distance breaks ties along a ridge.
    distance = np.hypot(*(np.indices(phase.shape) - centre[:, None, None])) / max(centre)
    tops = np.array(ndimage.maximum_position(correlation - distance / 2, hills, labels))
    order = np.argsort(-np.asarray(ndimage.maximum(phase, hills, labels)), kind="stable")
    if peak is None:
        return np.asarray(tops[order] - centre)
    first = (peak + centre) % phase.shape
    is_apart = np.abs(tops - first).max(axis=1) > _TAPS // 2
    return np.asarray(np.vstack([first, tops[order[is_apart[order]]]]) - centre)


def best_lag(
    reference: Array, noisy: Array, lags: Array, *, settings: RepetitionSettings = DEFAULT
) -> tuple[Array, bool]:
    """The lag that leaves the least residual, and whether it rules the others out.

    Of lags that fit alike the smallest is taken, since cameras mostly move little.
    """
    by_size = np.argsort(np.hypot(*lags.T), kind="stable")
    tried = lags[[n for n in by_size if n < _TRIED or n == by_size[0]]]
    residuals = [_squared_residual(reference, noisy, lag) for lag in tried]
    floor = settings.aliasing * np.nanvar(noisy)

    def beats(a: int, b: int, share: float, margin: float) -> bool:
        shared = np.isfinite(residuals[a] + residuals[b])
        ours, theirs = residuals[a][shared].sum(), residuals[b][shared].sum()
        return bool(theirs > (1 + share) * ours + margin * shared.sum())

    best = 0
    for n in range(1, len(tried)):
        if beats(n, best, settings.clearly_more / 2, 0):
            best = n
    others = (n for n in range(len(tried)) if n != best)
    return tried[best], all(beats(best, n, settings.clearly_more, floor) for n in others)


def _squared_residual(reference: Array, noisy: Array, lag: Array) -> Array:
    """At every second pixel, after a fit of a kernel and a slight rotation; NaN outside."""
    moved = ndimage.shift(reference, lag, order=0, cval=np.nan)
    padded = np.pad(moved, _TAPS // 2, constant_values=np.nan)
    taps = sliding_window_view(padded, (_TAPS, _TAPS))[::2, ::2]
    middle = _TAPS // 2
    down = taps[..., middle + 1, middle] - taps[..., middle - 1, middle]
    across = taps[..., middle, middle + 1] - taps[..., middle, middle - 1]
    y, x = np.indices(down.shape) / max(down.shape) - 0.5
    terms = np.dstack([taps.reshape(*down.shape, -1), down * x, across * y, np.ones_like(x), y, x])
    target = noisy[::2, ::2]
    known = np.isfinite(terms.sum(axis=-1) + target)
    design = terms[known]
    weights = np.linalg.lstsq(design.T @ design, design.T @ target[known], rcond=1e-12)[0]
    return np.where(known, (target - terms @ weights) ** 2, np.nan)
