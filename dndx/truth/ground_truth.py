"""Shift estimation and ground truth as lazy functions of labelled arrays."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx import schema
from dndx.calibration.noise import estimate_noise
from dndx.errors import UsageError
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.tasks import Delayed, task
from dndx.graphs.xarray_io import (
    PLANES,
    Noise,
    array_pair,
    as_planes,
    for_each_frame,
    lazy_array,
    lazy_noise,
)
from dndx.registration import align
from dndx.truth.graph import TruthGraph, check_method
from dndx.truth.methods import PairInputs


def estimate_shift(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    rigid: bool = False,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """`shift_y`, `shift_x` and `rotation`, which move the reference onto the noisy frame.

    Shifts are in sensor pixels at the frame's centre, up to 128; the rotation is in degrees,
    anticlockwise. `rigid` fits one shift for the whole frame. The frames may differ in gain.

    >>> from dndx.simulation.pair import Changes, simulate_pair
    >>> pair = simulate_pair(changes=Changes(shift=(12.3, -0.6))).to_dataset().chunk()
    >>> found = estimate_shift(pair.reference, pair.noisy)
    >>> round(float(found.shift_y), 1), round(float(found.shift_x), 1)
    (12.3, -0.6)
    """

    def one(noisy: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
        motion = align(array_pair(reference, noisy, cfa=cfa, clip=clip), rigid=rigid).motion
        rotation = lazy_array(motion, attrgetter("rotation"), ())
        return _shifts(motion).assign(rotation=((), rotation))

    found: xr.Dataset = for_each_frame(one, as_planes(noisy), as_planes(reference))
    return found


def ground_truth(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None = None,
    reference_noise: Noise | None = None,
    method: str = "matched",
    mask: xr.DataArray | None = None,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """The reference, corrected until it is the noisy frame without its noise.

    Frames are (channel, y, x). A dimension that only `reference` has holds several references,
    which are averaged. Noise is (β1, β2), once or for each channel, or a dataset with `beta1` and
    `beta2`; by default it is estimated from the frames. `mask` (y, x) is true where pixels are to
    be left out. The result has the variables of `open_pairs`.

    >>> from dndx.simulation.pair import simulate_pair
    >>> pair = simulate_pair()
    >>> frames = pair.to_dataset().chunk()
    >>> truth = ground_truth(frames.reference, frames.noisy).compute()
    >>> pair.psnr(truth.ground_truth, truth.valid) > 50
    True
    """
    check_method(method)

    def beta_of(frame: xr.DataArray, other: xr.DataArray, given: Noise | None) -> Delayed:
        if given is None:
            given = estimate_noise(frame, other, cfa=cfa, clip=clip).fillna(0)
        return lazy_noise(given, frame)

    def one(
        noisy: xr.DataArray,
        reference: xr.DataArray,
        mask: xr.DataArray | None,
        noise: Noise | None,
        reference_noise: Noise | None,
    ) -> xr.Dataset:
        references = _unstacked(reference)
        pairs = [array_pair(frame, noisy, cfa=cfa, clip=clip) for frame in references]
        own = beta_of(noisy, references[0], noise)
        inherited = beta_of(references[0], noisy, reference_noise)
        left_out = _mask_frame(mask, noisy)
        links = [PairInputs(replace(pair, mask=left_out), own, inherited) for pair in pairs]
        return _as_dataset(TruthGraph(links, method), noisy)

    arguments = as_planes(reference), mask, noise, reference_noise
    truth: xr.Dataset = for_each_frame(one, as_planes(noisy), *arguments)
    return truth


def _unstacked(frames: xr.DataArray) -> list[xr.DataArray]:
    return [frames[index] for index in np.ndindex(frames.shape[:-3])]


def _mask_frame(mask: xr.DataArray | None, noisy: xr.DataArray) -> ArrayFrame | None:
    if mask is None:
        return None
    planes = as_planes(mask)
    if planes.shape[1:] != noisy.shape[1:]:
        raise UsageError(f"The mask has shape {mask.shape}; give one of shape {noisy.shape[1:]}.")
    return ArrayFrame(planes.any("channel").data[None])


def _shifts(found: Delayed) -> xr.Dataset:
    shift = lazy_array(found, attrgetter("shift"), (2,))
    names = ("shift_y", "shift_x")
    return xr.Dataset({n: ((), shift[i], schema.attributes(n)) for i, n in enumerate(names)})


def _as_dataset(graph: TruthGraph, noisy: xr.DataArray) -> xr.Dataset:
    blocks, channels = graph.blocks(), noisy.shape[0]

    def planes(name: str, dtype: Any) -> Any:
        pick = partial(lazy_array, pick=attrgetter(name), dtype=dtype)
        return da.block(
            [
                [pick(block, shape=(channels, *box.shape)) for block, box in zip(*row, strict=True)]
                for row in zip(blocks, graph.boxes, strict=True)
            ]
        )

    summary = graph.summary([task("pick", attrgetter("sums"), b) for row in blocks for b in row])
    reasons = planes("reasons", np.uint8)
    arrays = {"ground_truth": planes("truth", np.float32), "flags": reasons, "valid": reasons == 0}
    for name, shape in (("alpha1", (channels,)), ("alpha2", (channels,)), ("truth_psnr", ())):
        arrays[name] = lazy_array(summary, attrgetter(name), shape)
    variables = {n: (PLANES[: a.ndim], a, schema.attributes(n)) for n, a in arrays.items()}
    variables["verdict"] = (), lazy_array(summary, attrgetter("verdict"), (), "U4"), {}
    return xr.Dataset(variables, noisy.coords, {"method": graph.method}).merge(_shifts(summary))
