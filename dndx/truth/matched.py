"""The default method: kernels matched to the pair, automatic masks, and an adaptive filter.

A first pass with generic kernels finds what moved and how the light changed. With that left out,
motion and kernels are fitted for the second pass, which makes the truth.
"""

from dataclasses import replace

import numpy as np

from dndx.calibration.tobit import TobitFit
from dndx.graphs.frames import Reader
from dndx.graphs.pair import MAX_SHIFT, FramePair
from dndx.graphs.tasks import Lazy, task
from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.cells import CellMask, CellSums, cell_size, cell_sums
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.drift import Drift, fit_drift
from dndx.kernels.kriging import Layout, generic_kernels
from dndx.kernels.matched_fit import Equations, solve
from dndx.kernels.motion import Motion
from dndx.kernels.movers import find_movers
from dndx.kernels.resample import Resampler
from dndx.kernels.residual import flag_outliers
from dndx.kernels.types import Array
from dndx.kernels.window import MARGIN, Window
from dndx.truth.alignment import align, refine
from dndx.truth.blocks import block_boxes, read_noisy
from dndx.truth.prediction import Findings, Link, Sensor, scaled_noise
from dndx.truth.warp import Warp

# Plane pixels of the noisy frame in which a peak of the reference may echo.
_HALO = 8
_FLOOR = 0.2  # of the mean level: below it, a residual no longer counts relative to the level
_FIT_TILE = np.array([32, 32])
# Weights of 1/σ² would fit the shadows at the cost of bright edges, where the errors are.
_EVENNESS = np.float32(3)


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return _HALO, _HALO


def plan(link: Link, sensor: Lazy, references: int) -> Lazy:
    """A lazy `Prediction` from one of `references` that will be averaged."""
    pair = align(link.pair)
    fit = link.tobit(pair)
    known = link.reference_noise, pair.reference_clip, references
    warp = task("plan", _generic_warp, sensor, pair.motion, fit, mean_levels(pair), *known)
    pair, size = pair.after(warp), cell_size(pair.noisy.shape)
    sums = [
        [
            task("find_movers", _block_sums, warp, box, size, *pair.readers(box.grown(_HALO)))
            for box in row
        ]
        for row in block_boxes(pair)
    ]
    changes = task("find_movers", _changes, sums, size, pair.cfa.period)
    moved = task("find_movers", _mask_of, changes)
    pair = refine(replace(pair, moved=moved).after(moved))
    warp = task("plan", _following, warp, pair.motion)
    equations = pair.reduce(_equations, warp, changes, references, stage="match_kernels")
    return task("match_kernels", MatchedPrediction, warp, changes, equations)


