"""The shift between two pictures that are mostly noise, by maximum likelihood.

Each frequency counts by how coherent the two are there (Knapp and Carter, "The generalized
correlation method for estimation of time delay", 1976). That also gives the shift's covariance.
"""

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.types import Array

_RINGS = np.array([0.02, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.32, 0.4])  # cycles a pixel
_ITERATIONS = 4
_FURTHEST = 2.0  # pixels from the start, beyond which the steps have lost the peak
_TAPER_LOSS = 1.3  # the taper makes neighbouring frequencies repeat each other by this factor


def likeliest_shift(reference: Array, noisy: Array, start: Array) -> tuple[Array, Array] | None:
    """The shift near `start` and its information, in pixels of the pictures, if they tell."""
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
    used = (
        (ring > 0) & (ring < len(_RINGS)) & (np.abs(frequency.T * (height, width)).min(-1).T > 1.5)
    )
    ring, omega, first, second = (
        ring[used],
        2 * np.pi * frequency[:, used],
        first[used],
        second[used],
    )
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
