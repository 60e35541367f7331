"""The sensor's fixed pattern in a truth: the offsets and gains of single pixels.

If the camera stood still, the truth and the noisy frame share it, so their residual cannot show it.
But it is white, and a lens draws ever less towards the finest detail. So it is the floor of the two
frames' cross-spectrum, to which their independent noises add nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.robust import level_groups
from dndx.kernels.types import Array

# Of a cell: its squared level, plain and with balanced colours; the cross-spectrum's mean in three
# bands; and the variance that noise gives the last.
_SQUARE, _BALANCED, _COARSE, _MIDDLE, _FINE, _VARIANCE = range(6)
_CELL = 16  # sensor pixels a side, rounded to whole periods of the colour filter
_CUTS = np.array([0.3, 0.75])  # shares of the frequencies, between the bands
_DARKEST = 0.2  # of the brightest colour: one that is darker is not raised further
_REPEATS = 4  # the taper makes so many neighbouring frequencies tell the same
_FEWEST_CELLS = 16
_MOST_CELLS = 1000  # of a block
_MISFIT = 0.2  # of the variance: few cells are flat, and the pattern may differ elsewhere
_BIAS = 0.3  # of the variance: the most that tests/truth/test_fixed_pattern.py finds
_GROUPS = 4  # of cells of like detail, at each level


@dataclass(frozen=True)
class PatternSettings:
    """The scene's own detail leaks into the finest band, by a share that is fitted."""

    # Tuned on still shoots of benchmarks/sweep.py, and on tests/truth/test_fixed_pattern.py:
    coarse: float = 0.02  # the weight of the coarse band in that detail, beside the middle one
    leak: tuple[float, float] = (0.25, 0.05)  # the share that is expected, and its deviation
    leak_spread: float = 0.2  # of the share, from one group of cells to another
    white: float = 0.65  # of the middle band, that a pattern must make in the cells that show it
    significant: float = 2.5  # standard errors
    # Set by hand:
    gains: float = 0.015  # the most by which a sensor's pixels differ, unless a pattern shows more


DEFAULT = PatternSettings()


class FixedPattern(NamedTuple):
    variance: float  # the mean over valid pixels; 0 if none shows
    most: float  # the variance that cannot be ruled out


def pattern_cells(
    mean: Array, noisy: Array, flags: Array, cfa: ColourFilter, row_step: int = 1
) -> Array:
    """(figure, cell) for `estimate_pattern`, from valid cells in every `row_step`th row of them."""
    height, width = (max(round(_CELL / n), 2) for n in cfa.period)
    rows, columns = mean.shape[1] // height, mean.shape[2] // width
    step = max(row_step, rows * columns // _MOST_CELLS)

    def cells(planes: Array) -> Array:
        """(cell, channel, y, x)"""
        part = planes[:, : rows * height, : columns * width]
        part = part.reshape(len(part), rows, height, columns, width)[:, ::step]
        return part.transpose(1, 3, 0, 2, 4).reshape(-1, len(part), height, width)

    truth, seen = cells(mean), cells(noisy)
    is_valid = ~cells(flags).any(axis=(1, 2, 3)) & np.isfinite(truth + seen).all(axis=(1, 2, 3))
    truth, seen = truth[is_valid], seen[is_valid]
    levels = _colour_means(truth, cfa)
    # Colours of one contrast leave little of the scene's detail at the colour filter's frequencies.
    balance = 1 / np.maximum(levels, _DARKEST * np.abs(levels).max(axis=1, keepdims=True) + 1e-12)
    balance /= np.sqrt(np.mean(balance**2, axis=1, keepdims=True))
    ours, theirs = (_spectra(planes, balance, cfa) for planes in (truth, seen))
    sizes = np.abs(ours), np.abs(theirs)
    weights = _bands(sizes[0].sum(axis=0), np.multiply((height, width), cfa.period))
    power = np.prod([size**2 @ weights[-1] for size in sizes], axis=0, dtype=float)
    squares = np.mean(levels**2, axis=1), np.mean((levels * balance) ** 2, axis=1)
    shared = weights @ (ours * theirs.conj()).real.T
    return np.vstack([*squares, shared, power * _REPEATS / np.count_nonzero(weights[-1])])


def _colour_means(cells: Array, cfa: ColourFilter) -> Array:
    """(cell, channel). Means of single channels would turn a slope into steps, one a period."""
    is_alike = np.equal.outer(list(cfa.colours), list(cfa.colours))
    return np.asarray(cells.mean(axis=(2, 3), dtype=float) @ (is_alike / is_alike.sum(axis=0)))


def _spectra(cells: Array, balance: Array, cfa: ColourFilter) -> Array:
    """(cell, frequency) of the mosaic, less each colour's mean, which would draw the filter."""
    detail = cells - _colour_means(cells, cfa).astype(np.float32)[..., None, None]
    detail *= balance.astype(np.float32)[..., None, None]
    shape = np.multiply(cells.shape[2:], cfa.period)
    mosaics = detail[:, cfa.channel_at].transpose(0, 3, 1, 4, 2).reshape(-1, *shape)
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in shape))
    mosaics *= (taper / np.linalg.norm(taper)).astype(np.float32)
    return np.asarray(fft.fft2(mosaics)).reshape(-1, taper.size)


