"""Matched resampling's first pass over one reference: what moved, and how the light changed."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.reductions import MAX_SHIFT, FramePair
from dndx.graphs.tasks import Delayed, gathered, task
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import noise_variance
from dndx.registration.align import refine
from dndx.truth.blocks import block_boxes, read_noisy
from dndx.truth.gain import Gain, gain_graph
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.resampling.resampler import Resampler
from dndx.truth.kernels.residual.cell_sums import (
    CellMask,
    CellSums,
    cell_size,
    cell_sums,
    segment_size,
)
from dndx.truth.kernels.residual.change_mask import change_mask
from dndx.truth.kernels.residual.flicker import fit_flicker
from dndx.truth.kernels.residual.illumination import fit_illumination
from dndx.truth.kernels.residual.shadows import fit_shadows
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.warp import Reference, Warp

_FLOOR = 0.2  # of the mean level: below it, a residual no longer counts relative to the level
_TOBIT_SAMPLE = 0.3  # of the usual: the illumination will correct the gain, from every pixel


def compare(inputs: PairInputs, model: Delayed) -> tuple[Delayed, FramePair]:
    """A lazy `Reference` with all that is known of it, and its pair with the final motion.

    Generic kernels carry the reference over, and the residual is summed over small cells.
    """
    pair = inputs.pair
    warp = task("plan", _generic_warp, model, gain_graph(inputs, _TOBIT_SAMPLE), pair.motion)
    boxes, first = block_boxes(pair), pair.after(warp)
    sums = [[task("changes", _sums, warp, b, *first.readers(b)) for b in row] for row in boxes]
    warp = task("light", _with_strong_light, warp, gathered("light", sums))
    second = pair.after(warp)
    sums = [
        [
            task("changes", _in_new_light, s, warp, b, *second.readers(b))
            for s, b in zip(*row, strict=True)
        ]
        for row in zip(sums, boxes, strict=True)
    ]
    reference = task("changes", _with_changes, warp, gathered("changes", sums))
    moved = task("changes", attrgetter("moved"), reference)
    refined = refine(replace(pair, moved=moved).after(moved))
    return task("plan", _with_motion, reference, refined.motion), replace(refined, moved=None)


def _generic_warp(model: NoiseModel, gain: Gain, motion: Motion) -> Warp:
    kriging = Kriging(SiteClasses(model.cfa), gain.levels)
    return Warp(model, [Reference(gain, motion)], Resampler(kriging, [motion], MAX_SHIFT))


def _sums(warp: Warp, box: Box, reference: Reader, noisy: Reader, mask: Reader | None) -> CellSums:
    seen, _ = read_noisy(noisy, mask, box)
    means, flags, _ = warp.predict([reference], seen, box)
    gain = warp.references[0].gain
    noise, levels = warp.model.noise + gain.scaled_noise.clip(0), np.abs(gain.levels * gain.alpha1)
    floor = _FLOOR * levels.mean() + 1e-6
    if gain.is_noisy:
        floor += np.sqrt(noise_variance(levels, *noise.T).mean())
    return cell_sums(means, seen, flags, noise, cell_size(warp.model.shape), floor, gain.is_noisy)


def _with_strong_light(warp: Warp, blocks: list[list[CellSums]]) -> Warp:
    sums, size, cfa = _joined(blocks), cell_size(warp.model.shape), warp.model.cfa
    flicker = fit_flicker(sums.rows, cfa, segment_size(size))
    known = flicker.cell_means(size, sums.grey.shape[1:]) if flicker else 1.0
    shadows = fit_shadows(sums.channels, sums.grey, known, size, cfa.period)
    return replace(warp, references=[replace(warp.references[0], flicker=flicker, shadows=shadows)])


def _in_new_light(
    before: CellSums, warp: Warp, box: Box, reference: Reader, noisy: Reader, mask: Reader | None
) -> CellSums:
    """The block again if bands or shadows would pass for changes. Else nothing is read."""
    is_stale = warp.references[0].has_strong_light
    return _sums(warp, box, reference, noisy, mask) if is_stale else before


def _with_changes(warp: Warp, blocks: list[list[CellSums]]) -> Reference:
    sums, size, period = _joined(blocks), cell_size(warp.model.shape), warp.model.cfa.period
    moved = change_mask(sums.channels, sums.grey, size, period)
    illumination = fit_illumination(sums.channels, ~moved, size, period)
    return replace(warp.references[0], moved=CellMask(moved, size), illumination=illumination)


def _joined(blocks: list[list[CellSums]]) -> CellSums:
    parts = range(len(CellSums._fields))
    return CellSums(*(np.block([[block[i] for block in row] for row in blocks]) for i in parts))


def _with_motion(reference: Reference, motion: Motion) -> Reference:
    return replace(reference, motion=motion)
