"""The default method: the references are resampled together, by kernels matched to the pair.

A first pass compares each reference with the noisy frame: what moved, and how the light changed.
With the one left out and the other corrected, kernels are fitted on a sample. A second pass applies
them (`warp`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dndx.graphs.blocks import BLOCKS_A_TASK, Blocks, block_grid, map_blocks
from dndx.graphs.frames import Reader
from dndx.graphs.reductions import MAX_SHIFT, FramePair, Sample
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import sensor_positions
from dndx.kernels.flags import OUTSIDE
from dndx.kernels.geometry import MARGIN, Box, Window
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.registration.align import refine_without
from dndx.truth.blocks import read_noisy
from dndx.truth.gain import Gain, gain_graph
from dndx.truth.kernels.resampling.kernel_fit import NormalEquations, fit_kernels
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.resampling.resampler import Resampler
from dndx.truth.kernels.residual.cell_sums import (
    CellMask,
    CellSums,
    cell_size,
    cell_sums,
    segment_size,
)
from dndx.truth.kernels.residual.change_mask import ChangeSettings, change_mask
from dndx.truth.kernels.residual.flicker import fit_flicker
from dndx.truth.kernels.residual.illumination import IlluminationSettings, fit_illumination
from dndx.truth.kernels.residual.shadows import fit_shadows
from dndx.truth.kernels.residual.statistics import flag_outliers
from dndx.truth.methods import FitResult, NoiseModel, PairInputs, Predicted
from dndx.truth.settings import DEFAULT, MethodSettings
from dndx.truth.warp import Reference, Warp

_FLOOR = 0.2  # of the mean level: below it, a residual no longer counts relative to the level
_TOBIT_SAMPLE = 0.3  # of the usual: the illumination will correct the gain, from every pixel
# Four references have as many sites as a Bayer sensor has channels, which is what undoing its
# aliasing takes. More are split into groups, whose predictions are averaged.
_LARGEST_GROUP = 4
_MOST_CHANGED = 0.4  # a reference is left out if this much more of it changed than of the best one
# The share of the finest detail's contrast that may go into smoothing a burst's noise.
_CONTRAST_LOSS = 0.01
# Where less of it may be smoothed, noise outweighs aliasing. Each frame is then resampled alone by
# generic kernels: joint ones would amplify the noise, and a fit would need to know it exactly.
_LEAST_SMOOTHED = 0.15
_FIT_PIXELS = 1_200_000  # the kernels then take up about a thousandth of the noise
_FIT_TILE = np.array([32, 32])
# Weights of 1/σ² would fit the shadows at the cost of bright edges, where the errors are.
_EVENNESS = np.float32(3)
_NOISE_TILES = 8  # a side, on which the noise behind the kernels is averaged

_Readers = tuple[Reader, Reader, Reader | None]  # of reference, noisy frame and mask


class _Compared(NamedTuple):
    """What the first pass finds in a block."""

    sums: CellSums
    defects: Array  # those of the reference that land in it


def plan(
    inputs: Sequence[PairInputs], model: Delayed, settings: MethodSettings = DEFAULT
) -> Delayed:
    """A lazy list of `Prediction`s, one for each group of references."""
    references, pairs = zip(*(compare(one, model, settings) for one in inputs), strict=True)
    return combine(references, pairs, model)


def combine(references: Sequence[Delayed], pairs: Sequence[FramePair], model: Delayed) -> Delayed:
    """As `plan`, from what `compare` gave for each reference."""
    motions = [pair.motion for pair in pairs]
    groups = task("match_kernels", group_references, model, references, motions)
    return task("match_kernels", fit_groups, groups, Sample.of(pairs, pairs[0].boxes()))


def compare(
    inputs: PairInputs, model: Delayed, settings: MethodSettings = DEFAULT
) -> tuple[Delayed, FramePair]:
    """A lazy `Reference` with its gain, light and changes, and its pair with the final motion.

    Generic kernels carry the reference over, and the residual is summed over small cells.
    """
    pair = inputs.pair
    each_block = partial(map_blocks, "changes", blocks_a_task=BLOCKS_A_TASK)
    grid = block_grid(pair.noisy.shape, pair.cfa.period)
    gain = gain_graph(inputs, _TOBIT_SAMPLE, settings.tobit_cut)
    warp = task("gain", _generic_warp, model, gain, pair.motion)
    sums = each_block(_sums, grid, pair.after(warp).frames(), warp)
    warp = task("light", _with_strong_light, warp, sums)
    sums = each_block(_in_new_light, grid, pair.after(warp).frames(), warp, earlier=sums)
    moved = task("changes", _moved, model, sums, settings.mask_sensitivity)
    reference = task("guided_filter", _with_illumination, warp, sums, moved, settings.radius)
    if settings.motion == "none":
        return reference, pair.after(moved)
    refined = refine_without(pair.after(moved), moved, rigid=settings.motion == "shift")
    return reference, refined


def _generic_warp(model: NoiseModel, gain: Gain, motion: Motion) -> Warp:
    kriging = Kriging(SiteClasses(model.cfa), gain.levels)
    # A still burst is compared as it is. Blurred stars would pass for a change of gain.
    is_copy = gain.is_noisy and not motion.coefficients.any()
    resampler = Resampler(kriging, [motion], MAX_SHIFT, is_copy=is_copy)
    return Warp(model, [Reference(gain, motion)], resampler)


def _sums(box: Box, readers: _Readers, warp: Warp) -> _Compared:
    reference, noisy, mask = readers
    seen, _ = read_noisy(noisy, mask, box)
    stack, tiles = warp.read([reference], box)
    warp = warp.with_defects(stack, seen, box)
    means, flags, _ = warp.resample(stack, seen, box, box, tiles)
    gain, size = warp.references[0].gain, cell_size(warp.model.shape)
    noise, levels = warp.model.noise + gain.scaled_noise.clip(0), np.abs(gain.levels * gain.alpha1)
    floor = _FLOOR * levels.mean() + 1e-6
    if gain.is_noisy:
        floor += np.sqrt(noise_variance(levels, *noise.T).mean())
    sums = cell_sums(means, seen, flags, noise, size, floor, gain.is_noisy, gain.staircase)
    return _Compared(sums, _landing_in(box, warp.references[0], warp.model))


def _landing_in(box: Box, reference: Reference, model: NoiseModel) -> Array:
    """Of the defects that two blocks read, each keeps those where it has the noisy frame."""
    assert reference.defects is not None
    sites = sensor_positions(reference.defects, model.cfa)
    landed = (sites + reference.motion.at(*sites.T)) // model.cfa.period
    return np.asarray(reference.defects[box.holds(landed.clip(0, np.array(model.shape[1:]) - 1))])


def _with_strong_light(warp: Warp, blocks: Blocks) -> Warp:
    sums, size, cfa = _joined(blocks), cell_size(warp.model.shape), warp.model.cfa
    flicker = fit_flicker(sums.rows, cfa, segment_size(size))
    known = flicker.cell_means(size, sums.grey.shape[1:]) if flicker else 1.0
    shadows = fit_shadows(sums.channels, sums.grey, known, size, cfa.period)
    return replace(warp, references=[replace(warp.references[0], flicker=flicker, shadows=shadows)])


def _in_new_light(box: Box, readers: _Readers, before: _Compared, warp: Warp) -> _Compared:
    """The block again if bands or shadows would pass for changes. Else nothing is read."""
    return _sums(box, readers, warp) if warp.references[0].has_strong_light else before


def _moved(model: NoiseModel, blocks: Blocks, sensitivity: float) -> CellMask:
    sums, size = _joined(blocks), cell_size(model.shape)
    if not sensitivity:
        return CellMask(np.zeros(sums.grey.shape[1:], bool), size)
    usual = ChangeSettings()
    settings = replace(usual, sure=usual.sure / sensitivity, likely=usual.likely / sensitivity)
    return change_mask(sums.channels, sums.grey, size, model.cfa.period, settings=settings)


def _with_illumination(
    warp: Warp, blocks: Blocks, moved: CellMask, radius: int | None
) -> Reference:
    """The guided filter of Eq. 11, on the cells that did not change."""
    size, period = cell_size(warp.model.shape), warp.model.cfa.period
    settings = IlluminationSettings(stated=radius)
    sums = _joined(blocks).channels
    illumination = fit_illumination(sums, ~moved.cells, size, period, settings=settings)
    reference = replace(warp.references[0], moved=moved, illumination=illumination)
    if reference.gain.is_noisy:  # a burst's sharper kernels will tell hot pixels from stars better
        return reference
    return replace(reference, defects=np.vstack([block.defects for block in blocks.in_order()]))


def _joined(blocks: Blocks) -> CellSums:
    rows = blocks.in_rows()
    parts = ([[getattr(b.sums, name) for b in row] for row in rows] for name in CellSums._fields)
    return CellSums(*map(np.block, parts))


@dataclass(frozen=True)
class Group:
    members: tuple[int, ...]
    warp: Warp
    smoothed: float  # the share of the references' noise that the kernels may trade for contrast
    is_fitted: bool


class MatchedPrediction:
    def __init__(self, group: Group, equations: NormalEquations) -> None:
        resampler, absorbed_noise = fit_kernels(equations, group.warp.resampler)
        self.warp, first = replace(group.warp, resampler=resampler), group.warp.references[0]
        assert first.illumination
        # The illumination's overall line is the gain once more, now from all that did not move.
        slope, offset = first.illumination.overall
        gain = (1 - slope) * first.mean_light
        shadows_noise = first.shadows.absorbed_noise if first.shadows else 0
        absorbed_noise += first.illumination.absorbed_noise + shadows_noise
        slopes, offsets = first.illumination.lines
        drift = slopes * (first.gain.alpha1 * first.gain.levels)[:, None, None] + offsets
        self.fit = FitResult(
            references=group.members,
            alpha1=first.gain.alpha1 * gain,
            alpha2=first.gain.alpha2 * gain - offset,
            motion=first.motion,
            is_black=first.gain.is_black,
            noise_error=self._resampled_noise() * np.stack([gain, gain**2], axis=1),
            absorbed_noise=absorbed_noise,
            drift=float(drift.var(axis=(1, 2)).mean()),
            staircase=float(np.mean(first.gain.reference_staircase)),
        )

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        predicted = self.warp.predict(references, noisy, box)
        noise = self.warp.model.noise + self.fit.noise_error.clip(0)
        for channel in zip(predicted.means, noisy, predicted.flags, noise, strict=True):
            flag_outliers(*channel)
        return predicted

    def _resampled_noise(self) -> Array:
        """β of the references' noise behind the kernels, averaged over the frame."""
        resampler, frame = self.warp.resampler, Box.whole(self.warp.model.shape)
        tiles = resampler.tiles(frame, np.array(frame.shape) // _NOISE_TILES + 1)
        gains = [reference.gain for reference in self.warp.references]
        betas, levels = np.array([gain.scaled_noise for gain in gains]), gains[0].levels
        noise = np.empty(betas.shape[1:])
        for c, (centres, weights) in enumerate(zip(*resampler.kernels(tiles), strict=True)):
            under = resampler.layout.tap_channels[centres]
            beta = betas[np.arange(len(gains))[:, None], under]
            beta[..., 0] *= levels[under] / levels[c]
            noise[c] = np.mean(weights[:, None] ** 2 @ beta.reshape(*weights.shape, 2), axis=0)
        return noise


def group_references(
    model: NoiseModel,
    compared: Sequence[Reference],
    motions: Sequence[Motion],
    *,
    largest: int = _LARGEST_GROUP,
) -> list[Group]:
    references = [replace(r, motion=motion) for r, motion in zip(compared, motions, strict=True)]
    changed = np.array([r.moved.cells.mean() if r.moved else 0.0 for r in references])
    changed += [r.gain.is_black for r in references]
    kept = np.flatnonzero(changed <= changed.min() + _MOST_CHANGED)
    gain = references[kept[0]].gain
    noise_to_detail = noise_variance(gain.levels, *gain.noise.T).sum() / (gain.detail.sum() + 1e-30)
    # Smoothing a burst's noise would cost the contrast that denoisers are judged on.
    allowed = min(_CONTRAST_LOSS * len(kept) / (noise_to_detail + 1e-30), 1) if gain.is_noisy else 1
    is_fitted = bool(allowed > _LEAST_SMOOTHED)
    generic, groups = Kriging(SiteClasses(model.cfa), gain.levels), []
    sharp = cache(generic.sharp)  # so that like groups share their table of kernels
    for members in np.array_split(kept, -(-len(kept) // (largest if is_fitted else 1))):
        # All groups are averaged in the end, so only a part of this one's noise counts.
        mine, smoothed = [references[j] for j in members], allowed * len(members) / len(kept)
        is_sharp = len(members) > 1 or gain.is_noisy
        kriging = sharp(noise_to_detail * smoothed) if is_sharp else generic
        warp = Warp(model, mine, Resampler(kriging, [r.motion for r in mine], MAX_SHIFT))
        groups.append(Group(tuple(members.tolist()), warp, smoothed, is_fitted))
    return groups


def fit_groups(
    groups: Sequence[Group], sample: Sample, pixels: int = _FIT_PIXELS
) -> list[MatchedPrediction]:
    """One after the other, as the windows and equations of a long burst would fill the memory."""
    sampled = len(sample.cfa.sites) * sum(np.prod(box.shape) for box in sample.boxes)
    step, predictions = max(int(sampled // pixels), 1), []
    for group in groups:
        equations = NormalEquations()
        if group.is_fitted:
            motions = dict(zip(group.members, group.warp.resampler.motions, strict=True))
            for windows in sample.windows(motions):
                _include(equations, group, windows, step)
        predictions.append(MatchedPrediction(group, equations))
    return predictions


def _include(equations: NormalEquations, group: Group, windows: list[Window], step: int) -> None:
    """Add every `step`th tile of one window."""
    warp, resampler = group.warp, group.warp.resampler
    box, outer, model = windows[0].box, windows[0].box.grown(MARGIN), warp.model
    sources = [outer.moved(-window.offset[0], -window.offset[1]) for window in windows]
    tiles = resampler.tiles(box, np.minimum(_FIT_TILE, 2 * resampler.tile))
    reach, held = resampler.reach(tiles), np.array(sources)
    is_held = ((reach[..., :2] >= held[:, :2]) & (reach[..., 2:] <= held[:, 2:])).all(axis=(1, 2))
    tiles = tiles.only(np.flatnonzero(is_held & tiles.is_usual)[::step])
    if not len(tiles.boxes):
        return
    stack = warp.stack([window.reference for window in windows], sources)
    means, flags, tiles = warp.resample(stack, windows[0].noisy, outer, box, tiles)
    stack.planes[np.isnan(stack.planes)] = 0
    tiles, in_tiles = tiles.only(np.flatnonzero(tiles.used.all(axis=1))), np.zeros(box.shape, bool)
    for corners in tiles.boxes.tolist():
        in_tiles[Box(*corners).within(box)] = True
    if not len(tiles.boxes):
        return
    flags[:, ~in_tiles] |= OUTSIDE
    gain, generic = warp.references[0].gain, resampler.kernels(tiles)
    levels = np.abs(gain.alpha1) * gain.levels
    ignored = noise_variance(levels, *gain.scaled_noise.T) * (1 - group.smoothed)
    for c, mean in enumerate(means):
        noisy = np.ascontiguousarray(windows[0].noisy[c][windows[0].core])
        flag_outliers(mean, noisy, flags[c], model.noise[c] + gain.scaled_noise[c].clip(0))
        variance = noise_variance(mean, *model.noise[c].astype(np.float32))
        # Within a deviation of a clip level, the noisy frame hardly follows the reference.
        room = np.minimum(mean - model.clip[c, 0], model.clip[c, 1] - mean)
        usable = (flags[c] == 0) & np.isfinite(noisy + mean) & (room * np.abs(room) > variance)
        typical = np.float32(noise_variance(levels[c], *model.noise[c]))
        root = np.where(usable, np.sqrt(typical / (variance + _EVENNESS * typical)), 0)
        error = np.where(usable, noisy - mean, 0)
        equations.include(resampler, stack, tiles, c, generic, (error, root, box), ignored)
