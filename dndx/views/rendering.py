"""Intensities, flags and residuals as upright 8-bit images (y, x, 3), and as data URIs."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image
from PIL.ImageColor import getrgb

from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import GAMMA, Colour, demosaic
from dndx.kernels.types import Array

# From Okabe and Ito's set, which colour-blind readers can tell apart.
FLAG_COLOURS = {
    "clipped": "#f0e442",
    "outside": "#56b4e9",
    "moved": "#d55e00",
    "defect": "#009e73",
    "user": "#cc4fc0",
}
LIFTED = "#7fb800"  # where the user keeps what seemed to have moved
# From -RESIDUAL_LIMIT sigmas to as many above.
RESIDUAL_COLOURS = ("#12407e", "#5b9fd0", "#f7f7f7", "#e4835f", "#8a1220")
RESIDUAL_LIMIT = 1.5
LEFT_OUT = "#6f747b"
RESIDUAL_MAP = LinearSegmentedColormap.from_list("residual", RESIDUAL_COLOURS).with_extremes(
    bad=LEFT_OUT
)

_PREVIEW_QUALITY = 85


@dataclass(frozen=True, eq=False)
class Tone:
    """How to show one scene. All its pictures share one, so that they can be compared."""

    cfa: ColourFilter
    gains: Array  # of each colour
    matrix: Array  # (3, colour)
    brightening: float

    @classmethod
    def fit(cls, cfa: ColourFilter, colour: Colour | None, colours: Array) -> "Tone":
        """For a scene with these `colours`. Without colour data it is taken to average grey."""
        letters = list(dict.fromkeys(cfa.colours))
        if colour:
            gains = np.array([colour.white_balance[cfa.colours.index(c)] for c in letters])
            matrix = colour.matrix
        else:
            means = np.maximum(_sample(colours).mean(axis=1), 1e-6)
            gains, is_rgb = np.minimum(means.max() / means, 8), letters == list("RGB")
            matrix = np.eye(3) if is_rgb else np.full((3, len(letters)), 1 / len(letters))
        return cls(cfa, gains, matrix, 1).brightened_for(colours)

    def brightened_for(self, colours: Array) -> "Tone":
        light = self.gains @ _sample(colours) / len(self.gains)
        return replace(self, brightening=_brightening(light))

    def picture(self, colours: Array) -> Array:
        """From camera colours (colour, y, x)."""
        gains = (self.gains * self.brightening).astype(np.float32)[:, None, None]
        balanced = np.minimum(np.nan_to_num(colours) * gains, 1)
        linear = np.einsum("kc,cyx->kyx", self.matrix.astype(np.float32), balanced).clip(0, 1)
        levels = np.asarray(255 * linear ** np.float32(1 / GAMMA) + 0.5, np.uint8)
        return np.moveaxis(levels, 0, -1)

    def detail(self, planes: Array) -> Array:
        """From planes (channel, y, x), with a pixel for each of the sensor's."""
        return self.picture(demosaic(planes, self.cfa))


def brightened(pictures: Sequence[Array]) -> tuple[float, list[Array]]:
    """The factor on linear light that the first picture needs, and all of them after it."""
    factor = _brightening((pictures[0].mean(axis=-1) / 255) ** GAMMA)
    table = np.rint(np.arange(256) * factor ** (1 / GAMMA)).clip(0, 255).astype(np.uint8)
    return factor, [table[picture] for picture in pictures]


def _sample(colours: Array) -> Array:
    return np.nan_to_num(colours[:, ::3, ::3]).reshape(len(colours), -1)


def _brightening(light: Array) -> float:
    """Short exposures would be black. Whole stops, so that a caption can name the factor."""
    middle, bright = np.maximum(np.percentile(light, (50, 95)), 1e-6)
    return float(2 ** np.clip(np.floor(np.log2(min(0.3 / middle, 0.9 / bright))), 0, 10))


def flag_layer(shares: Array, opacity: float = 0.8) -> Array:
    """RGBA from `flag_shares`. A lone flagged pixel is faint in a large cell, but it shows."""
    palette = np.array([getrgb(FLAG_COLOURS[name]) for name in flags.NAMES.values()], np.uint8)
    alpha = (255 * opacity * np.sqrt(shares.max(axis=0))).astype(np.uint8)
    return np.dstack([palette[shares.argmax(axis=0)], alpha])


def mask_picture(picture: Array, shares: Array) -> Array:
    """The flags in their colours, over the picture in grey."""
    layer = flag_layer(shares)
    alpha = layer[..., 3:] / np.float32(255)
    grey = 30 + 0.7 * picture.mean(axis=-1, keepdims=True, dtype=np.float32)
    return np.asarray(grey + alpha * (layer[..., :3] - grey), np.uint8)


def residual_picture(sigmas: Array) -> Array:
    return np.asarray(RESIDUAL_MAP((1 + sigmas / RESIDUAL_LIMIT) / 2, bytes=True)[..., :3])


@dataclass(frozen=True)
class Orientation:
    """Reverses some axes of the sensor and then, from code 5 on, swaps them.

    >>> Orientation(6).upright(np.array([[1, 2, 3]])).tolist()
    [[1], [2], [3]]
    """

    code: int = 1

    @property
    def _reversed(self) -> tuple[bool, bool]:
        return self.code in (3, 4, 6, 7), self.code in (2, 3, 7, 8)

    @property
    def _is_swapped(self) -> bool:
        return 5 <= self.code <= 8

    def upright(self, picture: Array) -> Array:
        """`picture` is (y, x, ...)."""
        flipped = np.flip(picture, tuple(axis for axis in (0, 1) if self._reversed[axis]))
        return flipped.swapaxes(0, 1) if self._is_swapped else flipped

    def to_screen(self, points: Array, size: tuple[int, int]) -> Array:
        """Points (..., 2), as y and x on a sensor of `size`, to the upright picture."""
        flipped = np.where(self._reversed, np.subtract(size, points), points)
        return flipped[..., ::-1] if self._is_swapped else flipped

    def to_sensor(self, points: Array, size: tuple[int, int]) -> Array:
        swapped = points[..., ::-1] if self._is_swapped else points
        return np.where(self._reversed, np.subtract(size, swapped), swapped)

    def screen_size(self, size: tuple[int, int]) -> tuple[int, int]:
        return (size[1], size[0]) if self._is_swapped else size


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def picture_uri(picture: Array) -> str:
    """Without loss, as noise must be shown."""
    return _encoded(Image.fromarray(np.ascontiguousarray(picture)), "png")


def preview_uri(picture: Array, side: int) -> str:
    """A JPEG of at most `side` pixels a side."""
    image = Image.fromarray(np.ascontiguousarray(picture))
    image.thumbnail((side, side), Image.Resampling.BICUBIC)
    return _encoded(image, "jpeg", quality=_PREVIEW_QUALITY, optimize=True)


def _encoded(image: Image.Image, kind: str, **options: Any) -> str:
    image.save(buffer := io.BytesIO(), kind, **options)
    return data_uri(buffer.getvalue(), kind)
