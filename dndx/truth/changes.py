"""Matched resampling's first pass over one reference: what moved, and how the light changed."""

from dataclasses import replace
from functools import partial

import numpy as np

from dndx.graphs.blocks import BLOCKS_A_TASK, Blocks, block_grid, map_blocks
from dndx.graphs.frames import Reader
from dndx.graphs.reductions import MAX_SHIFT, FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import noise_variance
from dndx.registration.align import refine
from dndx.truth.blocks import read_noisy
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

_Readers = tuple[Reader, Reader, Reader | None]  # of reference, noisy frame and mask


def compare(inputs: PairInputs, model: Delayed) -> tuple[Delayed, FramePair]:
    """A lazy `Reference` with its gain, light and changes, and its pair with the final motion.

    Generic kernels carry the reference over, and the residual is summed over small cells.
    """
    pair = inputs.pair
    each_block = partial(map_blocks, "changes", blocks_a_task=BLOCKS_A_TASK)
    grid = block_grid(pair.noisy.shape, pair.cfa.period)
    warp = task("gain", _generic_warp, model, gain_graph(inputs, _TOBIT_SAMPLE), pair.motion)
    sums = each_block(_sums, grid, pair.after(warp).frames(), warp)
    warp = task("light", _with_strong_light, warp, sums)
    sums = each_block(_in_new_light, grid, pair.after(warp).frames(), warp, earlier=sums)
    moved = task("changes", _moved, model, sums)
    reference = task("guided_filter", _with_illumination, warp, sums, moved)
    refined = refine(replace(pair, moved=moved).after(moved))
    return reference, replace(refined, moved=None)


def _generic_warp(model: NoiseModel, gain: Gain, motion: Motion) -> Warp:
    kriging = Kriging(SiteClasses(model.cfa), gain.levels)
    return Warp(model, [Reference(gain, motion)], Resampler(kriging, [motion], MAX_SHIFT))


def _sums(box: Box, readers: _Readers, warp: Warp) -> CellSums:
    reference, noisy, mask = readers
    seen, _ = read_noisy(noisy, mask, box)
    means, flags, _ = warp.predict([reference], seen, box)
    gain = warp.references[0].gain
    noise, levels = warp.model.noise + gain.scaled_noise.clip(0), np.abs(gain.levels * gain.alpha1)
    floor = _FLOOR * levels.mean() + 1e-6
    if gain.is_noisy:
        floor += np.sqrt(noise_variance(levels, *noise.T).mean())
    return cell_sums(means, seen, flags, noise, cell_size(warp.model.shape), floor, gain.is_noisy)


def _with_strong_light(warp: Warp, blocks: Blocks) -> Warp:
    sums, size, cfa = _joined(blocks), cell_size(warp.model.shape), warp.model.cfa
    flicker = fit_flicker(sums.rows, cfa, segment_size(size))
    known = flicker.cell_means(size, sums.grey.shape[1:]) if flicker else 1.0
    shadows = fit_shadows(sums.channels, sums.grey, known, size, cfa.period)
    return replace(warp, references=[replace(warp.references[0], flicker=flicker, shadows=shadows)])


def _in_new_light(box: Box, readers: _Readers, before: CellSums, warp: Warp) -> CellSums:
    """The block again if bands or shadows would pass for changes. Else nothing is read."""
    return _sums(box, readers, warp) if warp.references[0].has_strong_light else before


def _moved(model: NoiseModel, blocks: Blocks) -> CellMask:
    sums, size = _joined(blocks), cell_size(model.shape)
    return CellMask(change_mask(sums.channels, sums.grey, size, model.cfa.period), size)


def _with_illumination(warp: Warp, blocks: Blocks, moved: CellMask) -> Reference:
    """The guided filter of Eq. 11, on the cells that did not change."""
    size, period = cell_size(warp.model.shape), warp.model.cfa.period
    illumination = fit_illumination(_joined(blocks).channels, ~moved.cells, size, period)
    return replace(warp.references[0], moved=moved, illumination=illumination)


def _joined(blocks: Blocks) -> CellSums:
    rows = blocks.in_rows()
    return CellSums(
        *(
            np.block([[getattr(block, name) for block in row] for row in rows])
            for name in CellSums._fields
        )
    )
