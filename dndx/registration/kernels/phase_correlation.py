"""The shift of each window to about a pixel, by phase correlation, and their consensus.

A picture that repeats matches itself at many lags. Whatever does not repeat tells them apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from dndx.kernels.geometry import Window
from dndx.kernels.motion import TERMS, Measurement, Motion, fit_terms
from dndx.kernels.types import Array
from dndx.registration.kernels.luminance import ROW_SHARE, STEP, grey_pictures

_RINGS = np.array([0.02, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.32, 0.4])  # cycles a grey pixel
_ITERATIONS = 4
_FURTHEST = 2.0  # grey pixels from the start, beyond which the steps have lost the peak
_TAPER_LOSS = 1.3  # the taper makes neighbouring frequencies repeat each other by this factor
_SMALLEST_SIDE = 16  # grey pixels
_DETAIL = 11  # grey pixels; what is smoother than this may be lighting
_PASSBAND = 0.2  # cycles a grey pixel; finer detail is mostly noise, which whitening would lift

_TRIED = 8  # of the lags at which a picture repeats
_TAPS = 5  # a side of the kernel that is fitted, to take up the fraction of a pixel and the blur


@dataclass(frozen=True)
class ShiftSettings:
    """When a shift is clear or has rivals, when windows agree, and when noise explains it."""

    # Derived:
    still: float = 11.8  # chi squared of two freedoms that noise exceeds once in 370 times, as 3σ
    # Set by hand, on no recorded data:
    significant: float = 7.0  # standard deviations of the correlation; noise alone reaches about 5
    similar: float = 0.6  # of the best correlation; a photograph's second peak has about a quarter
    least_correlation: float = 0.25  # noise stays below this, even that of rows
    clearly_more: float = 0.15  # a rival is ruled out if it leaves this share more residual,
    aliasing: float = 5e-4  # and this share of the picture's variance, which aliasing could leave
    tolerance: float = 3.0  # sensor pixels by which windows that agree may differ,
    radians: float = 0.02  # beyond what this rotation makes them
    dim: float = 0.8  # frames whose detail correlates less than this are mostly noise
    noisy: float = 0.03  # sensor pixels; with a smaller standard error, any shift is taken as found
    bias: float = 0.05  # sensor pixels by which a sensor's uneven noise moves a dim frame's shift


DEFAULT = ShiftSettings()


class Match(NamedTuple):
    """What one window found. Shifts are (y, x) in sensor pixels."""

    measurement: Measurement
    rivals: Array  # (n, 2): other shifts that may fit as well, as the picture repeats
    is_dim: bool  # its shift is then the likeliest, and its information is exact


def correlate(window: Window, *, settings: ShiftSettings = DEFAULT) -> list[Match]:
    """The window's shift, or nothing if it has no clear one."""
    reference, noisy = grey_pictures(window, with_saturated=True)
    known = np.isfinite(reference) & np.isfinite(noisy)
    if min(known.any(axis=0).sum(), known.any(axis=1).sum()) < _SMALLEST_SIDE:
        return []
    inside = np.ix_(known.any(axis=1), known.any(axis=0))
    reference, noisy = (_level_rows(grey[inside], known[inside]) for grey in (reference, noisy))
    phase, plain = _surfaces(reference, noisy)
    peak = np.array(np.unravel_index(np.argmax(phase), phase.shape))
    strength = float(phase.max() / (phase.std() + 1e-30))
    is_clear, rivals = strength >= settings.significant, np.empty((0, 2))
    lags = _similar_lags(plain, phase, peak if is_clear else None, settings)
    if len(lags) > 1:
        lag, is_sure = _best_lag(reference, noisy, lags, settings)
        peak, rivals = lag % phase.shape, rivals if is_sure else STEP * lags
    elif not is_clear:
        return []
    surface = plain if len(lags) > 1 else phase
    lag = np.array([_vertex(surface[:, peak[1]], peak[0]), _vertex(surface[peak[0]], peak[1])])
    information = np.eye(2) * np.clip(strength / settings.significant, 1, 3) ** 2
    likeliest = _likeliest_shift(reference, noisy, lag) if plain[*peak] < settings.dim else None
    if likeliest:
        lag, information = likeliest
        information = information / STEP**2
    return [Match(Measurement(window.centre, STEP * lag, information), rivals, bool(likeliest))]


