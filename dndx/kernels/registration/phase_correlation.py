"""The shift of each window to about a pixel, by phase correlation, and their consensus."""

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.compile import Array
from dndx.kernels.geometry import Window
from dndx.kernels.registration.luminance import STEP, luminance
from dndx.kernels.registration.motion import TERMS, Measurement, Motion, fit_terms

_SMALLEST_SIDE = 16
_DETAIL = 11  # grey pixels
# Standard deviations of the correlation surface. Noise alone reaches about 5.
_SIGNIFICANT = 7.0
# Windows agree if their shifts differ by less than a turn of about a degree would make them.
_SLACK, _TURN = 3.0, 0.02


def correlate(window: Window) -> list[Measurement]:
    """The window's shift, or nothing if it has no clear one."""
    reference = luminance(window.reference, window.cfa, np.full(len(window.reference), np.inf))
    noisy = luminance(window.noisy, window.cfa, np.full(len(window.noisy), np.inf))
    known = np.isfinite(reference) & np.isfinite(noisy)
    if min(known.any(axis=0).sum(), known.any(axis=1).sum()) < _SMALLEST_SIDE:
        return []
    inside = np.ix_(known.any(axis=1), known.any(axis=0))
    surface = _surface(reference[inside], noisy[inside])
    peak = np.unravel_index(np.argmax(surface), surface.shape)
    strength = float(surface[peak] / (surface.std() + 1e-30))
    if strength < _SIGNIFICANT:
        return []
    lag = [_vertex(surface[:, peak[1]], int(peak[0])), _vertex(surface[peak[0]], int(peak[1]))]
    information = np.eye(2) * min(strength / _SIGNIFICANT, 3) ** 2
    return [Measurement(window.centre, STEP * np.array(lag), information)]


def consensus(found: list[Measurement], size: tuple[int, int]) -> Motion:
    """The motion that most windows share. Repeated patterns and movers mislead the others."""
    if not found:
        return Motion([0, 0], size)
    positions, shifts, information = map(np.array, zip(*found, strict=True))
    apart = np.linalg.norm(positions[:, None] - positions, axis=2)
    differ = np.linalg.norm(shifts[:, None] - shifts, axis=2)
    closeness = np.maximum(1 - (differ / (_SLACK + _TURN * apart)) ** 2, 0)
    best = np.argmax(closeness @ information[:, 0, 0])
    agreeing = [m for m, close in zip(found, closeness[best], strict=True) if close > 0]
    start = Motion(shifts[best], size)
    return fit_terms(agreeing, start, TERMS[1] if len(agreeing) >= 4 else TERMS[0])[0]


def _surface(reference: Array, noisy: Array) -> Array:
    shape = [fft.next_fast_len(n, real=True) for n in reference.shape]
    taper = np.outer(*(np.minimum(2 * np.hanning(n), 1) for n in reference.shape))
    spectra = [
        fft.rfft2(_even_detail(grey) * taper.astype(np.float32), shape)
        for grey in (reference, noisy)
    ]
    cross = spectra[1] * np.conj(spectra[0])
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    # The finest detail is mostly noise, which whitening would lift to the level of the scene.
    cross *= np.exp(-0.5 * (frequency / 0.2) ** 2) / (np.abs(cross) + 1e-20)
    return np.asarray(fft.irfft2(cross, shape))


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
    between = (after - before) / (2 * (2 * at - before - after) + 1e-30)
    return float((index + len(line) // 2) % len(line) - len(line) // 2 + between)
