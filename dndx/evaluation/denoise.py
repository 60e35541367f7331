"""Any denoiser on whole frames, lazily, in overlapping tiles."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from dndx.calibration.noise import estimate_noise
from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.registry import Denoiser, Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, UsageError
from dndx.evaluation.protocol import (
    TILE,
    DenoiserFault,
    DenoiserRunner,
    result_space,
    spaces_of,
    tile_margin,
)
from dndx.graphs.blocks import Blocks, Grid
from dndx.graphs.frames import ArrayFrame, Frame, Reader
from dndx.graphs.tasks import Delayed, pure_tasks, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.tiling import Tile, add_up, overlapping_tiles
from dndx.kernels.types import Array
from dndx.labelled.labels import check_pixel_order
from dndx.labelled.planes import as_planes, colour_filter, for_each_frame, shaped_like
from dndx.schema import PLANES

Planes = TypeVar("Planes")

_LOCAL_MEAN = 33  # plane pixels; twice as a box, it keeps a fiftieth of the noise's deviation
_LEAST_VARIANCE = 1e-5  # of the largest, for a sensor without read noise


class Sensor(NamedTuple):
    """What a network is told of a frame."""

    cfa: ColourFilter | None
    white_balance: ArrayLike | None


class Denoised(NamedTuple):
    """A tile's share of the frame, or the sum of those that reach a block."""

    box: Box
    values: Array


def denoise(
    planes: Planes,
    denoiser: Spec,
    *,
    noise: Noise | None = None,
    space: str | None = None,
    device: str | None = None,
    margin: int | None = None,
) -> Planes:
    """Denoise raw frames of any size, lazily, in overlapping tiles that leave no seams.

    Parameters
    ----------
    planes : xarray.DataArray, or NumPy or dask array
        Intensities (..., channel, y, x), or one plane. They reach the denoiser unclipped. NaN is
        filled in for it, and is NaN again in the result.
    denoiser : denoiser
        What `dndx.denoisers.get` takes, such as "bm3d", "model.onnx" or a `torch.nn.Module`.
    noise : optional
        (β1, β2), a dataset such as `open_noise` or `open_pairs` gives, or a camera. By default it
        is estimated from each frame.
    space : {"raw", "vst"}, optional
        Where to apply the denoiser. By default the built-in methods, which assume uniform noise,
        work after the variance-stabilising transform, a network where its description says, and
        all others on raw.
    device : str, optional
        Where a network runs, such as "cuda:0". The default is the CPU.
    margin : int, optional
        Plane pixels of context on each side of a tile: 16 for a built-in method and 64 for
        others. A denoiser that reaches no further gives what it gives on the whole frame.

    Returns
    -------
    array
        Float32, with the shape, labels and kind of `planes`. It is lazy, but for a NumPy array.

    Examples
    --------
    >>> import dndx
    >>> noisy = dndx.add_noise(np.full((4, 40, 600), 0.2), (1e-3, 0), seed=0)
    >>> def smooth(plane, nlf):
    ...     return ndimage.uniform_filter(plane, 5)
    >>> print(f"{noisy.std():.3f} {denoise(noisy, smooth, noise=(1e-3, 0)).std():.3f}")
    0.014 0.003
    """
    labelled = planes if isinstance(planes, xr.DataArray) else _labelled(planes)
    frames = as_planes(labelled)
    if frames.dtype.kind != "f" or not frames.size:
        raise UsageError(
            f"The planes are {frames.dtype} of shape {labelled.shape}. Give intensities: floats "
            "with black at 0 and white at 1."
        )
    check_pixel_order(frames)
    with temporary_imports():
        serialized = SerializedDenoiser(denoiser, device)
    space, margin = tiling_options(serialized.denoiser, space, margin)
    with pure_tasks():
        shared = task("denoiser", SerializedDenoiser.itself, serialized)

    def one(frame: xr.DataArray, table: xr.Dataset | None) -> xr.DataArray:
        beta = estimated_noise(frame) if table is None else lazy_noise(table, frame)
        pixels, sensor = ArrayFrame(frame.data), _sensor(frame)
        blocks = denoised_blocks(pixels, sensor, shared, space, margin, beta)
        return frame.copy(data=blocks.as_array(len(frame), pick=operator.attrgetter("values")))

    result = for_each_frame(one, frames, None if noise is None else noise_for(frames, noise))
    result = shaped_like(labelled, result).drop_attrs(deep=False)
    if labelled is planes:
        return cast(Planes, result)
    return cast(Planes, result.data if isinstance(planes, da.Array) else result.values)


def tiling_options(denoiser: Denoiser, space: str | None, margin: int | None) -> tuple[str, int]:
    """Checked, and with the defaults filled in."""
    if space not in (None, "raw", "vst"):
        raise UsageError(f"The space is {space!r}. Raw frames are denoised in raw or vst.")
    if margin is not None and not (isinstance(margin, Integral) and margin >= 0):
        raise UsageError(f"The margin is {margin!r}. Give a whole number of pixels, 0 or more.")
    usual = "vst" if isinstance(denoiser, BuiltIn) else spaces_of(denoiser)[0]
    if result_space(denoiser, usual) == "srgb":
        raise UsageError("This network gives sRGB and no raw frame, so it can only be scored.")
    if (space or usual) not in spaces_of(denoiser):
        raise UsageError(f"By its description this network works in {usual}, and not in {space}.")
    return space or usual, tile_margin(denoiser) if margin is None else margin