def consensus(
    found: list[Match], size: tuple[int, int], *, settings: ShiftSettings = DEFAULT
) -> Motion:
    """The motion that most windows share. Repetition and moved objects mislead the others."""
    if not found:
        return Motion([0, 0], size)
    agreeing = _largest_agreement(found, settings)
    sure = [match for match in agreeing if not len(match.rivals)]
    windows = [match.measurement for match in sure or agreeing]
    start = Motion(windows[0].shift, size)
    motion = fit_terms(windows, start, TERMS[1] if len(windows) >= 4 else TERMS[0])[0]
    motion.is_ambiguous = not sure
    motion.is_still = all(match.is_dim for match in agreeing) and _is_still(windows, settings)
    if motion.is_still:
        motion.coefficients = np.zeros((1, 2))
    return motion


def _largest_agreement(found: list[Match], settings: ShiftSettings) -> list[Match]:
    """The window whose shift suits most others, and then those that found the same."""
    positions, shifts, information = map(
        np.array, zip(*(m.measurement for m in found), strict=True)
    )
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    tolerance = settings.tolerance + settings.radians * distances

    def closeness(options: list[Array]) -> Array:
        """(window's shift, other window): 1 for the same shift, and 0 beyond the tolerance."""
        gaps = [np.linalg.norm(shifts[:, None] - o, axis=2).min(axis=1) for o in options]
        return np.asarray(np.maximum(1 - (np.transpose(gaps) / tolerance) ** 2, 0))

    weights = np.where([m.is_dim for m in found], 1, information[:, 0, 0])
    support = closeness([np.vstack([m.measurement.shift, m.rivals]) for m in found]) @ weights
    # Where the picture repeats all shifts have like support, and a window that is sure decides.
    best = int(np.argmax(support * np.where([len(m.rivals) for m in found], 1, 2)))
    same = closeness(list(shifts[:, None]))[best] > 0
    return [found[best], *(m for n, m in enumerate(found) if same[n] and n != best)]


def _is_still(windows: list[Measurement], settings: ShiftSettings) -> bool:
    """Whether noise alone explains the windows' shifts, and is too strong to look for less."""
    information = np.sum([w.information for w in windows], axis=0)
    covariance = np.linalg.inv(information)
    mean = covariance @ np.sum([w.information @ w.shift for w in windows], axis=0)
    offset = mean @ np.linalg.solve(covariance + settings.bias**2 * np.eye(2), mean)
    scatter = np.mean([(w.shift - mean) @ w.information @ (w.shift - mean) for w in windows])
    is_noisy = np.linalg.eigvalsh(covariance)[-1] > settings.noisy**2
    is_even = scatter < 2 + settings.still / len(windows) ** 0.5
    return bool(is_noisy and offset < settings.still and is_even)


def _level_rows(grey: Array, known: Array) -> Array:
    return np.asarray(grey / grey.mean(axis=1, keepdims=True, where=known) ** ROW_SHARE)


def _surfaces(reference: Array, noisy: Array) -> tuple[Array, Array]:
    """By lag: the phase correlation, and the correlation coefficient, which is 0 far out."""
    shape = [fft.next_fast_len(n, real=True) for n in reference.shape]
    tapers = [np.minimum(2 * np.hanning(n), 1) for n in reference.shape]
    taper = np.outer(*tapers).astype(np.float32)
    details = [_even_detail(grey) * taper for grey in (reference, noisy)]
    cross = fft.rfft2(details[1], shape) * np.conj(fft.rfft2(details[0], shape))
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    whitened = cross * (np.exp(-0.5 * (frequency / _PASSBAND) ** 2) / (np.abs(cross) + 1e-20))
    overlap = np.outer(*(_overlap(line, n) for line, n in zip(tapers, shape, strict=True)))
    energy = np.sqrt(np.square(details[0]).sum() * np.square(details[1]).sum()) + 1e-20
    return fft.irfft2(whitened, shape), fft.irfft2(cross, shape) / (energy * overlap)


