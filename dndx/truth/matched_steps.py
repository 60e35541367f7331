"""The default method's two passes as lazy functions of labelled arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx import schema
from dndx.calibration.noise_argument import Noise
from dndx.errors import UsageError
from dndx.graphs.blocks import block_grid, map_blocks
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.flags import CLIPPED, OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth import matched
from dndx.truth.array_pairs import for_each_pair
from dndx.truth.blocks import read_noisy
from dndx.truth.graph import aligned
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.settings import MethodSettings, Settings, settings_for
from dndx.truth.warp import Reference


def find_changes(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None = None,
    reference_noise: Noise | None = None,
    settings: Settings | None = None,
    mask: xr.DataArray | None = None,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Find what moved, and how the light changed: the default method's first pass.

    Parameters
    ----------
    reference, noisy : xarray.DataArray
        Frames (..., channel, y, x) of one scene, matched by their labels. They are aligned and
        scaled first.
    noise, reference_noise, settings, mask, cfa, clip : optional
        As for `ground_truth`.

    Returns
    -------
    xarray.Dataset
        Lazy, on the noisy frame's grid and with its labels. `moved` (y, x) is the automatic mask.
        `light_gain * resample(reference, noisy) + light_offset` has the noisy frame's light.

    Examples
    --------
    >>> from dndx.simulation.pair import Changes, simulate_pair
    >>> pair = simulate_pair(changes=Changes(moved_object=True)).to_dataset()
    >>> 0 < float(find_changes(pair.reference, pair.noisy).moved.mean()) < 0.2
    True
    """
    stated = settings_for("matched", settings)

    def one(inputs: Sequence[PairInputs], noisy: xr.DataArray) -> xr.Dataset:
        found, pair, _ = _first_pass(inputs, stated)
        channels = pair.noisy.shape[0]
        grid = block_grid(pair.noisy.shape, pair.cfa.period)
        moved = map_blocks("changes", _moved, grid, [], found).as_array(1, bool)[0]
        light = map_blocks("light", _light, grid, [], found, channels)
        variables = {
            name: (schema.PLANES, light.as_array(channels, np.float32, itemgetter(i)))
            for i, name in enumerate(("light_gain", "light_offset"))
        }
        return schema.described(
            xr.Dataset({"moved": (("y", "x"), moved), **variables}, noisy.coords)
        )

    noises = {"noise": noise, "reference_noise": reference_noise}
    changes: xr.Dataset = for_each_pair(
        one, reference, noisy, mask=mask, cfa=cfa, clip=clip, **noises, is_truth=False
    )
    return changes


def resample(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None = None,
    reference_noise: Noise | None = None,
    settings: Settings | None = None,
    mask: xr.DataArray | None = None,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.DataArray:
    """Carry the reference onto the noisy frame's grid and scale: the default method's second pass.

    Its kernels draw on all colours and are fitted to the pair, so it keeps detail that `shift`
    blurs. The reference's defects are repaired, and its light stays as it was.

    Parameters
    ----------
    reference, noisy : xarray.DataArray
        Frames (..., channel, y, x) of one scene, matched by their labels.
    noise, reference_noise, settings, mask, cfa, clip : optional
        As for `ground_truth`.

    Returns
    -------
    xarray.DataArray
        Lazy, float32, and labelled as `noisy`. It is NaN where the reference clips or saw nothing.

    Examples
    --------
    >>> from dndx.simulation.pair import Changes, simulate_pair
    >>> pair = simulate_pair(changes=Changes(gain=0.9, shift=(2.5, 1)))
    >>> frames = pair.to_dataset()
    >>> carried = resample(frames.reference, frames.noisy).compute()
    >>> pair.psnr(carried, carried.notnull()) > 45
    True
    """
    stated = settings_for("matched", settings)

    def one(inputs: Sequence[PairInputs], noisy: xr.DataArray) -> xr.DataArray:
        found, pair, model = _first_pass(inputs, stated)
        predictions = matched.combine([found], [pair], model)
        grid = block_grid(pair.noisy.shape, pair.cfa.period)
        frames = pair.after(predictions).frames()
        blocks = map_blocks("resample", _resampled, grid, frames, predictions)
        return (
            noisy.copy(data=blocks.as_array(len(noisy))).rename("resampled").drop_attrs(deep=False)
        )

    noises = {"noise": noise, "reference_noise": reference_noise}
    resampled: xr.DataArray = for_each_pair(
        one, reference, noisy, mask=mask, cfa=cfa, clip=clip, **noises, is_truth=False
    )
    return resampled.assign_attrs(schema.attributes("resampled"))


def _first_pass(
    inputs: Sequence[PairInputs], settings: MethodSettings
) -> tuple[Delayed, FramePair, Delayed]:
    """What `matched.compare` gives, and the `NoiseModel`."""
    if len(inputs) > 1:
        raise UsageError(
            f"There are {len(inputs)} references for one noisy frame. Select one, or give them all "
            "to `ground_truth`."
        )
    pair = aligned(inputs[0].pair, settings.motion)
    noisy = pair.cfa, pair.noisy.shape, inputs[0].noise, pair.noisy_clip
    model = task("gain", NoiseModel, *noisy)
    return *matched.compare(replace(inputs[0], pair=pair), model, settings), model


def _moved(box: Box, readers: Sequence[Any], found: Reference) -> Array:
    assert found.moved
    return found.moved.read(box)[None]


def _light(box: Box, readers: Sequence[Any], found: Reference, channels: int) -> Array:
    """Gain and offset, from what the correction makes of white and of black."""
    assert found.illumination
    gain, offset = maps = np.zeros((2, channels, *box.shape), np.float32)
    for c in range(channels):
        gain[c] = found.light(box, c, box)
        found.illumination.subtract(gain[c], box, c)
        found.illumination.subtract(offset[c], box, c)
    gain -= offset
    return maps


def _resampled(
    box: Box, readers: Sequence[Any], predictions: Sequence[matched.MatchedPrediction]
) -> Array:
    (reference, noisy, mask), warp = readers, predictions[0].warp
    unlit = replace(warp.references[0], flicker=None, shadows=None, illumination=None)
    seen, _ = read_noisy(noisy, mask, box)
    means, flags, _ = replace(warp, references=[unlit]).predict([reference], seen, box)
    for plane, debias in zip(means, warp.model.debias, strict=True):
        debias.inverse(plane)
    means[flags & (CLIPPED | OUTSIDE) > 0] = np.nan
    return means
