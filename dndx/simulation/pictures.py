"""A user's own picture as a scene."""

from os import PathLike

import numpy as np
from PIL import Image, ImageOps

from dndx.errors import DndxError, UsageError
from dndx.kernels.types import Array


def fit_picture(picture: str | PathLike[str] | Array, shape: tuple[int, int], fine: int) -> Array:
    """Linear (3, y, x) of `shape`. Integer pixels are taken as sRGB, and floats as linear.

    A large picture is scaled down to cover the canvas. A small one is mirrored, because scaling it
    up beyond one of its pixels to one of the sensor's would give a scene without fine detail.
    """
    linear = _linear(picture if isinstance(picture, np.ndarray) else read_picture(picture))
    zoom = min(fine, max(shape[0] / linear.shape[1], shape[1] / linear.shape[2]))
    size = max(1, round(linear.shape[2] * zoom)), max(1, round(linear.shape[1] * zoom))
    planes = (Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS) for plane in linear)
    scaled = np.stack([np.asarray(plane).clip(0) for plane in planes])
    rows, columns = (_centred(*sizes) for sizes in zip(scaled.shape[1:], shape, strict=True))
    return np.ascontiguousarray(scaled[:, rows][:, :, columns])


def read_picture(path: str | PathLike[str]) -> Array:
    try:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image)
            deep = upright.mode == "F" or upright.mode.startswith("I;16")
            return np.asarray(upright if deep else upright.convert("RGB"))
    except (OSError, Image.DecompressionBombError) as error:
        raise DndxError(
            f"Cannot use {path} as a scene ({error}). Give a picture such as a PNG, JPEG or TIFF, "
            "or one of photograph, chart, flat and dark."
        ) from error


def _linear(pixels: Array) -> Array:
    colour = pixels[..., None].repeat(3, axis=-1) if pixels.ndim == 2 else pixels
    if colour.ndim != 3 or colour.shape[2] not in (3, 4) or not np.isfinite(colour).all():
        raise UsageError(
            f"A picture must be finite and (y, x) or (y, x, 3), but this one is {pixels.shape}."
        )
    planes = np.moveaxis(colour[..., :3], -1, 0).astype(np.float32, order="C")
    if pixels.dtype.kind not in "iu":
        return planes
    planes /= 65535 if pixels.dtype.itemsize == 2 or planes.max() > 255 else 255
    return np.where(planes <= 0.04045, planes / 12.92, ((planes.clip(0) + 0.055) / 1.055) ** 2.4)


def _centred(have: int, want: int) -> Array:
    """Indices that crop or mirror an axis about its middle."""
    index = (np.arange(want) + (have - want) // 2) % (2 * have)
    return np.minimum(index, 2 * have - 1 - index)
