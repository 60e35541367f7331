"""Whether frames are linear in the light: by their contrasts, their noise and their rows."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.kernels.geometry import MARGIN, Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array

_CELL = 16  # sensor pixels; its mean hardly depends on blur, or on a fraction of a pixel's shift
_TILE = 4  # cells a side, over which the light is taken to change by one factor
_FEWEST_TILES, _MOST_TILES = 24, 400

_PATCH = 8  # plane pixels a side
_TAPS = 5  # sensor pixels a side, of the reference, that predict a pixel of the noisy frame
_FEWEST_PATCHES = 8
_PATCH_ERROR = 0.4  # of the logarithm of one patch's variance, when many give a median
_LEVEL_STEP = 1.3  # from one set of patches to the next

_ROW_PERIOD = 4  # rows of a plane; it takes in gains that alternate by rows and by pairs of rows


@dataclass(frozen=True)
class LinearitySettings:
    """For a bent response, and for rows of alternating gain."""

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


DEFAULT = LinearitySettings()


def local_lines(window: Window, settings: LinearitySettings) -> Array:
    """(tile, 5): y and x on the sensor, each frame's mean, and the ratio of their contrasts."""
    side = np.maximum(np.rint(_CELL / np.array(window.cfa.period)).astype(int), 1)
    cells = [_blocks(planes, *side).mean(axis=(-2, -1)) for planes in _unclipped(window)]
    if min(cells[0].shape[1:]) < _TILE:
        return np.empty((0, 5))
    tiles = sliding_window_view(np.array(cells), (_TILE, _TILE), (-2, -1))[:, :, ::2, ::2]
    means = tiles.mean(axis=(-2, -1))
    reference, noisy = tiles - means[..., None, None]
    rr, rn, nn = (
        (a * b).sum(axis=(-2, -1))
        for a, b in [(reference, reference), (reference, noisy), (noisy, noisy)]
    )
    follows = rn > settings.follows * np.sqrt(rr * nn)
    corners = window.box[:2] + (2 * np.argwhere(follows)[:, 1:] + _TILE / 2) * side
    slopes = np.sqrt(nn[follows] / rr[follows])
    return np.column_stack([corners * window.cfa.period, *means[:, follows], slopes])


def contrast_exponent(lines: Array) -> float:
    """The e of noisy = gain·reference^e + offset, as near to 1 as the `local_lines` allow.

    The tangents of that curve meet the axis at (1 - e)·noisy + offset. Unlike a curve through the
    whole frame, they are not bent by a cloud or by vignetting.
    """
    from scipy.stats import theilslopes  # a fifth of all imports, which only workers need

    if len(lines) < _FEWEST_TILES:
        return 1.0
    _, _, reference, noisy, slope = lines[:: len(lines) // _MOST_TILES + 1].T
    if not np.ptp(noisy):
        return 1.0
    line = theilslopes(noisy - slope * reference, noisy, 0.999)
    return float(1 - np.clip(0, line.low_slope, line.high_slope))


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


def noise_by_level(patches: Array, settings: LinearitySettings) -> Array:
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


def row_gains(window: Window, settings: LinearitySettings) -> Array:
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


def _unclipped(window: Window) -> list[Array]:
    """Each frame's core, with NaN where it is saturated."""
    frames = (window.reference, window.reference_clip), (window.noisy, window.noisy_clip)
    return [
        np.where(planes[:, *window.core] < clip[:, 1:, None], planes[:, *window.core], np.nan)
        for planes, clip in frames
    ]


def _blocks(planes: Array, rows: int, columns: int) -> Array:
    """(channel, y, x) as (channel, block's y, block's x, rows, columns), less incomplete blocks."""
    down, across = planes.shape[1] // rows, planes.shape[2] // columns
    whole = planes[:, : down * rows, : across * columns]
    return whole.reshape(len(planes), down, rows, across, columns).swapaxes(2, 3)
