"""What is fixed on a sensor: the pattern of its dark frames, and pixels that stand out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dndx.kernels.cfa import ColourFilter, plane_positions, sensor_positions
from dndx.kernels.compile import compiled
from dndx.kernels.geometry import ADJACENT, AROUND
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

SHADING_BLOCK = 16  # plane pixels
_AVERAGED = 31  # frequencies over which power is averaged, so that chance passes little noise
HALO = 2  # plane pixels, of `outlying_pixels`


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
    """From the means of the mean dark frame's rows, columns and blocks.

    It is split into rows, columns, smooth shading and single pixels. Each part is shrunk by the
    share of its variance that is noise, which is Wiener's filter.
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
        _keeping_means(part(shading, pixel_noise / SHADING_BLOCK**2)),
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


def _keeping_means(blocks: Array) -> Array:
    """Interpolation would move each block's mean by an eighth of its curvature, dulling a glow."""
    result = blocks.copy()
    result[:, 1:-1] -= np.diff(blocks, 2, axis=1) / 8
    result[:, :, 1:-1] -= np.diff(blocks, 2, axis=2) / 8
    return result


def _interpolate(blocks: Array, pixels: Array, axis: int) -> Array:
    """Linearly between the middles of the blocks, and on to the border."""
    position = (pixels + 0.5) / SHADING_BLOCK - 0.5
    before = np.clip(np.floor(position), 0, max(blocks.shape[axis] - 2, 0)).astype(int)
    share = (position - before).astype(blocks.dtype).reshape(-1, *[1] * (2 - axis))
    first, second = (blocks.take(before + i, axis, mode="clip") for i in (0, 1))
    return np.asarray(first + share * (second - first))


@dataclass(frozen=True)
class DefectSettings:
    """For pixels that stand out from all around them, in one frame."""

    # Derived:
    deviations: float = 4  # beyond the most extreme neighbour: by noise, about one in a million
    # Set by hand, on no recorded data:
    spill: float = 0.1  # a point of light gives the adjacent sites more than this share


DEFAULT = DefectSettings()


def outlying_pixels(
    planes: Array, beta: Array, cfa: ColourFilter, *, settings: DefectSettings = DEFAULT
) -> Array:
    """Rows of channel, y and x, of the pixels that lie `HALO` or more inside `planes`."""
    is_outlying = np.zeros(planes.shape, bool)
    for c, (beta1, beta2) in enumerate(beta.astype(np.float32)):
        _mark_outlying(planes[c], beta1, beta2, np.float32(settings.deviations**2), is_outlying[c])
    found = np.column_stack(np.unravel_index(np.flatnonzero(is_outlying), planes.shape))
    value, ring = _with_ring(planes, found)
    middle = np.median(ring, axis=0)
    excess, deviation = value - middle, np.sqrt(noise_variance(middle, *beta[found[:, 0]].T))
    # A glint or a star can be in the same place in two scenes, but shines on other colours too.
    spill = np.zeros(len(found))
    for step in ADJACENT:
        value, ring = _with_ring(planes, plane_positions(sensor_positions(found, cfa) + step, cfa))
        spill += (value - np.median(ring, axis=0)) * np.sign(excess) / len(ADJACENT)
    return np.asarray(found[~(spill > settings.spill * np.abs(excess) + deviation)])


@compiled
def _mark_outlying(
    plane: Array, beta1: float, beta2: float, square: np.float32, out: Array
) -> None:
    """Pixels beyond all eight neighbours, by more than noise and than those differ."""
    for y in range(HALO, plane.shape[0] - HALO):
        above, row, below, marks = plane[y - 1], plane[y], plane[y + 1], out[y]
        for i in range(plane.shape[1] - 2 * HALO):
            left, x, right = np.uint64(i + HALO - 1), np.uint64(i + HALO), np.uint64(i + HALO + 1)
            a, b, c, d = above[left], above[x], above[right], row[left]
            e, f, g, h = row[right], below[left], below[x], below[right]
            low, high = min(a, b, c, d, e, f, g, h), max(a, b, c, d, e, f, g, h)
            level = (a + b + c + d + e + f + g + h) / np.float32(8)  # NaN at a border
            beyond = max(row[x] - high, low - row[x])
            limit = square * noise_variance(level, beta1, beta2)
            marks[x] = (beyond > high - low) & (beyond * beyond > limit)


def _with_ring(planes: Array, pixels: Array) -> tuple[Array, Array]:
    channel, y, x = pixels.T
    return planes[channel, y, x], planes[channel, y + AROUND[:, :1], x + AROUND[:, 1:]]
