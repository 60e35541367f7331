"""One pair of a user's dataset, as the readers that pictures are made from."""

from __future__ import annotations

import dask
import numpy as np
import xarray as xr

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.errors import UsageError
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import Colour
from dndx.labelled.labels import check_pixel_order, in_channel_order
from dndx.labelled.planes import as_planes, clip_levels, colour_data, colour_filter
from dndx.schema import PLANES
from dndx.views.rendering import Orientation
from dndx.views.thumbnails import PairPixels, Read


def pair_variables(pair: xr.Dataset, *names: str) -> list[xr.DataArray]:
    """Of one pair."""
    if missing := [name for name in names if name not in pair]:
        raise UsageError(f"The pair lacks {', '.join(missing)}. Give one as `open_pairs` has it.")
    found = [single_frame(pair[name]) for name in names]
    return [as_planes(array) if "y" in array.dims else array for array in found]


def box_reader(planes: xr.DataArray) -> Read:
    whole, dtype = Box.whole(planes.shape), np.uint8 if planes.dtype == np.uint8 else np.float32
    return lambda box: np.array(planes.data[box.within(whole)], dtype, order="C")


def colour_of(planes: xr.DataArray) -> Colour | None:
    return colour_data(planes, colour_filter(planes, None)) if planes.sizes["channel"] > 1 else None


def pair_pixels(pair: xr.Dataset, noise: Noise | None, nominal_gain: float | None) -> PairPixels:
    noisy, reference, truth, flagged = pair_variables(
        pair, "noisy", "reference", "ground_truth", "flags"
    )
    alpha1, alpha2, *shift = (
        array.values.ravel()
        for array in pair_variables(pair, "alpha1", "alpha2", "shift_y", "shift_x")
    )
    noise = tuple(pair_variables(pair, "beta1", "beta2")) if noise is None else noise
    (beta,) = dask.compute(lazy_noise(noise_for(as_planes(pair["noisy"]), noise), noisy))
    cfa = colour_filter(noisy, None)
    # A lone channel still has its sensor's period, in which the shift is measured.
    sensor = noisy["cfa"].values.flat[0] if "cfa" in noisy.coords else str(cfa)
    scale = np.divide(cfa.period, cfa.parse(str(sensor)).period)
    return PairPixels(
        noisy=box_reader(noisy),
        reference=box_reader(reference),
        truth=box_reader(truth),
        flags=box_reader(flagged),
        shape=noisy.shape,
        cfa=cfa,
        colour=colour_of(noisy),
        orientation=Orientation(),
        noise=beta,
        clip=clip_levels(noisy, None),
        nominal_gain=nominal_gain or 2 ** (np.round(3 * np.log2(abs(np.median(alpha1)))) / 3),
        alpha1=alpha1,
        alpha2=alpha2,
        shift=np.nan_to_num(np.concatenate(shift)) * scale,
    )


def single_frame(array: xr.DataArray) -> xr.DataArray:
    others = {dim: size for dim, size in array.sizes.items() if dim not in PLANES}
    if any(size != 1 for size in others.values()):
        dim = max(others, key=others.__getitem__)
        raise UsageError(f"The array has {others[dim]} along {dim}. Choose one: .isel({dim}=0).")
    check_pixel_order(array)
    return in_channel_order(array.isel(dict.fromkeys(others, 0)))
