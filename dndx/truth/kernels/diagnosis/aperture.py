"""What another aperture changes between two frames: the blur, and the light in the corners."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from dndx.kernels.geometry import MARGIN, Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.registration.kernels.luminance import STEP, luminance

_TILE = 32  # grey pixels
_BANDS = np.array([0.012, 0.045, 0.08, 0.12, 0.17])  # cycles a sensor pixel
_TAPER_LOSS = 3.8  # under Hann's window, this many frequencies tell as much as one would alone
_FEWEST_TILES, _FEWEST_LINES = 6, 24


@dataclass(frozen=True)
class ApertureSettings:
    """Blur is a σ² in pixels², and the depth of vignetting the logarithm of a gain."""

    # Set by hand, on no recorded data:
    blurred: float = 0.25  # a shake of one pixel gives 0.04, and f/8 for f/2.8 about 0.3
    blurred_share: float = 0.35  # of the tiles, since a shallow focus leaves some of them sharp
    coherent: float = 0.9  # in the lowest band, where nothing moved and the tile has detail
    vague: float = 1.0  # a tile that allows a wider range of blur about 0 tells nothing
    least_depth: float = 0.1
    roundness: float = 3.0  # times faster, at most, that it falls along one axis than the other
    off_centre: float = 0.4  # of the depth: the most that the bowl's tilt and twist may be
    misfit: float = 0.08  # of the depth: the most by which the median tile may miss the bowl


DEFAULT = ApertureSettings()


def blur_differences(window: Window, motion: Motion, settings: ApertureSettings) -> Array:
    """For each detailed tile, the reference's σ² of blur less the noisy frame's, in pixels².

    It is the value nearest to 0 that the tile allows. Noise and aliasing in either frame lower
    their coherence, so the true ratio of contrasts lies between the two regressions' slopes.
    """
    clips = window.reference_clip[:, 1], window.noisy_clip[:, 1]
    frames = zip((window.reference, window.noisy), clips, strict=True)
    greys = np.array([luminance(planes, window.cfa, clip) for planes, clip in frames])
    rim = MARGIN * min(window.cfa.period) // STEP
    if min(greys.shape[1:]) < _TILE + 2 * rim:
        return np.empty(0)
    tiles = sliding_window_view(greys[:, rim:-rim, rim:-rim], (_TILE, _TILE), (1, 2))
    tiles = tiles[:, :: _TILE // 2, :: _TILE // 2]
    known = np.isfinite(tiles).all(axis=(0, -2, -1))
    tiles = tiles[:, known] - tiles[:, known].mean(axis=(-2, -1), keepdims=True)
    reference, noisy = fft.rfft2(tiles * np.outer(np.hanning(_TILE), np.hanning(_TILE)))
    frequency = np.array(np.meshgrid(fft.fftfreq(_TILE), fft.rfftfreq(_TILE), indexing="ij")) / STEP
    centres = (
        np.multiply(window.box[:2], window.cfa.period) + (np.argwhere(known) + 1) * _TILE * STEP / 2
    )
    shifts = motion.at(*centres.T) - np.multiply(window.offset, window.cfa.period)
    reference *= np.exp(-2j * np.pi * np.tensordot(shifts, frequency, 1))
    # Bands of flicker lie on the vertical axis.
    band = np.digitize(np.hypot(*frequency), _BANDS) * (frequency[1] > 0)
    members = band[..., None] == np.arange(1, len(_BANDS))
    rr, rn, nn = (
        np.tensordot((a * b.conj()).real, members, 2) + 1e-20
        for a, b in [(reference, reference), (reference, noisy), (noisy, noisy)]
    )
    error = np.sqrt((rr * nn - rn**2).clip(0) * _TAPER_LOSS / (2 * members.sum(axis=(0, 1))))
    shared = np.maximum(rn - 2 * error, 1e-30)
    gain = (rn / rr)[:, :1].clip(1e-30), (nn / rn)[:, :1].clip(1e-30)  # in the lowest band
    squared = ((_BANDS[:-1] + _BANDS[1:]) / 2) ** 2
    scale = 2 * np.pi**2 * (squared[1:] - squared[0])  # a Gaussian passes exp(-2π²σ²f²)
    least = (np.log(shared / rr / gain[1])[:, 1:] / scale).max(axis=1)
    most = (np.log(nn / shared / gain[0])[:, 1:] / scale).min(axis=1)
    is_detailed = rn[:, 0] > settings.coherent * np.sqrt(rr * nn)[:, 0]
    nearest = np.where(least > 0, least, np.minimum(most, 0))
    is_telling = (most - least < settings.vague) | (np.abs(nearest) > 0)
    return np.asarray(nearest[is_detailed & is_telling])


def blur_difference(blurs: Array, settings: ApertureSettings) -> float:
    """From `blur_differences`. Its sign says which frame is the more blurred; 0 if neither is."""
    if len(blurs) < _FEWEST_TILES:
        return 0.0
    found = max(np.quantile(blurs, [settings.blurred_share, 1 - settings.blurred_share]), key=abs)
    return float(found) if abs(found) > settings.blurred else 0.0


def vignetting(lines: Array, size: tuple[int, int], settings: ApertureSettings) -> float:
    """The log of the gain in the corners over that in the middle, from `local_lines`.

    It is 0 unless the gain is a deep bowl around the middle, which no cloud or flicker makes.
    """
    if len(lines) < _FEWEST_LINES:
        return 0.0
    y, x = ((lines[:, :2] - np.divide(size, 2)) / (np.hypot(*size) / 2)).T
    _, _, reference, noisy, slope = lines.T
    signal = noisy - np.median(noisy - slope * reference)
    is_bright = (signal > 0) & (reference >= np.quantile(reference, 0.25))
    terms = np.column_stack([y * y, x * x, x * y, y, x, np.ones_like(x)])[is_bright]
    gain = np.log(signal[is_bright] / reference[is_bright].clip(1e-9))
    if len(gain) < _FEWEST_LINES // 2 or np.ptp(y * y + x * x) < 0.25:
        return 0.0
    weights = np.ones(len(gain))
    for _ in range(5):
        bowl = np.linalg.lstsq(terms * weights[:, None], gain * weights)[0]
        misses = np.abs(gain - terms @ bowl)
        weights = 1 / (1 + (misses / (3 * np.median(misses) + 1e-9)) ** 2)
    depth = bowl[:2] @ np.square(size) / np.square(size).sum()
    down, across, *tilts, _ = bowl
    is_round = down * across > 0 and 1 / settings.roundness < down / across < settings.roundness
    is_centred = np.abs(tilts).max() < settings.off_centre * abs(depth)
    is_bowl = is_round and is_centred and np.median(misses) < settings.misfit * abs(depth)
    return float(depth) if is_bowl and abs(depth) > settings.least_depth else 0.0
