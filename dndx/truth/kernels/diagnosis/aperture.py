"""What another aperture changes between two frames: the blur, and the light in the corners."""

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
_COHERENT = 0.9  # in the lowest band, where nothing moved and the tile has detail
_VAGUE = 1.0  # pixels²; a tile that allows a wider range about 0 tells nothing
_FEWEST_LINES = 24
_ROUND = 3.0  # the most by which vignetting may fall faster along one axis than along the other


def blur_differences(window: Window, motion: Motion) -> Array:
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
    is_detailed = rn[:, 0] > _COHERENT * np.sqrt(rr * nn)[:, 0]
    nearest = np.where(least > 0, least, np.minimum(most, 0))
    return np.asarray(nearest[is_detailed & ((most - least < _VAGUE) | (np.abs(nearest) > 0))])


def vignetting(lines: Array, size: tuple[int, int]) -> float:
    """The log of the gain in the corners over that in the middle, from `local_lines`.

    It is 0 unless the gain is a bowl around the middle, which a cloud or flicker does not make.
    """
    if len(lines) < _FEWEST_LINES:
        return 0.0
    y, x = ((lines[:, :2] - np.divide(size, 2)) / (np.hypot(*size) / 2)).T
    _, _, reference, noisy, slope = lines.T
    signal = noisy - np.median(noisy - slope * reference)
    is_lit = (signal > 0) & (reference >= np.quantile(reference, 0.25))
    terms = np.column_stack([y * y, x * x, x * y, y, x, np.ones_like(x)])[is_lit]
    gain = np.log(signal[is_lit] / reference[is_lit].clip(1e-9))
    if len(gain) < _FEWEST_LINES // 2 or np.ptp(y * y + x * x) < 0.25:
        return 0.0
    weights = np.ones(len(gain))
    for _ in range(5):
        bowl = np.linalg.lstsq(terms * weights[:, None], gain * weights)[0]
        misses = np.abs(gain - terms @ bowl)
        weights = 1 / (1 + (misses / (3 * np.median(misses) + 1e-9)) ** 2)
    depth = bowl[:2] @ np.square(size) / np.square(size).sum()
    is_round = bowl[0] * bowl[1] > 0 and 1 / _ROUND < bowl[0] / bowl[1] < _ROUND
    is_centred = np.abs(bowl[2:5]).max() < 0.4 * abs(depth)
    return (
        float(depth) if is_round and is_centred and np.median(misses) < 0.08 * abs(depth) else 0.0
    )
