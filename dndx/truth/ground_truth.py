"""Ground truth and shift estimation as lazy functions of labelled arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx import schema
from dndx.calibration.noise_argument import Noise
from dndx.errors import UsageError
from dndx.graphs.tasks import Delayed
from dndx.kernels.flags import USER
from dndx.labelled.planes import (
    along_channels,
    array_pair,
    as_lazy_pair,
    for_each_frame,
    lazy_array,
)
from dndx.registration.align import align
from dndx.truth.array_pairs import for_each_pair
from dndx.truth.graph import TruthGraph, check_method
from dndx.truth.methods import PairInputs
from dndx.truth.records import PairParameters
from dndx.truth.settings import Settings, read_settings, settings_for
from dndx.truth.summary import TruthSummary


def ground_truth(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    noise: Noise | None = None,
    reference_noise: Noise | None = None,
    method: str = "matched",
    settings: Settings | None = None,
    mask: xr.DataArray | None = None,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Correct a low-noise reference until it is the noisy frame without its noise.

    The reference is aligned with the noisy frame and scaled to it, and a change of lighting
    between the two is taken out. Nothing is computed until you ask for it, and then no chunk of a
    lazy input is computed more than four times.

    Parameters
    ----------
    reference : xarray.DataArray
        Linear intensities (channel, y, x), with black at 0 and white at 1. A dimension that only
        `reference` has holds several references, which are averaged; the gain and the shift in
        the result are those of the first.
    noisy : xarray.DataArray
        The noisy frame of the same scene and shape. Further dimensions, such as `pair`, are looped
        over. Frames and channels are matched with the reference's by their labels.
    noise : (beta1, beta2), xarray.Dataset or str, optional
        Variance = beta1 * intensity + beta2: two numbers, an array (channel, 2), two arrays such
        as `(pair.beta1, pair.beta2)`, a dataset from `estimate_noise` or `open_noise`, or a
        camera's file or name. Labelled values are chosen by the frames' labels. By default it
        is estimated from the two frames.
    reference_noise : optional
        The noise of the reference, in the same forms and with the same default.
    method : {"matched", "paper"}
        "matched" resamples with kernels that are fitted to the pair, and masks what moved. "paper"
        is the published method: one bilinear shift and a guided filter.
    settings : dict, optional
        The method's `radius`, `tobit_cut`, `mask_sensitivity` and `motion`, as {"radius": 20}.
        Those that differ from the defaults become attributes of the result.
    mask : xarray.DataArray, optional
        True at the pixels (y, x) that are to be left out.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1.

    Returns
    -------
    xarray.Dataset
        Lazy, with the labels of `noisy` and the names that `open_pairs` uses. `ground_truth` can be
        trusted where `valid` is true, and `flags` says why not elsewhere. `alpha1`, `alpha2`,
        `shift_y` and `shift_x` take the reference to the noisy frame. `truth_psnr` estimates the
        truth's own accuracy in dB, between `truth_psnr_low` and `truth_psnr_high` at 90%, and
        `verdict` judges the pair.

    References
    ----------
    T. Plötz and S. Roth, "Benchmarking Denoising Algorithms with Real Photographs", CVPR 2017.

    Examples
    --------
    >>> from dndx.simulation.pair import simulate_pair
    >>> pair = simulate_pair()
    >>> frames = pair.to_dataset().chunk()
    >>> truth = ground_truth(frames.reference, frames.noisy).compute()
    >>> pair.psnr(truth.ground_truth, truth.valid) > 50
    True
    """
    check_method(method)
    settings_for(method, settings)
    parameters = PairParameters(method=method, settings=read_settings(settings))
    truth: xr.Dataset = for_each_pair(
        partial(_ground_truth, parameters),
        reference,
        noisy,
        noise=noise,
        reference_noise=reference_noise,
        mask=mask,
        cfa=cfa,
        clip=clip,
    )
    return truth