def estimated_noise(frame: xr.DataArray) -> Delayed:
    """β as (channel, 2), from the frame alone."""
    # Without a colour filter, its channels can only be taken as separate pictures.
    is_known = "cfa" in frame.coords or frame.sizes["channel"] in (1, 4)
    found = estimate_noise(frame if is_known else frame.rename(channel="plane"))
    return task("noise", _usable, found["beta1"].data, found["beta2"].data)


def tile_grid(shape: tuple[int, ...]) -> Grid:
    return Box.whole(shape).tiles(TILE, TILE)


def denoised_blocks(
    frame: Frame,
    sensor: Sensor,
    denoiser: Delayed,
    space: str,
    margin: int,
    noise: Delayed,
    gain: float = 1.0,
) -> Blocks:
    """A `Denoised` block for each tile, to which the tiles above and left of it add.

    The frame, and its `noise` with it, is first amplified by `gain`.
    """
    cores = tile_grid(frame.shape)
    share = partial(task, "denoise", _denoise_tile, denoiser, sensor, space)
    shares = [
        share(frame.around(tile.read), noise, tile, gain)
        for tile in overlapping_tiles(frame.shape, (TILE, TILE), margin)
    ]

    def block(row: int, column: int) -> Delayed:
        places = sorted({(max(row - i, 0), max(column - j, 0)) for i, j in np.ndindex(2, 2)})
        near = [shares[i * len(cores[0]) + j] for i, j in places]
        return task("blend", _blend, cores[row][column], frame.shape[:1], near)

    return Blocks(cores, [block(*place) for place in np.ndindex(len(cores), len(cores[0]))])


def _denoise_tile(
    serialized: SerializedDenoiser,
    sensor: Sensor,
    space: str,
    reader: Reader,
    noise: Array,
    tile: Tile,
    gain: float,
) -> Denoised:
    noisy, noise = reader.read(tile.read) * np.float32(gain), noise * [gain, gain**2]
    missing = ~np.isfinite(noisy)
    if missing.any():
        noisy = np.stack([nearest_filled(*plane) for plane in zip(noisy, missing, strict=True)])
    variance = noise_variance(noisy, *noise.T[..., None, None]).mean(axis=(1, 2))
    with serialized.opened() as denoiser:
        runner = DenoiserRunner(denoiser, *sensor)
        try:
            result = runner.run(space, noisy, noise, np.sqrt(variance))
        except DenoiserFault as fault:
            raise DenoiserFault(f"The denoiser {serialized.name} {fault}") from fault
    if space == "vst":
        result += _local_bias(noisy, result, noise)
    result[missing] = np.nan
    return Denoised(tile.kept, tile.weighted(result))


def _local_bias(noisy: Array, result: Array, noise: Array) -> Array:
    """What the result lacks of the frame's local mean.

    The inverse transform is unbiased for a denoiser that averages. One that also drops outliers
    drops more of the dark ones, as the transform skews the noise, and so lifts deep shadows.
    """

    def blurred(planes: Array) -> Array:
        once = ndimage.uniform_filter(planes, _LOCAL_MEAN, axes=(1, 2))
        return np.asarray(ndimage.uniform_filter(once, _LOCAL_MEAN, axes=(1, 2)))

    # By the inverse variance, or the noise of a bright area would spread into the shadow beside it.
    # Weights that followed the noise left in the result would be a bias of their own.
    level = ndimage.uniform_filter(result, _LOCAL_MEAN // 4, axes=(1, 2))
    variance = noise_variance(level, *noise.T[..., None, None])
    weight = 1 / (variance + _LEAST_VARIANCE * variance.max() + np.finfo(np.float32).tiny)
    return np.asarray(blurred(weight * (noisy - result)) / blurred(weight))


def _sensor(frame: xr.DataArray) -> Sensor:
    cfa = colour_filter(frame, None) if frame.sizes["channel"] == 4 else None
    return Sensor(cfa, frame["white_balance"].values if "white_balance" in frame.coords else None)


def _labelled(planes: Any) -> xr.DataArray:
    if not hasattr(planes, "ndim") or planes.ndim < 2:
        raise UsageError(f"Give planes (channel, y, x) as an array, not {type(planes).__name__}.")
    array = xr.DataArray(planes)
    return array.rename(dict(zip(array.dims[::-1], PLANES[::-1], strict=False)))


def _blend(
    core: Box,
    channels: tuple[int, ...],
    shares: Sequence[Denoised],
) -> list[Denoised]:
    values = add_up(core, channels, ((share.box, share.values) for share in shares))
    return [Denoised(core, values)]


def _usable(beta1: Array, beta2: Array) -> Array:
    noise = np.column_stack([beta1.ravel(), beta2.ravel()])
    if not np.isfinite(noise).all():
        raise DndxError(
            "The noise cannot be estimated from this frame, which is too small or shows none. "
            "Give it as noise=, or with --noise."
        )
    return noise


def nearest_filled(plane: Array, missing: Array) -> Array:
    """With the nearest known value in place of each missing one."""
    if missing.all():
        return np.zeros_like(plane)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.asarray(plane[tuple(nearest)])
