"""Masks as PNG files, as the sensor lies: white is left out."""

import hashlib
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.writing import write_whole

_STAMP = "dndx mask"


def write_png(path: Path, mask: Array, noisy: Capture) -> None:
    """With a pixel for each of the sensor's. What someone has painted is never overwritten."""
    if path.exists() and not _holds_no_work(path, mask, noisy):
        raise DndxError(
            f"{path} is not a mask as dndx exported it, and was left as it is. Import it or move "
            "it away, then export again."
        )
    rows, columns = noisy.colour_filter.period
    text = PngInfo()
    text.add_text(_STAMP, _digest(mask))
    image = Image.fromarray(mask.repeat(rows, 0).repeat(columns, 1))
    save = partial(image.save, format="png", pnginfo=text)
    write_whole(path, save, make_folder=True, force=True)


def read_png(path: Path, noisy: Capture) -> Array:
    """The mask in plane pixels. A period is left out if any of its sensor pixels is."""
    return _read(path, noisy)[0]


def _read(path: Path, noisy: Capture) -> tuple[Array, str | None]:
    shape, period = noisy.shape[1:], noisy.colour_filter.period
    rows, columns = np.multiply(shape, period)
    try:
        # Not Image.open, whose limit on size would refuse the largest sensors; ours is below.
        with PngImageFile(path) as image:
            size = image.height, image.width
            if size != shape and tuple(np.floor_divide(size, period)) != shape:
                raise DndxError(
                    f"{path} has {size[1]} x {size[0]} pixels, and the sensor of {noisy.label} has "
                    f"{columns} x {rows}. Start from an exported mask, and do not turn or scale it."
                )
            values, stamp = _brightness(image), image.info.get(_STAMP)
    except (OSError, SyntaxError, ValueError) as error:
        raise DndxError(f"{path} cannot be read: {error}. Give a PNG file.") from error
    # Half of the brightest, so that labels of 0 and 1 serve as well as black and white.
    white = values > values.max() // 2
    if size != shape:
        white = white[:rows, :columns].reshape(shape[0], period[0], columns).any(axis=1)
        white = white.reshape(*shape, period[1]).any(axis=2)
    return white, stamp


def _brightness(image: Image.Image) -> Array:
    if image.mode.startswith("I"):  # 16 bits, which a conversion would clip
        return np.asarray(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image.convert("RGBA"))
    return np.asarray(image.convert("L"))


def _holds_no_work(path: Path, current: Array, noisy: Capture) -> bool:
    try:
        mask, stamp = _read(path, noisy)
    except DndxError:
        return False
    return _digest(mask) in (stamp, _digest(current))


def _digest(mask: Array) -> str:
    return hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()
