"""Clean training pictures, and random crops of them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dndx.denoisers.common.trained import orient
from dndx.errors import DndxError
from dndx.kernels.types import Array

SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
SMALLEST_SIDE = 64
_CROPS_PER_DRAW = 16


@dataclass(frozen=True)
class TrainingImages:
    """Grey pictures on the scale 0 to 255."""

    planes: Sequence[NDArray[np.float32]]

    def digest(self) -> str:
        """A fingerprint of the pixels, which ties a checkpoint to its data."""
        summary = hashlib.sha256()
        for plane in self.planes:
            summary.update(plane.tobytes())
        return summary.hexdigest()

    def crops(self, rng: np.random.Generator, count: int, size: int, aliased: float = 0) -> Array:
        """Square crops from anywhere, each in one of its eight orientations.

        The share `aliased` of them takes every second pixel, as a channel of a raw mosaic does.
        """
        # Thousands of patches are cut a few at a time, or Python's loop would outlast the update.
        together = _CROPS_PER_DRAW if count > _CROPS_PER_DRAW**2 else 1
        drawn: list[Array] = []
        for index in rng.integers(len(self.planes), size=-(-count // together)):
            span = np.arange(size) * (2 if len(drawn) * together < aliased * count else 1)
            plane = orient(self.planes[index], int(rng.integers(8)))
            top = rng.integers(plane.shape[0] - span[-1], size=(together, 1, 1))
            left = rng.integers(plane.shape[1] - span[-1], size=(together, 1, 1))
            drawn.append(plane[top + span[:, None], left + span])
        return np.concatenate(drawn)[:count]


def image_files(folder: Path) -> list[Path]:
    """The pictures in a folder and below it, by name."""
    if not folder.is_dir():
        raise DndxError(f"{folder} is not a folder. Give a folder of clean pictures.")
    files = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    )
    if not files:
        raise DndxError(f"{folder} holds no picture. Give a folder of {', '.join(SUFFIXES)} files.")
    return files


def read_grey(path: Path) -> NDArray[np.float32]:
    """An 8-bit or 16-bit picture as grey values from 0 to 255."""
    try:
        with Image.open(path) as picture:
            if picture.mode == "F" or (picture.mode == "I" and picture.format == "TIFF"):
                raise DndxError(
                    f"{path} holds 32-bit values of unknown range. Save it with 16 bits."
                )
            if picture.mode.startswith("I"):
                plane = np.asarray(picture, np.float32) / np.float32(257)
            else:
                plane = np.asarray(picture.convert("L"), np.float32)
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise DndxError(f"{path} cannot be read ({error}). Replace or remove it.") from error
    if min(plane.shape) < SMALLEST_SIDE:
        raise DndxError(
            f"{path} is {plane.shape[1]}×{plane.shape[0]}, and training needs {SMALLEST_SIDE} "
            "pixels a side. Remove it."
        )
    return plane
