"""Measures of what the method assumes: a linear sensor, and one lens setting for both frames.

Contrasts, noise and rows tell the first; the blur tells the second.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from dndx.kernels.geometry import MARGIN, Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.registration.kernels.luminance import STEP, luminance

_CELL = 16  # sensor pixels; its mean hardly depends on blur, or on a fraction of a pixel's shift
_TILE = 4  # cells a side, over which the light is taken to change by one factor
_FEWEST_LINES, _MOST_LINES = 24, 400
_SLOPE_DEVIATIONS = 3.2905

_PATCH = 8  # plane pixels a side
_TAPS = 5  # sensor pixels a side, of the reference, that predict a pixel of the noisy frame
_FEWEST_PATCHES = 8
_PATCH_ERROR = 0.4  # of the logarithm of one patch's variance, when many give a median
_LEVEL_STEP = 1.3  # from one set of patches to the next

_ROW_PERIOD = 4  # rows of a plane; it takes in gains that alternate by rows and by pairs of rows

_SIDE = 32  # grey pixels, of a tile whose blur is measured
_BANDS = np.array([0.012, 0.045, 0.08, 0.12, 0.17])  # cycles a sensor pixel
_TAPER_LOSS = 3.8  # under Hann's window, this many frequencies tell as much as one would alone
_FEWEST_BLURS = 6
_FALSE_BLURS = 0.15  # of sound tiles: two standard errors, to either side, in three bands


@dataclass(frozen=True)
class DiagnosisSettings:
    """For rows of alternating gain, a bent response, blur and a given truth."""

    # Derived:
    alternating: float = 1.4  # a ratio of gains: half a stop, as ISOs alternate by a stop or more
    rounding: float = 1.5e-3  # a σ this small may be the rounding to 8 bits, which gives 1.1e-3
    # Set by hand, on no recorded data:
    row_offset: float = 0.01  # intensity; a smaller difference may be of the rows' black levels
    follows: float = 0.97  # the correlation of a tile's cells, where nothing moved
    curved: float = 1.12  # an exponent; the truth follows a response that is bent by a few percent
    curved_if_blurred: float = 1.4  # as blur lowers contrast too
    textured: float = 1.25  # times more variance in a level's rougher patches than in its smoothest
    texture_left: float = 0.04  # of a level's variance
    midtone: float = 0.2  # in frames that reach this intensity the variance must not fall (Eq. 2b);
    bright: float = 0.45  # in those that reach this one it must grow, from the midtones on,
    least_growth: float = 0.35  # to this power, as even a phone's does. A gamma of g leaves 2 - g
    blurred: float = 0.25  # σ² in pixels²; a shake of one pixel gives 0.04, f/8 for f/2.8 0.3
    blurred_share: float = 0.35  # of the tiles, since a shallow focus leaves some of them sharp
    coherent: float = 0.9  # in the lowest band, where nothing moved and the tile has detail
    vague: float = 1.0  # a tile that allows a wider range of blur about 0 tells nothing
    misplaced: float = 0.5  # sensor pixels between a given truth and its noisy frame


DEFAULT = DiagnosisSettings()


def local_lines(window: Window, settings: DiagnosisSettings) -> Array:
    """(tile, 3): each frame's mean, and the ratio of their contrasts."""
    side = np.maximum(np.rint(_CELL / np.array(window.cfa.period)).astype(int), 1)
    cells = [_blocks(p[:, *window.core], *side).mean(axis=(-2, -1)) for p in window.unclipped()]
    if min(cells[0].shape[1:]) < _TILE:
        return np.empty((0, 3))
    tiles = sliding_window_view(np.array(cells), (_TILE, _TILE), (-2, -1))[:, :, ::2, ::2]
    means = tiles.mean(axis=(-2, -1))
    reference, noisy = tiles - means[..., None, None]
    rr, rn, nn = (
        (a * b).sum(axis=(-2, -1))
        for a, b in [(reference, reference), (reference, noisy), (noisy, noisy)]
    )
    follows = rn > settings.follows * np.sqrt(rr * nn)
    slopes = np.sqrt(nn[follows] / rr[follows])
    return np.column_stack([*means[:, follows], slopes])