def estimate_pattern(cells: Array, *, settings: PatternSettings = DEFAULT) -> FixedPattern:
    """Offsets plus gains, fitted mostly to the cells with the least detail."""
    if cells.shape[1] < _FEWEST_CELLS:
        return FixedPattern(0.0, 0.0)
    cells, rows = cells.astype(float), []
    for group in level_groups(np.sqrt(cells[_SQUARE])):
        # The coarse band sorts, as its noise is independent of the bands that measure.
        by_detail = group[np.argsort(cells[_COARSE, group], kind="stable")]
        for part in np.array_split(by_detail, min(_GROUPS, len(group) // _FEWEST_CELLS + 1)):
            _, square, coarse, middle, fine, variance = cells[:, part].mean(axis=1)
            detail = max(middle - fine + settings.coarse * (coarse - fine), 0)
            error = np.sqrt(variance / len(part) + (settings.leak_spread * detail) ** 2) + 1e-30
            rows.append((1, square, detail, fine, middle, error))
    rows.append((0, 0, 1, settings.leak[0], 0, settings.leak[1]))  # the prior
    *terms, fine, middle, error = np.array(rows).T
    design = np.transpose(terms / error)
    scale = np.linalg.norm(design, axis=0) + 1e-30
    design /= scale
    solution, _ = nnls(design, fine / error)
    usual, used = np.array([1, cells[_SQUARE].mean(), 0]) / scale, solution > 0
    spread = usual[used] @ np.linalg.pinv(design[:, used].T @ design[:, used]) @ usual[used]
    variance = float(usual @ solution)
    most = variance * (1 + _BIAS) + 2 * float(np.sqrt(spread + (_MISFIT * variance) ** 2))
    # In a scene that is all texture, the fit alone would find a floor where it has no cells.
    scores = design[:, :2] @ solution[:2]
    if np.linalg.norm(scores[scores * error > settings.white * middle]) > settings.significant:
        return FixedPattern(variance, most)
    return FixedPattern(0.0, min(most, settings.gains**2 * float(cells[_SQUARE].mean())))


def _bands(power: Array, shape: Array) -> Array:
    """(band, frequency): weights that average a spectrum over three bands, from the one in which
    the scene has most `power` to the one with least. Which those are depends on the colour filter.
    """
    # The axes hold the stripes of rows and columns, and straight edges.
    is_off_axes = np.outer(*(np.abs(fft.fftfreq(n, 1 / n)) > 1.5 for n in shape)).ravel()
    order = np.flatnonzero(is_off_axes)[np.argsort(-power[is_off_axes], kind="stable")]
    bands = np.zeros((3, len(power)), np.float32)
    for band, members in zip(bands, np.split(order, (_CUTS * len(order)).astype(int)), strict=True):
        band[members] = 1 / len(members)
    return bands
