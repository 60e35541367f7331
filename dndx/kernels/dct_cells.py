"""Frames cut into small cells, each summarised by its mean and its energy in bands of the DCT.

The transform is orthonormal, so white noise has the same variance in every band, and what is
chosen by one band is measured without bias in another.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dndx.kernels.types import Array

# COARSE holds edges and low frequencies, and chooses. MIDDLE and FINE measure. ALL is everything
# but the mean. DOWN and ACROSS give the covariance of neighbouring pixels.
COARSE, MIDDLE, FINE, ALL, DOWN, ACROSS = range(6)


@dataclass(frozen=True)
class Cells:
    """Of one frame, or of a reference and a noisy frame."""

    mean: Array  # (frame, channel, cell)
    saturated: Array  # (frame, channel, cell): the share of pixels at the upper clip level
    energy: Array  # (frame, band, channel, cell), per coefficient
    shared: Array  # (band, channel, cell): the same for the product of the two frames
    stripes: Array  # (frame, coefficient, channel, cell): fine detail that is constant along rows
    top: Array  # (cell,): its first row in the plane

    @classmethod
    def join(cls, parts: "list[Cells]") -> "Cells":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(field, axis=-1) for field in fields))

    @property
    def side(self) -> int:
        return 2 * (int(self.stripes.shape[1]) + 1)


def cell_side(shape: tuple[int, ...]) -> int:
    """Large cells tell texture from noise better; small ones fit between the edges of a small
    frame, or of a colour filter with a long period."""
    return 8 if min(shape[1:]) >= 200 and shape[0] <= 4 else 4


@cache
def band_weights(side: int) -> Array:
    """(band, coefficient)"""
    u, v = np.divmod(np.arange(side * side), side)
    free = ~np.isin(u * side + v, _alternating(side))
    inner = free & (u > 0) & (v > 0)
    fine = inner & (u + v >= side)
    middle = inner & ~fine & (u + v > side // 4 + 1)
    coarse = free & ~(fine | middle) & (u + v > 1)  # a plain gradient is no texture
    bands = [band / band.sum() for band in (coarse, middle, fine, free & (u + v > 0))]
    # Centred, so that white noise gives 0, and scaled so that a small covariance gives itself.
    cosines = (np.cos(np.pi * k / side) for k in (u, v))
    centred = [inner * (cosine - cosine[inner].mean()) for cosine in cosines]
    lags = [cosine / (2 * cosine @ cosine) for cosine in centred]
    return np.array(bands + lags, np.float32)


def band_size(side: int, band: int) -> int:
    return int(np.count_nonzero(band_weights(side)[band]))


def measure_cells(frames: list[Array], clip_high: list[Array], side: int, top: int) -> Cells:
    """`frames` are (channel, y, x) from row `top` on. Cells with a NaN in them are left out."""
    channels, rows, columns = frames[0].shape[0], *(n // side for n in frames[0].shape[1:])
    blocks = np.empty((len(frames), channels, side, side, rows, columns), np.float32)
    for out, frame in zip(blocks, frames, strict=True):
        cut = frame[:, : rows * side, : columns * side]
        out[...] = cut.reshape(channels, rows, side, columns, side).transpose(0, 2, 4, 1, 3)
    pixels = blocks.reshape(len(frames), channels, side * side, rows * columns)
    high = np.array(clip_high, np.float32)[:, :, None, None]
    saturated = (pixels >= high).sum(axis=2, dtype=np.uint8) / np.float32(side * side)
    with np.errstate(invalid="ignore"):
        spectrum = _transform(side) @ pixels
        energy = band_weights(side) @ (spectrum * spectrum)
        shared = band_weights(side) @ (spectrum[0] * spectrum[-1])
    whole = np.isfinite(energy[:, :, ALL]).all(axis=(0, 1))
    fields = (
        spectrum[:, :, 0] / side,
        saturated,
        energy.swapaxes(1, 2),
        shared.swapaxes(0, 1),
        spectrum[:, :, side * side // 2 : -side : side].swapaxes(1, 2),
        np.repeat(top + side * np.arange(rows), columns),
    )
    return Cells(*(np.compress(whole, field, axis=-1) for field in fields))


def _alternating(side: int) -> list[int]:
    """The coefficients that hold what alternates by column, by row and by both. No band has them:
    sensors with several amplifiers, monochrome ones above all, have such a fixed pattern."""
    return [side - 1, side * (side - 1), side * side - 1]


@cache
def _transform(side: int) -> Array:
    """The DCT, turned just enough for three coefficients to hold all that alternates."""
    basis = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    rows, first = np.kron(basis, basis), _alternating(side)
    basis[-1] = (-1) ** np.arange(side)
    rows[first] = np.kron(basis, basis)[first]
    u, v = np.divmod(np.arange(side * side), side)
    order = first + [k for k in np.argsort(u + v, kind="stable") if k not in first]
    q, r = np.linalg.qr(rows[order].T)
    rows[order] = (q * np.sign(np.diag(r))).T
    return rows.astype(np.float32)