def contrast_exponent(lines: Array) -> float:
    """The e of noisy = gain·reference^e + offset, as near to 1 as the `local_lines` allow.

    The tangents of that curve meet the axis at (1 - e)·noisy + offset. Unlike a curve through the
    whole frame, they are not bent by a cloud or by vignetting.
    """
    if len(lines) < _FEWEST_LINES:
        return 1.0
    reference, noisy, slope = lines[:: len(lines) // _MOST_LINES + 1].T
    if not np.ptp(noisy):
        return 1.0
    return float(1 - np.clip(0, *slope_interval(noisy, noisy - slope * reference)))


def slope_interval(x: Array, y: Array) -> tuple[float, float]:
    """Sen's (1968) interval for the median of all pairs' slopes, at 99.9%.

    Importing SciPy's would take a fifth of a worker's start.
    """
    across, up = x[:, None] - x, y[:, None] - y
    slopes, n = np.sort(up[across > 0] / across[across > 0]), len(x)
    reach = _SLOPE_DEVIATIONS * np.sqrt(n * (n - 1) * (2 * n + 5) / 18)  # of Kendall's score
    low, high = round((len(slopes) - reach) / 2) - 1, round((len(slopes) + reach) / 2)
    return slopes[max(low, 0)], slopes[min(high, len(slopes) - 1)]


def patch_noise(window: Window, motion: Motion) -> Array:
    """(patch, 3) of one channel: its mean, the variance that the reference does not predict, and
    the roughness of the reference there."""
    channel, period = len(window.noisy) // 2, np.array(window.cfa.period)
    noisy, clip = window.noisy[channel][window.core], window.noisy_clip[channel]
    rest = np.rint(motion.at(*window.centre) - window.offset * period).astype(int)
    top, left = (
        MARGIN * period + window.cfa.sites[channel] - rest.clip(-period, period) - _TAPS // 2
    )
    around = sliding_window_view(window.cfa.merge(window.reference), (_TAPS, _TAPS))
    taps = around[top :: period[0], left :: period[1]][: noisy.shape[0], : noisy.shape[1]]
    # The finest detail alone, which a change of light does not reach.
    theirs, ours = _diagonal_detail(taps.reshape(*noisy.shape, -1)), _diagonal_detail(noisy)
    known = np.isfinite(theirs.sum(axis=-1) + ours)
    design = theirs[known].astype(float)
    predicted = theirs @ np.linalg.lstsq(design.T @ design, design.T @ ours[known])[0]
    maps = np.array([noisy[1:, 1:], (ours - predicted) ** 2, predicted**2])
    patches = _blocks(maps, _PATCH, _PATCH).mean(axis=(-2, -1)).reshape(3, -1).T
    # Clipping takes noise away.
    level, variance, _ = patches.T
    room = np.minimum(clip[1] - level, level - clip[0])
    return np.asarray(patches[(room > 3 * np.sqrt(variance)) & (level > 0) & (variance > 0)])


def noise_by_level(patches: Array, settings: DiagnosisSettings) -> Array:
    """(level, 3): intensity, variance and its relative error, where `patch_noise` is only noise."""
    level, variance, roughness = patches.T
    steps, found = np.floor(np.log(level) / np.log(_LEVEL_STEP)), []
    for step in np.unique(steps):
        # The reference chooses the smooth patches, so that the choice cannot favour low noise.
        alike = np.flatnonzero(steps == step)
        smooth, middling, _ = np.array_split(alike[np.argsort(roughness[alike], kind="stable")], 3)
        if len(middling) < _FEWEST_PATCHES:
            continue
        noise = np.median(variance[smooth])
        if np.median(variance[middling]) < settings.textured * noise:
            found.append((np.median(level[smooth]), noise, _PATCH_ERROR / len(smooth) ** 0.5))
    return np.reshape(found, (-1, 3))


def row_gains(window: Window, settings: DiagnosisSettings) -> Array:
    """(1, frame): how many times brighter some rows are than those in between."""
    found = []
    for planes in (window.reference, window.noisy):
        blocks = _blocks(planes[:, *window.core], _ROW_PERIOD, _ROW_PERIOD)
        places = np.moveaxis(blocks, (3, 4), (0, 1)).reshape(_ROW_PERIOD, _ROW_PERIOD, -1)
        is_whole = np.isfinite(places).all(axis=(0, 1))
        pattern = places.sum(axis=2, dtype=float, where=is_whole) / max(is_whole.sum(), 1)
        rows, columns = (pattern.mean(axis=axis).clip(settings.row_offset / 16) for axis in (1, 0))
        # A colour filter that was stated wrongly makes the columns alternate too.
        ratio = rows.max() / rows.min() * columns.min() / columns.max()
        found.append(ratio if np.ptp(rows) > settings.row_offset else 1.0)
    return np.array([found])


def _diagonal_detail(planes: Array) -> Array:
    """Of the first two axes. White noise keeps its variance."""
    return np.asarray(np.diff(np.diff(planes, axis=0), axis=1) / 2)


def _blocks(planes: Array, rows: int, columns: int) -> Array:
    """(channel, y, x) as (channel, block's y, block's x, rows, columns), less incomplete blocks."""
    down, across = planes.shape[1] // rows, planes.shape[2] // columns
    whole = planes[:, : down * rows, : across * columns]
    return whole.reshape(len(planes), down, rows, across, columns).swapaxes(2, 3)


def blur_differences(window: Window, motion: Motion, settings: DiagnosisSettings) -> Array:
    """For each detailed tile, the reference's σ² of blur less the noisy frame's, in pixels².

    It is the value nearest to 0 that the tile allows, or NaN if it allows much. Noise and aliasing
    lower the frames' coherence, so the true ratio of contrasts lies between the two
    regressions' slopes.
    """
    greys = np.array([luminance(planes, window.cfa) for planes in window.unclipped()])
    rim = MARGIN * min(window.cfa.period) // STEP
    if min(greys.shape[1:]) < _SIDE + 2 * rim:
        return np.empty(0)
    tiles = sliding_window_view(greys[:, rim:-rim, rim:-rim], (_SIDE, _SIDE), (1, 2))
    tiles = tiles[:, :: _SIDE // 2, :: _SIDE // 2]
    known = np.isfinite(tiles).all(axis=(0, -2, -1))
    tiles = tiles[:, known] - tiles[:, known].mean(axis=(-2, -1), keepdims=True)
    reference, noisy = fft.rfft2(tiles * np.outer(np.hanning(_SIDE), np.hanning(_SIDE)))
    frequency = np.array(np.meshgrid(fft.fftfreq(_SIDE), fft.rfftfreq(_SIDE), indexing="ij")) / STEP
    centres = (
        np.multiply(window.box[:2], window.cfa.period) + (np.argwhere(known) + 1) * _SIDE * STEP / 2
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
    return np.asarray(np.where(is_telling, nearest, np.nan)[is_detailed])


def blur_difference(blurs: Array, settings: DiagnosisSettings) -> float:
    """From `blur_differences`. Its sign says which frame is the more blurred; 0 if neither is."""
    told, by_chance = blurs[np.isfinite(blurs)], _FALSE_BLURS * len(blurs)
    # Under strong noise, only those tiles tell anything that chance has carried away from 0.
    if len(told) < max(_FEWEST_BLURS, by_chance + 3 * by_chance**0.5):
        return 0.0
    found = max(np.quantile(told, [settings.blurred_share, 1 - settings.blurred_share]), key=abs)
    return float(found) if abs(found) > settings.blurred else 0.0
