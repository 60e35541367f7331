"""The fixed pattern of dark frames, with as little as possible of their own noise.

The mean frame is split into rows, columns, smooth shading and single pixels. Each part is shrunk
by the share of its variance that is noise, which is Wiener's filter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dndx.kernels.types import Array

SHADING_BLOCK = 16  # plane pixels
_AVERAGED = 31  # frequencies over which power is averaged, so that chance passes little noise


@dataclass(frozen=True)
class DarkPattern:
    """pattern = `pixel_weight`·mean frame + rows + columns + shading. Channels come first."""

    pixel_weight: Array
    rows: Array
    columns: Array
    shading: Array  # one value for each block

    def unclipped(self, mean: Array, offset: Array, variance: Array, low: Array) -> "DarkPattern":
        """Clipping at `low` raised the frames' `offset` to their `mean`, and flattened them."""
        contrast = 1 / np.maximum(ndtr((offset - low) / np.sqrt(variance + 1e-30)), 0.5)[:, None]
        return DarkPattern(
            self.pixel_weight * contrast[:, 0],
            (self.rows - mean[:, None]) * contrast + offset[:, None],
            self.columns * contrast,
            self.shading * contrast[..., None],
        )

    def strip(self, mean: Array, top: int) -> Array:
        """The pattern of whole rows from `top` on, of which `mean` is the mean frame."""
        _, height, width = mean.shape
        pattern = _interpolate(self.shading, np.arange(top, top + height), 1)
        pattern = _interpolate(pattern.astype(np.float32), np.arange(width), 2)
        pattern += self.rows[:, top : top + height, None]
        pattern += self.columns[:, None]
        pattern += self.pixel_weight[:, None, None].astype(np.float32) * mean
        return pattern


def fit_pattern(
    rows: Array, columns: Array, blocks: Array, *, fixed: Array, noise: Array
) -> DarkPattern:
    """From the means of the mean frame's rows, columns and blocks.

    `fixed` (channel,) is the variance of its single pixels' pattern. `noise` (3, channel) is that
    of its noise: of single pixels, of rows and of columns.
    """
    pixel_noise, row_noise, column_noise = noise
    offset = rows.mean(axis=1, keepdims=True)
    rows, columns = rows - offset, columns - offset
    shading = blocks - offset[..., None]
    shading -= block_means(rows, 1)[:, :, None] + block_means(columns, 1)[:, None]
    weight = fixed / np.maximum(fixed + pixel_noise, 1e-30)

    def part(means: Array, variance: Array) -> Array:
        """Less what the pixels' weight brings in of it."""
        each = zip(means, variance, weight, strict=True)
        return np.array([_wiener(values, v) - w * values for values, v, w in each])

    return DarkPattern(
        weight,
        part(rows, row_noise + pixel_noise / columns.shape[1]) + (1 - weight[:, None]) * offset,
        part(columns, column_noise + pixel_noise / rows.shape[1]),
        part(shading, pixel_noise / SHADING_BLOCK**2),
    )


def block_means(values: Array, axis: int) -> Array:
    """Along one axis; the last block may be short."""
    starts = np.arange(0, values.shape[axis], SHADING_BLOCK)
    sizes = np.diff(starts, append=values.shape[axis])
    along = sizes.reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.asarray(np.add.reduceat(values, starts, axis) / along)


def _wiener(values: Array, noise: float) -> Array:
    from scipy.fft import dctn, idctn  # slow to import, and rarely needed
    from scipy.ndimage import uniform_filter

    spectrum = dctn(values, norm="ortho")
    power = uniform_filter(spectrum**2, round(_AVERAGED ** (1 / values.ndim)) // 2 * 2 + 1)
    # A smooth pattern is a few strong coefficients, which the average would hide.
    power = np.where(spectrum**2 > 16 * noise, np.maximum(spectrum**2, power), power)
    gain = np.maximum(1 - noise / np.maximum(power, 1e-30), 0)
    return np.asarray(idctn(spectrum * gain, norm="ortho"))


def _interpolate(blocks: Array, pixels: Array, axis: int) -> Array:
    """Linearly between the middles of the blocks, and on to the border."""
    position = (pixels + 0.5) / SHADING_BLOCK - 0.5
    before = np.clip(np.floor(position), 0, max(blocks.shape[axis] - 2, 0)).astype(int)
    share = (position - before).astype(blocks.dtype).reshape(-1, *[1] * (2 - axis))
    first, second = (blocks.take(before + i, axis, mode="clip") for i in (0, 1))
    return np.asarray(first + share * (second - first))
