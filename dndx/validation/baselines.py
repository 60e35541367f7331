"""The methods that Figure 5 of the paper compares against."""

import numpy as np
from scipy import fft, optimize

from dndx.kernels.edges import RING_MARGIN, surroundings
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.tobit import LevelTable, fit_table

_LEVELS = 500
_CENSORED, _UNCENSORED = np.array([0.0, 1.0]), np.array([-np.inf, np.inf])
_UPSAMPLING = 100


def even_pixels(reference: Array, noise: Array) -> Array:
    """The half of a plane with the weakest edges for its level, less what is clipped."""
    level, edge = surroundings(reference)
    strength = edge / noise_variance(level, *noise)
    keep = np.pad(strength < np.median(strength), RING_MARGIN)
    return np.asarray(keep & (reference > 0) & (reference < 1))


def regressions(reference: Array, noisy: Array, beta: Array) -> dict[str, Array]:
    """(α1, α2) by each model, from the same pixels. `beta` is the noise of both frames together."""
    binned = (np.rint(np.sqrt(reference) * _LEVELS) / _LEVELS) ** 2
    tobit, plain = (LevelTable.of_pixels(binned, noisy, clip) for clip in (_CENSORED, _UNCENSORED))
    weight = np.sqrt(plain.count)
    line = np.polyfit(plain.level, plain.mean, 1, w=weight)
    sigma = np.sqrt(noise_variance(plain.level, *beta))
    even_noise = np.array([*line, 0, np.var(noisy - np.polyval(line, reference))])

    def misfit_of_clipped_line(alpha: Array) -> Array:
        return np.asarray(weight * (np.polyval(alpha, plain.level).clip(0, 1) - plain.mean))

    return {
        "heteroscedastic Tobit": _tobit(tobit, np.array([*line, *beta]), fit_noise=False),
        "homoscedastic Tobit": _tobit(tobit, even_noise, fit_noise=True),
        "heteroscedastic least squares": np.polyfit(plain.level, plain.mean, 1, w=weight / sigma),
        "homoscedastic least squares": line,
        "RENOIR": optimize.least_squares(misfit_of_clipped_line, line, method="lm").x,
    }


def _tobit(table: LevelTable, guess: Array, *, fit_noise: bool) -> Array:
    return fit_table(table, guess, np.array([True, True, False, fit_noise]))[0][:2]


def dft_shift(reference: Array, noisy: Array) -> Array:
    """(y, x) in plane pixels, by the upsampled cross-correlation of Guizar-Sicairos et al. (2008).

    Planes are (channel, y, x). They are tapered, or the borders would pull the peak towards 0.
    """
    shape = np.array(reference.shape[1:])
    taper = np.outer(*(np.hanning(size) ** 0.5 for size in shape)).astype(np.float32)
    spectra = [
        fft.fft2((p - p.mean(axis=(1, 2), keepdims=True)) * taper) for p in (reference, noisy)
    ]
    cross = (spectra[0].conj() * spectra[1]).sum(axis=0)
    peak = np.array(np.unravel_index(fft.ifft2(cross).real.argmax(), cross.shape))
    steps = np.arange(-0.75 * _UPSAMPLING, 0.75 * _UPSAMPLING + 1) / _UPSAMPLING
    lags = ((peak + shape // 2) % shape - shape // 2)[:, None] + steps
    down, across = (
        np.exp(2j * np.pi * np.outer(lag, fft.fftfreq(size)))
        for lag, size in zip(lags, shape, strict=True)
    )
    fine = (down @ cross @ across.T).real
    return np.asarray(lags[(0, 1), np.unravel_index(fine.argmax(), fine.shape)])
