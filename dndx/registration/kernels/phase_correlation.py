"""The shift of each window to about a pixel, by phase correlation, and their consensus."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.geometry import Window
from dndx.kernels.motion import TERMS, Measurement, Motion, fit_terms
from dndx.kernels.types import Array
from dndx.registration.kernels.coherence import likeliest_shift
from dndx.registration.kernels.luminance import ROW_SHARE, STEP, luminance
from dndx.registration.kernels.repetition import best_lag, similar_lags

_SMALLEST_SIDE = 16  # grey pixels
_DETAIL = 11  # grey pixels; what is smoother than this may be lighting
_PASSBAND = 0.2  # cycles a grey pixel; finer detail is mostly noise, which whitening would lift
# Standard deviations of the correlation surface. Noise alone reaches about 5.
_SIGNIFICANT = 7.0
# Windows agree if their shifts differ by less than a rotation of about a degree would make them.
_TOLERANCE, _RADIANS = 3.0, 0.02
_DIM = 0.8  # frames whose detail correlates less than this are mostly noise
_STILL = 11.8  # chi squared of two freedoms that noise exceeds once in 370 times, as it does 3σ
_NOISY = 0.03  # sensor pixels; with a smaller standard error, any shift is taken as it is found
_BIAS = 0.05  # sensor pixels by which the uneven noise of a real sensor moves a dim frame's shift


class Match(NamedTuple):
    """What one window found. Shifts are (y, x) in sensor pixels."""

    measurement: Measurement
    rivals: Array  # (n, 2): other shifts that may fit as well, as the picture repeats
    is_dim: bool  # its shift is then the likeliest, and its information is exact


def correlate(window: Window) -> list[Match]:
    """The window's shift, or nothing if it has no clear one."""
    unclipped = np.full(len(window.noisy), np.inf)
    reference, noisy = (
        luminance(p, window.cfa, unclipped) for p in (window.reference, window.noisy)
    )
    known = np.isfinite(reference) & np.isfinite(noisy)
    if min(known.any(axis=0).sum(), known.any(axis=1).sum()) < _SMALLEST_SIDE:
        return []
    inside = np.ix_(known.any(axis=1), known.any(axis=0))
    reference, noisy = (_level_rows(grey[inside], known[inside]) for grey in (reference, noisy))
    phase, plain = _surfaces(reference, noisy)
    peak = np.array(np.unravel_index(np.argmax(phase), phase.shape))
    strength = float(phase.max() / (phase.std() + 1e-30))
    is_clear, rivals = strength >= _SIGNIFICANT, np.empty((0, 2))
    lags = similar_lags(plain, phase, peak if is_clear else None)
    if len(lags) > 1:
        lag, is_sure = best_lag(reference, noisy, lags)
        peak, rivals = lag % phase.shape, rivals if is_sure else STEP * lags
    elif not is_clear:
        return []
    surface = plain if len(lags) > 1 else phase
    lag = np.array([_vertex(surface[:, peak[1]], peak[0]), _vertex(surface[peak[0]], peak[1])])
    information = np.eye(2) * np.clip(strength / _SIGNIFICANT, 1, 3) ** 2
    likeliest = likeliest_shift(reference, noisy, lag) if plain[*peak] < _DIM else None
    if likeliest:
        lag, information = likeliest[0], likeliest[1] / STEP**2
    return [Match(Measurement(window.centre, STEP * lag, information), rivals, bool(likeliest))]


def consensus(found: list[Match], size: tuple[int, int]) -> Motion:
    """The motion that most windows share. Repeated patterns and movers mislead the others."""
    if not found:
        return Motion([0, 0], size)
    agreeing = _largest_agreement(found)
    sure = [match for match in agreeing if not len(match.rivals)]
    windows = [match.measurement for match in sure or agreeing]
    start = Motion(windows[0].shift, size)
    motion = fit_terms(windows, start, TERMS[1] if len(windows) >= 4 else TERMS[0])[0]
    motion.is_ambiguous = not sure
    motion.is_still = all(match.is_dim for match in agreeing) and _is_still(windows)
    if motion.is_still:
        motion.coefficients = np.zeros((1, 2))
    return motion


def _largest_agreement(found: list[Match]) -> list[Match]:
    """The window whose shift suits most others, and then those that found the same."""
    positions, shifts, information = map(
        np.array, zip(*(m.measurement for m in found), strict=True)
    )
    tolerance = _TOLERANCE + _RADIANS * np.linalg.norm(positions[:, None] - positions, axis=2)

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


def _is_still(windows: list[Measurement]) -> bool:
    """Whether noise alone explains the windows' shifts, and is too strong to look for less."""
    information = np.sum([w.information for w in windows], axis=0)
    covariance = np.linalg.inv(information)
    mean = covariance @ np.sum([w.information @ w.shift for w in windows], axis=0)
    offset = mean @ np.linalg.solve(covariance + _BIAS**2 * np.eye(2), mean)
    scatter = np.mean([(w.shift - mean) @ w.information @ (w.shift - mean) for w in windows])
    is_noisy = np.linalg.eigvalsh(covariance)[-1] > _NOISY**2
    return bool(is_noisy and offset < _STILL and scatter < 2 + _STILL / len(windows) ** 0.5)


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
    """Detail of one contrast everywhere, so that a bold mover counts by its area alone."""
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