class MatchedPrediction:
    def __init__(self, warp: Warp, changes: tuple[CellMask, Drift], equations: Equations) -> None:
        self._moved, self._drift = changes
        generic = warp.resampler
        table, freedom = solve(equations, generic.layout, generic.table)
        self._warp = warp.using(Resampler(generic.layout, generic.motion, table, MAX_SHIFT))
        # The drift's overall line is the gain once more, now from all that did not move.
        slope, offset = self._drift.overall
        alpha1, alpha2 = warp.fit.alpha1 * (1 - slope), warp.fit.alpha2 * (1 - slope) - offset
        noise_error = scaled_noise(self._resampled_noise(), alpha1)
        leak = self._drift.leak + freedom / max(equations.pixels, 1)
        self.findings = Findings(alpha1, alpha2, generic.motion, noise_error, leak)

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        means, reasons = self._warp.predict(reference, noisy, outer, box)
        reasons |= self._moved.read(box) * np.uint8(flags.MOVED)
        for c, mean in enumerate(means):
            self._drift.subtract(mean, box, c)
            flag_outliers(mean, noisy[c][box.within(outer)], reasons[c], self._warp.sensor.noise[c])
        return means, reasons

    def _resampled_noise(self) -> Array:
        """β of the reference's noise behind the kernels, averaged over the frame."""
        warp, frame = self._warp, Box.whole(self._warp.sensor.shape)
        tiles = warp.resampler.tiles(frame, np.array(frame.shape) // 12 + 1)
        noise = np.empty_like(warp.reference_noise)
        for c in range(len(noise)):
            centres, weights, _ = warp.resampler.taps(tiles, c, frame)
            under = warp.resampler.layout.tap_channels[centres]
            beta = warp.reference_noise[under]
            beta[..., 0] *= warp.levels[under] / warp.levels[c]
            noise[c] = (weights[..., None] ** 2 * beta).sum(axis=1).mean(axis=0)
        return noise


def _generic_warp(
    sensor: Sensor,
    motion: Motion,
    fit: TobitFit,
    levels: Array,
    reference_noise: Array,
    clip: Array,
    references: int,
) -> Warp:
    layout = Layout(sensor.cfa)
    resampler = Resampler(layout, motion, generic_kernels(layout, levels, references), MAX_SHIFT)
    return Warp(sensor, resampler, fit, reference_noise, clip, levels)


def mean_levels(pair: FramePair) -> Lazy:
    return task("levels", _ratio, pair.reduce(_levels))


def _levels(window: Window) -> Array:
    planes = window.reference[:, ::4, ::4]
    return np.stack([np.nansum(planes, axis=(1, 2), dtype=float), np.isfinite(planes).sum((1, 2))])


def _ratio(totals: Array) -> Array:
    return np.asarray(np.maximum(totals[0] / np.maximum(totals[1], 1), 1e-4))


def _following(warp: Warp, motion: Motion) -> Warp:
    return warp.using(Resampler(warp.resampler.layout, motion, warp.resampler.table, MAX_SHIFT))


def _block_sums(
    warp: Warp, box: Box, size: int, reference: Reader, noisy: Reader, mask: Reader | None
) -> CellSums:
    outer = box.grown(_HALO)
    seen, _ = read_noisy(noisy, mask, outer)
    means, reasons = warp.predict(reference, seen, outer, box)
    seen = np.ascontiguousarray(seen[box.within(outer)])
    floor = _FLOOR * np.mean(np.abs(warp.levels * warp.fit.alpha1)) + 1e-6
    return cell_sums(means, seen, reasons, warp.sensor.noise, size, floor)


def _changes(
    blocks: list[list[CellSums]], size: int, period: tuple[int, int]
) -> tuple[CellMask, Drift]:
    cells = CellSums(*(np.block([[b[part] for b in row] for row in blocks]) for part in (0, 1)))
    moved = find_movers(cells, size, period)
    return CellMask(moved, size), fit_drift(cells.channels, ~moved, size, period)


def _mask_of(changes: tuple[CellMask, Drift]) -> CellMask:
    return changes[0]


def _equations(
    window: Window, warp: Warp, changes: tuple[CellMask, Drift], references: int
) -> Equations:
    resampler, box, outer = warp.resampler, window.box, window.box.grown(MARGIN)
    equations = Equations(resampler.layout)
    source = outer.moved(-window.offset[0], -window.offset[1])
    tiles = resampler.tiles(box, np.minimum(_FIT_TILE, 2 * resampler.tile))
    reach = resampler.reach(tiles)
    tiles = tiles.only(((reach[:, :2] >= source[:2]) & (reach[:, 2:] <= source[2:])).all(axis=1))
    if not len(tiles.boxes):
        return equations
    planes = warp.continued(window.reference.copy(), source)
    means, reasons = warp.predict_from(planes, source, window.noisy, outer, box, tiles)
    np.nan_to_num(planes, copy=False)
    for c, mean in enumerate(means):
        (beta1, beta2), gain = warp.sensor.noise[c], warp.fit.alpha1[c]
        noisy = np.ascontiguousarray(window.noisy[c][window.core])
        changes[1].subtract(mean, box, c)
        flag_outliers(mean, noisy, reasons[c], warp.sensor.noise[c])
        variance = np.float32(beta1) * np.maximum(mean, 0) + np.float32(beta2)
        # Within a deviation of a clip level, the noisy frame hardly follows the reference.
        room = np.minimum(mean - warp.sensor.clip[c, 0], warp.sensor.clip[c, 1] - mean)
        usable = (reasons[c] == 0) & np.isfinite(noisy + mean) & (room * np.abs(room) > variance)
        typical = np.float32(beta1 * gain * warp.levels[c] + beta2)
        root = np.where(usable, np.sqrt(typical / (variance + _EVENNESS * typical)), 0)
        error = np.where(usable, (noisy - mean) / np.float32(gain), 0)
        shared = warp.reference_noise[c] @ (warp.levels[c], 1) * (1 - 1 / references)
        equations.include(resampler, planes, source, tiles, c, (error, root, box), shared)
    return equations