def _overlap(taper: Array, size: int) -> Array:
    """The share of a line that two frames have in common at each lag; infinite if under half."""
    lags = np.minimum(np.arange(size), size - np.arange(size))
    shares = np.correlate(taper, taper, "full")[len(taper) - 1 + lags] / (taper @ taper)
    return np.where(shares > 0.5, shares, np.inf)


def _even_detail(grey: Array) -> Array:
    """Detail of one contrast everywhere, so that a bold object counts by its area alone."""
    known = np.isfinite(grey)
    grey = np.where(known, grey, np.nanmean(grey))
    detail = (grey - ndimage.uniform_filter(grey, _DETAIL)) * known
    contrast = np.abs(ndimage.uniform_filter(np.abs(detail), _DETAIL))
    return np.asarray(detail / (contrast + np.float32(1e-4)))


def _vertex(line: Array, index: int) -> float:
    """The signed position of a peak on a circular line, between the samples."""
    before, at, after = line[index - 1], line[index], line[(index + 1) % len(line)]
    between = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -0.5, 0.5)
    return float((index + len(line) // 2) % len(line) - len(line) // 2 + between)


def _likeliest_shift(reference: Array, noisy: Array, start: Array) -> tuple[Array, Array] | None:
    """The shift near `start` of pictures that are mostly noise, and its information, if they tell.

    Each frequency counts by how coherent the two are there (Knapp and Carter, "The generalized
    correlation method for estimation of time delay", 1976).
    """
    whole = np.rint(start).astype(int)
    moved = ndimage.shift(reference, whole, order=0, cval=np.nan)
    known = np.isfinite(moved + noisy)
    if not known.any():
        return None
    inside = np.ix_(known.any(axis=1), known.any(axis=0))
    first, second = (_spectrum(np.where(known, grey, np.nan)[inside]) for grey in (moved, noisy))
    height, width = known[inside].shape
    frequency = np.stack(np.meshgrid(fft.fftfreq(height), fft.rfftfreq(width), indexing="ij"))
    ring = np.searchsorted(_RINGS, np.hypot(*frequency))
    # Frequencies on the axes hold the noise of rows and columns, and bands of flicker.
    is_off_axes = np.abs(frequency.T * (height, width)).min(-1).T > 1.5
    used = (ring > 0) & (ring < len(_RINGS)) & is_off_axes
    ring, first, second = ring[used], first[used], second[used]
    omega = 2 * np.pi * frequency[:, used]
    count = np.bincount(ring).clip(1)

    def ring_mean(values: Array) -> Array:
        return np.asarray((np.bincount(ring, values) / count)[ring])

    power = ring_mean(np.abs(first) ** 2) * ring_mean(np.abs(second) ** 2) + 1e-30
    shift = start - whole
    for _ in range(_ITERATIONS):
        cross = second * np.conj(first) * np.exp(1j * (shift @ omega))
        # Less one standard error, or rings of pure noise would seem to inform.
        shared = (ring_mean(cross.real) - np.sqrt(power / count[ring])).clip(0)
        weight = shared / np.maximum(power - shared**2, 1e-3 * power)
        curvature = (omega * weight * cross.real) @ omega.T
        if not np.linalg.eigvalsh(curvature)[0] > 0:
            return None
        pulls = omega * weight * cross.imag
        shift = shift - np.linalg.solve(curvature, pulls.sum(axis=1))
    if np.hypot(*(shift + whole - start)) > _FURTHEST:
        return None
    scatter = _TAPER_LOSS * pulls @ pulls.T + 1e-12 * curvature
    return shift + whole, curvature @ np.linalg.solve(scatter, curvature)


def _spectrum(grey: Array) -> Array:
    taper = np.outer(*(np.minimum(4 * np.hanning(n), 1) for n in grey.shape))
    return np.asarray(fft.rfft2(np.nan_to_num(grey - np.nanmean(grey)) * taper))


def _similar_lags(
    correlation: Array, phase: Array, peak: Array | None, settings: ShiftSettings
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


def _best_lag(
    reference: Array, noisy: Array, lags: Array, settings: ShiftSettings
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
