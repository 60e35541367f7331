"""The default method: kernels matched to the pair, automatic masks, and an adaptive filter.

A first pass with generic kernels finds what moved and how the light changed. With that left out,
motion and kernels are fitted for the second pass, which makes the truth.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.reductions import MAX_SHIFT, FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.flags import MOVED
from dndx.kernels.geometry import MARGIN, Box, Window
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.registration.motion import Motion
from dndx.kernels.resampling.kernel_fit import NormalEquations, solve
from dndx.kernels.resampling.kriging import SiteClasses, generic_kernels
from dndx.kernels.resampling.resampler import Resampler
from dndx.kernels.residual.cell_sums import CellMask, CellSums, cell_size, cell_sums
from dndx.kernels.residual.change_mask import change_mask
from dndx.kernels.residual.illumination import Illumination, fit_illumination
from dndx.kernels.residual.statistics import flag_outliers
from dndx.registration import align, refine
from dndx.truth.blocks import block_boxes, read_noisy
from dndx.truth.methods import FitResult, NoiseModel, PairInputs, mean_levels, scaled_noise
from dndx.truth.tobit import TobitFit
from dndx.truth.warp import Warp

_FLOOR = 0.2  # of the mean level: below it, a residual no longer counts relative to the level

_PIXELS = 1_200_000  # the kernels then take up less than a thousandth of the noise
_TILE = np.array([32, 32])
# Weights of 1/σ² would fit the shadows at the cost of bright edges, where the errors are.
_EVENNESS = np.float32(3)


class ChangeMaps(NamedTuple):
    moved: CellMask
    illumination: Illumination


def find_changes(pair: FramePair, warp: Delayed) -> Delayed:
    """Lazy `ChangeMaps`, from the residual that `warp` leaves on every pixel."""
    size = cell_size(pair.noisy.shape)
    sums = [
        [task("find_movers", _block_sums, warp, box, size, *pair.readers(box)) for box in row]
        for row in block_boxes(pair)
    ]
    return task("find_movers", _changes, sums, size, pair.cfa.period)


def _block_sums(
    warp: Warp, box: Box, size: int, reference: Reader, noisy: Reader, mask: Reader | None
) -> CellSums:
    seen, _ = read_noisy(noisy, mask, box)
    means, flags = warp.predict(reference, seen, box)
    floor = _FLOOR * np.mean(np.abs(warp.levels * warp.fit.alpha1)) + 1e-6
    return cell_sums(means, seen, flags, warp.model.noise, size, floor)


def _changes(blocks: list[list[CellSums]], size: int, period: tuple[int, int]) -> ChangeMaps:
    cells = CellSums(*(np.block([[b[part] for b in row] for row in blocks]) for part in (0, 1)))
    moved = change_mask(cells, size, period)
    return ChangeMaps(CellMask(moved, size), fit_illumination(cells.channels, ~moved, size, period))


def matching_equations(
    pair: FramePair, warp: Delayed, changes: Delayed, references: int
) -> Delayed:
    """Lazy `NormalEquations` for one of `references` that will be averaged."""
    sampled = pair.noisy.shape[0] * sum(np.prod(box.shape) for box in pair.boxes())
    step = max(int(sampled // _PIXELS), 1)
    return pair.reduce(_equations, warp, changes, references, step, stage="match_kernels")


def _equations(
    window: Window, warp: Warp, changes: ChangeMaps, references: int, step: int
) -> NormalEquations:
    resampler, box, outer = warp.resampler, window.box, window.box.grown(MARGIN)
    equations = NormalEquations(resampler.layout)
    source = outer.moved(-window.offset[0], -window.offset[1])
    tiles = resampler.tiles(box, np.minimum(_TILE, 2 * resampler.tile))
    reach = resampler.reach(tiles)
    is_held = ((reach[:, :2] >= source[:2]) & (reach[:, 2:] <= source[2:])).all(axis=1)
    tiles = tiles.only(np.flatnonzero(is_held)[::step])
    if not len(tiles.boxes):
        return equations
    planes = warp.continued(window.reference.copy(), source)
    means, flags = warp.predict_from(planes, source, window.noisy, outer, box, tiles)
    planes[np.isnan(planes)] = 0
    in_tiles = np.zeros(box.shape, bool)
    for corners in tiles.boxes.tolist():
        in_tiles[Box(*corners).within(box)] = True
    flags |= ~in_tiles
    for c, mean in enumerate(means):
        (beta1, beta2), gain = warp.model.noise[c], warp.fit.alpha1[c]
        noisy = np.ascontiguousarray(window.noisy[c][window.core])
        changes.illumination.subtract(mean, box, c)
        flag_outliers(mean, noisy, flags[c], warp.model.noise[c])
        variance = noise_variance(mean, np.float32(beta1), np.float32(beta2))
        # Within a deviation of a clip level, the noisy frame hardly follows the reference.
        room = np.minimum(mean - warp.model.clip[c, 0], warp.model.clip[c, 1] - mean)
        usable = (flags[c] == 0) & np.isfinite(noisy + mean) & (room * np.abs(room) > variance)
        typical = np.float32(noise_variance(abs(gain) * warp.levels[c], beta1, beta2))
        root = np.where(usable, np.sqrt(typical / (variance + _EVENNESS * typical)), 0)
        error = np.where(usable, (noisy - mean) / np.float32(gain), 0)
        shared = noise_variance(warp.levels[c], *warp.reference_noise[c]) * (1 - 1 / references)
        equations.include(resampler, planes, source, tiles, c, (error, root, box), shared)
    return equations


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 0, 0


def plan(inputs: PairInputs, model: Delayed, references: int) -> Delayed:
    """A lazy `Prediction` from one of `references` that will be averaged."""
    pair = align(inputs.pair)
    few = pair.thinned(0.3)  # the illumination will correct the gain, from every pixel
    known = inputs.tobit(few), mean_levels(pair), inputs.reference_noise, pair.reference_clip
    warp = task("plan", _generic_warp, model, pair.motion, *known, references)
    changes = find_changes(pair.after(warp), warp)
    moved = task("find_movers", attrgetter("moved"), changes)
    pair = refine(replace(pair, moved=moved).after(moved))
    warp = task("plan", _following, warp, pair.motion)
    equations = matching_equations(pair, warp, changes, references)
    return task("match_kernels", MatchedPrediction, warp, changes, equations)


class MatchedPrediction:
    def __init__(self, warp: Warp, changes: ChangeMaps, equations: NormalEquations) -> None:
        self._moved, self._illumination = changes
        generic = warp.resampler
        table, freedom = solve(equations, generic.layout, generic.table)
        self._warp = warp.using(Resampler(generic.layout, generic.motion, table, MAX_SHIFT))
        # The illumination's overall line is the gain once more, now from all that did not move.
        slope, offset = self._illumination.overall
        alpha1, alpha2 = warp.fit.alpha1 * (1 - slope), warp.fit.alpha2 * (1 - slope) - offset
        noise_error = scaled_noise(self._resampled_noise(), alpha1)
        leak = self._illumination.leak + freedom / max(equations.pixels, 1)
        self.fit = FitResult(alpha1, alpha2, generic.motion, warp.levels, noise_error, leak)

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        means, flags = self._warp.predict(reference, noisy, box)
        flags |= self._moved.read(box) * np.uint8(MOVED)
        for c, mean in enumerate(means):
            self._illumination.subtract(mean, box, c)
            flag_outliers(mean, noisy[c], flags[c], self._warp.model.noise[c])
        return means, flags

    def _resampled_noise(self) -> Array:
        """β of the reference's noise behind the kernels, averaged over the frame."""
        warp, frame = self._warp, Box.whole(self._warp.model.shape)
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
    model: NoiseModel,
    motion: Motion,
    fit: TobitFit,
    levels: Array,
    reference_noise: Array,
    clip: Array,
    references: int,
) -> Warp:
    layout = SiteClasses(model.cfa)
    resampler = Resampler(layout, motion, generic_kernels(layout, levels, references), MAX_SHIFT)
    return Warp(model, resampler, fit, reference_noise, clip, levels)


def _following(warp: Warp, motion: Motion) -> Warp:
    return warp.using(Resampler(warp.resampler.layout, motion, warp.resampler.table, MAX_SHIFT))
