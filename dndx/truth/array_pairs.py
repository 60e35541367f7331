"""Users' labelled frames as the inputs of a method, one noisy frame at a time."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx import schema
from dndx.calibration.noise import estimate_noise, reference_noise_for
from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.errors import UsageError
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.recompute import shared_tasks
from dndx.graphs.tasks import Delayed
from dndx.labelled.planes import along_channels, array_pair, as_lazy_pair, as_planes, for_each_frame
from dndx.truth.methods import PairInputs

_OF_A_STORED_TRUTH = ["method", "settings", "verdict"]


def for_each_pair(
    step: Callable[[Sequence[PairInputs], xr.DataArray], Any],
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None,
    reference_noise: Noise | None,
    mask: xr.DataArray | None,
    cfa: str | None,
    clip: ArrayLike | None,
    is_truth: bool = False,
) -> Any:
    """Stack what `step` gives for each noisy frame and the inputs of its references.

    The options are those of `ground_truth`. A reference that `is_truth` has no noise.
    """
    if reference_noise is not None:
        reference_noise = reference_noise_for(reference, noisy, reference_noise)
    reference, noisy = as_lazy_pair(reference, noisy)
    noisy = noisy.drop_vars(_OF_A_STORED_TRUTH, errors="ignore")
    if noise is not None:
        noise = noise_for(noisy, noise)
    frame = partial(ArrayFrame, shared=_shared(reference, noisy))

    def one(
        noisy: xr.DataArray,
        reference: xr.DataArray,
        noise: xr.Dataset | None,
        reference_noise: xr.Dataset | None,
        mask: xr.DataArray | None,
        clip: ArrayLike | None,
    ) -> Any:
        def beta(own: xr.DataArray, other: xr.DataArray, given: xr.Dataset | None) -> Delayed:
            if given is None:
                given = estimate_noise(own, other, cfa=cfa, clip=clip).fillna(0)
            return lazy_noise(given, own)

        references = [reference[index] for index in np.ndindex(reference.shape[:-3])]
        pairs = [array_pair(planes, noisy, cfa=cfa, clip=clip) for planes in references]
        noisy_beta = beta(noisy, references[0], noise)
        betas = noisy_beta, None if is_truth else beta(references[0], noisy, reference_noise)
        seen, left_out = frame(noisy.data), None if mask is None else frame(mask.data[None])
        pairs = [
            replace(pair, reference=frame(planes.data), noisy=seen, mask=left_out)
            for pair, planes in zip(pairs, references, strict=True)
        ]
        return step([PairInputs(pair, *betas) for pair in pairs], noisy)

    others = reference, noise, reference_noise, _left_out(mask, noisy)
    return for_each_frame(one, noisy, *others, along_channels(clip, noisy, 2))


def _shared(reference: xr.DataArray, noisy: xr.DataArray) -> set[Hashable]:
    """The tasks behind the inputs that several pairs, or several references, need."""
    sizes = {d: n for d, n in {**noisy.sizes, **reference.sizes}.items() if d not in schema.PLANES}
    if math.prod(sizes.values()) == 1:
        return set()
    pairs = [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]

    def chunks(frames: xr.DataArray, at: dict[Hashable, int]) -> list[Hashable]:
        further = zip(frames.dims[:-3], frames.data.chunks, strict=False)
        blocks = [int(np.searchsorted(np.cumsum(n), at[dim], "right")) for dim, n in further]
        planes = np.ndindex(frames.data.numblocks[-3:])
        return [(frames.data.name, *blocks, *block) for block in planes]

    def group(at: dict[Hashable, int]) -> list[Hashable]:
        """A noisy frame is computed anew together with its first reference."""
        is_first = not any(index for dim, index in at.items() if dim not in noisy.dims)
        return chunks(reference, at) + (chunks(noisy, at) if is_first else [])

    return shared_tasks([reference.data, noisy.data], map(group, pairs))


def _left_out(mask: xr.DataArray | None, noisy: xr.DataArray) -> xr.DataArray | None:
    if mask is None:
        return None
    planes = as_planes(mask)
    if planes.shape[-2:] != noisy.shape[-2:] or not set(planes.dims) <= set(noisy.dims):
        raise UsageError(f"The mask has shape {mask.shape}; give one of shape {noisy.shape[-2:]}.")
    return planes.any("channel")