def assess(
    truth: xr.DataArray,
    pair: xr.Dataset,
    *,
    noise: Noise | None = None,
    mask: xr.DataArray | None = None,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Judge anyone's ground truth against its noisy frame, as dndx judges its own.

    The truth is taken as it is: nothing is aligned or scaled. An error that the noisy frame has
    too does not show, so a truth that was made from that frame alone seems better than it is.

    Parameters
    ----------
    truth : xarray.DataArray
        Intensities on the noisy frame's grid and scale, with its dimensions. NaN is not valid.
    pair : xarray.Dataset
        Holds `noisy`, as from `open_pairs`. Further dimensions, such as `pair`, are looped over.
    noise : (beta1, beta2), xarray.Dataset or str, optional
        As for `ground_truth`. By default the pair's `beta1` and `beta2`, else it is estimated.
    mask : xarray.DataArray, optional
        True at the pixels (y, x) that are to be left out. By default those that the pair's `flags`
        give to the user's mask.
    cfa : str, optional
        The colour filter, as for `ground_truth`.
    clip : (low, high), optional
        The intensities at which the sensor clips, as for `ground_truth`.

    Returns
    -------
    xarray.Dataset
        Lazy: `flags`, `valid`, `truth_psnr` with its `_low` and `_high`, `verdict`, and the
        statistics of the paper's Table 2: `residual_correlation`, `_autocorrelation`, `_variance`
        and `_excess`.

    Examples
    --------
    >>> from dndx.simulation.pair import simulate_pair
    >>> pair = simulate_pair().to_dataset()
    >>> [assess(gain * pair.latent, pair).verdict.values.item() for gain in (1, 1.15)]
    ['good', 'poor']
    """
    if not isinstance(pair, xr.Dataset) or "noisy" not in pair:
        raise UsageError("The pair must be a dataset that holds `noisy`, as `open_pairs` gives.")
    truth, noisy = as_lazy_pair(truth, pair["noisy"])
    if further := sorted(map(str, set(truth.dims) - set(noisy.dims))):
        raise UsageError(f"The noisy frame has no dimension {further[0]}. Give one truth for each.")
    if noise is None and {"beta1", "beta2"} <= set(pair):
        noise = pair["beta1"], pair["beta2"]
    if mask is None and "flags" in pair:
        mask = pair["flags"] & USER > 0
    one, cfa = partial(_ground_truth, PairParameters(method="given")), cfa or pair.attrs.get("cfa")
    judged: xr.Dataset = for_each_pair(
        one,
        truth,
        noisy,
        noise=noise,
        reference_noise=None,
        mask=mask,
        cfa=cfa,
        clip=clip,
        is_truth=True,
    )
    return judged.drop_vars(["ground_truth", "alpha1", "alpha2", "shift_y", "shift_x"])


def estimate_shift(
    reference: xr.DataArray,
    noisy: xr.DataArray,
    *,
    rigid: bool = False,
    cfa: str | None = None,
    clip: ArrayLike | None = None,
) -> xr.Dataset:
    """Find the shift and the rotation that move the reference onto the noisy frame.

    Parameters
    ----------
    reference, noisy : xarray.DataArray
        Frames (..., channel, y, x) of one scene, matched by their labels. They may differ in gain.
    rigid : bool
        Fit one shift for the whole frame, and no rotation.
    cfa : str, optional
        The colour filter, such as "GRBG", "xtrans" or "mono". By default the array's `cfa`
        coordinate, else RGGB for four channels and mono for one.
    clip : (low, high), optional
        The intensities at which the sensor clips, once or for each channel. By default the
        array's `clip_low` and `clip_high`, else 0 and 1.

    Returns
    -------
    xarray.Dataset
        Lazy. `shift_y` and `shift_x` are in sensor pixels at the frame's centre, up to 128.
        `rotation` is in degrees, anticlockwise.

    Examples
    --------
    >>> from dndx.simulation.pair import Changes, simulate_pair
    >>> pair = simulate_pair(changes=Changes(shift=(12.3, -0.6))).to_dataset().chunk()
    >>> found = estimate_shift(pair.reference, pair.noisy)
    >>> round(float(found.shift_y), 1), round(float(found.shift_x), 1)
    (12.3, -0.6)
    """

    def one(noisy: xr.DataArray, reference: xr.DataArray, clip: Any) -> xr.Dataset:
        motion = align(array_pair(reference, noisy, cfa=cfa, clip=clip), rigid=rigid).motion
        rotation = lazy_array(motion, attrgetter("rotation"), ())
        return _shifts(motion).assign(rotation=((), rotation, schema.attributes("rotation")))

    reference, noisy = as_lazy_pair(reference, noisy)
    found: xr.Dataset = for_each_frame(one, noisy, reference, along_channels(clip, noisy, 2))
    return found


def _ground_truth(
    parameters: PairParameters, inputs: Sequence[PairInputs], noisy: xr.DataArray
) -> xr.Dataset:
    """Of one noisy frame."""
    graph = TruthGraph(inputs, parameters.method, parameters=parameters)
    return _as_dataset(graph, noisy).assign_attrs(parameters.settings)


def _shifts(found: Delayed) -> xr.Dataset:
    shift = lazy_array(found, attrgetter("shift"), (2,))
    names = ("shift_y", "shift_x")
    return xr.Dataset({n: ((), shift[i], schema.attributes(n)) for i, n in enumerate(names)})


def _as_dataset(graph: TruthGraph, noisy: xr.DataArray) -> xr.Dataset:
    (blocks, summary), channels = graph.blocks(), noisy.shape[0]
    truth = blocks.as_array(channels, np.float32, attrgetter("truth"))
    flags = blocks.as_array(channels, np.uint8, attrgetter("flags"))
    arrays = {"ground_truth": truth, "flags": flags, "valid": flags == 0}
    for name in ("alpha1", "alpha2", "truth_psnr", "truth_psnr_low", "truth_psnr_high"):
        shape = (channels,) if schema.dims(name) else ()
        arrays[name] = lazy_array(summary, attrgetter(name), shape)
    if graph.method == "given":
        for name in ("correlation", "autocorrelation", "variance", "excess"):
            arrays[f"residual_{name}"] = lazy_array(summary, partial(_statistic, name), ())
    variables = {n: (schema.PLANES[: a.ndim], a, schema.attributes(n)) for n, a in arrays.items()}
    variables["verdict"] = (
        (),
        lazy_array(summary, attrgetter("verdict"), (), "U4"),
        schema.attributes("verdict"),
    )
    return xr.Dataset(variables, noisy.coords, {"method": graph.method}).merge(_shifts(summary))


def _statistic(name: str, summary: TruthSummary) -> float:
    return summary.residual[name]
