"""Rectangles of plane pixels, grids of them, and windows onto two frames."""

from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

MARGIN = 8
# (y, x) from a pixel to its four nearest neighbours, and to all eight.
ADJACENT = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


class Box(NamedTuple):
    """Rows top to bottom and columns left to right, ends excluded. It may leave the frame."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Box":
        return cls(0, 0, shape[-2], shape[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def is_empty(self) -> bool:
        return 0 in self.shape

    def grown(self, rows: int, columns: int | None = None) -> "Box":
        columns = rows if columns is None else columns
        return Box(self.top - rows, self.left - columns, self.bottom + rows, self.right + columns)

    def moved(self, rows: int, columns: int) -> "Box":
        return Box(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def overlap(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Box(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def holds(self, places: Array) -> Array:
        """For each row of y and x, whether it lies in this box."""
        return np.asarray(((places >= self[:2]) & (places < self[2:])).all(axis=1))

    def within(self, outer: "Box") -> tuple[EllipsisType, slice, slice]:
        """The index of this box in an array (..., y, x) that covers `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return ..., slice(top, top + self.shape[0]), slice(left, left + self.shape[1])

    def tiles(self, rows: int, columns: int) -> list[list["Box"]]:
        """Rows of boxes that cover this one; the last of each may be short."""
        return [
            [
                Box(y, x, y + rows, x + columns).overlap(self)
                for x in range(self.left, self.right, columns)
            ]
            for y in range(self.top, self.bottom, rows)
        ]


def blank(channels: tuple[int, ...], box: Box, inside: Box) -> Array:
    """A float32 array for `box` that is NaN around `inside`, and still to be filled within."""
    out = np.empty((*channels, *box.shape), np.float32)
    if inside.is_empty:
        out[...] = np.nan
        return out
    _, rows, columns = inside.within(box)
    out[..., : rows.start, :] = out[..., rows.stop :, :] = np.nan
    out[..., : columns.start] = out[..., columns.stop :] = np.nan
    return out


def grid_weights(box: Box, spacing: int, nodes: tuple[int, ...]) -> tuple[Array, Array]:
    """(row, node row) and (column, node column): linear interpolation onto `box` from a grid with
    a node in the middle of each `spacing` pixels. It is constant beyond the outermost nodes."""
    down, across = (
        np.abs(
            ((np.arange(box[i], box[i + 2]) + 0.5) / spacing - 0.5).clip(0, count - 1)[:, None]
            - np.arange(count)
        )
        for i, count in enumerate(nodes)
    )
    return np.maximum(1 - down, 0, dtype=np.float32), np.maximum(1 - across, 0, dtype=np.float32)


def chessboard(shape: tuple[int, ...]) -> Array:
    """True on the black squares, which cross-validation fits to predict the white ones."""
    return np.asarray(np.indices(shape).sum(axis=0) % 2 == 0)


def chunk_shape(period: tuple[int, int]) -> tuple[int, int]:
    """Plane pixels in a chunk of 512 by 512 sensor pixels, the unit of storage and of sampling."""
    return max(512 // period[0] // 16, 1) * 16, max(512 // period[1] // 16, 1) * 16


@dataclass(frozen=True)
class Window:
    """Float32 planes (channel, y, x) of `box` and `MARGIN` pixels around it.

    The reference is moved by whole plane pixels and not resampled, so its noise is untouched.
    NaN marks what is outside a frame and, in the noisy frame, what is masked. Margins belong to
    other windows: filter over them, but count only `core`.
    """

    reference: Array
    noisy: Array
    box: Box
    offset: tuple[int, int]  # plane pixels by which the reference was moved
    cfa: ColourFilter
    reference_clip: Array  # (channel, 2): at or beyond these intensities a pixel is censored
    noisy_clip: Array

    @property
    def core(self) -> tuple[slice, slice]:
        """The index of `box` in a plane."""
        return np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

    @property
    def centre(self) -> Array:
        """(y, x) on the sensor."""
        middle = np.add(self.box[:2], self.box[2:]) / 2
        return np.asarray(middle * self.cfa.period - 0.5)

    def unclipped(self) -> list[Array]:
        """The reference and the noisy frame, with NaN where they are saturated."""
        frames = (self.reference, self.reference_clip), (self.noisy, self.noisy_clip)
        return [np.where(planes < clip[:, 1:, None], planes, np.nan) for planes, clip in frames]
