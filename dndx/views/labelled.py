"""From the openers' datasets to what the pictures are made of."""

import numpy as np
import xarray as xr

from dndx.errors import UsageError
from dndx.graphs.labelled import PLANES, as_planes, clip_levels, colour_filter
from dndx.graphs.noise_argument import Noise, lazy_noise
from dndx.graphs.tasks import task
from dndx.kernels.boxes import Box
from dndx.kernels.srgb import Colour
from dndx.views.orientation import Orientation
from dndx.views.pixels import PairPixels, Read

_MATRIX = ("to_red", "to_green", "to_blue")


def one_frame(array: xr.DataArray) -> xr.DataArray:
    """As (channel, y, x)."""
    return _single(as_planes(array))


def variables(pair: xr.Dataset, *names: str) -> list[xr.DataArray]:
    """Of one pair."""
    if missing := [name for name in names if name not in pair]:
        raise UsageError(f"The pair lacks {', '.join(missing)}. Give one as `open_pairs` has it.")
    found = [_single(pair[name]) for name in names]
    return [as_planes(array) if "y" in array.dims else array for array in found]


def reader(planes: xr.DataArray) -> Read:
    whole, dtype = Box.whole(planes.shape), np.uint8 if planes.dtype == np.uint8 else np.float32
    return lambda box: np.array(planes.data[box.within(whole)], dtype, order="C")


def colour_of(planes: xr.DataArray) -> Colour | None:
    if not {"white_balance", *_MATRIX} <= set(planes.coords) or planes.sizes["channel"] == 1:
        return None
    cfa = colour_filter(planes, None)
    firsts = [cfa.colours.index(colour) for colour in dict.fromkeys(cfa.colours)]
    matrix = [planes[name].values[firsts] for name in _MATRIX]
    return Colour.of(cfa, planes["white_balance"].values, matrix)


def pair_pixels(pair: xr.Dataset, noise: Noise | None, nominal_gain: float | None) -> PairPixels:
    noisy, reference, truth, flags = variables(pair, "noisy", "reference", "ground_truth", "flags")
    alpha1, alpha2, *shift = (
        array.values.ravel() for array in variables(pair, "alpha1", "alpha2", "shift_y", "shift_x")
    )
    if noise is None:
        noise = np.column_stack([beta.values.ravel() for beta in variables(pair, "beta1", "beta2")])
    cfa = colour_filter(noisy, None)
    # A lone channel still has its sensor's period, in which the shift is measured.
    sensor = noisy["cfa"].values.flat[0] if "cfa" in noisy.coords else str(cfa)
    scale = np.divide(cfa.period, cfa.parse(str(sensor)).period)
    return PairPixels(
        noisy=reader(noisy),
        reference=reader(reference),
        truth=reader(truth),
        flags=reader(flags),
        shape=noisy.shape,
        cfa=cfa,
        colour=colour_of(noisy),
        orientation=Orientation(),
        noise=task("noise", np.asarray, lazy_noise(noise, noisy)).compute(),
        clip=clip_levels(noisy, None),
        nominal_gain=nominal_gain or 2 ** (np.round(3 * np.log2(abs(np.median(alpha1)))) / 3),
        alpha1=alpha1,
        alpha2=alpha2,
        shift=np.nan_to_num(np.concatenate(shift)) * scale,
    )


def _single(array: xr.DataArray) -> xr.DataArray:
    others = {dim: size for dim, size in array.sizes.items() if dim not in PLANES}
    if any(size != 1 for size in others.values()):
        dim = max(others, key=others.__getitem__)
        raise UsageError(f"The array has {others[dim]} along {dim}. Choose one: .isel({dim}=0).")
    return array.isel(dict.fromkeys(others, 0))
