"""The low-frequency residual (Eq. 11), as a weighted guided filter on a grid of cell sums.

Its support is chosen by cross-validation: wide when noise is strong, so that none enters the
truth, and narrow when the light really changed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.geometry import Box, chessboard
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import WM, WR, WZ, WZM, WZR, W
from dndx.truth.kernels.residual.smear import Smear, fit_smear

POOL = 2  # cells a side in one node of the grid


class WindowRadius(NamedTuple):
    """Radii in sensor pixels, and the standard deviation expected of local changes of gain."""

    down: float
    across: float
    gain_spread: float = 0.02
    is_exact: bool = False  # else the window is rounded to whole nodes


_OFFSET_SPREAD = 0.02  # so wide that it only settles windows without pixels
_LEAST_GAIN = np.float32(0.1)  # a line below it is no change of light, and is not divided by
_LITTLE = np.float32(1e-3)  # of the usual weight: where a window has less, the frame's line holds
_LINE_ERROR = np.float32(0.002)  # of the frame's mean level: how well a line can fit one node


@dataclass(frozen=True)
class IlluminationSettings:
    """The windows that cross-validation chooses among, by their radii in sensor pixels."""

    # Set by hand, on no recorded data:
    radii: tuple[float, ...] = (20, 40, 80, 160, 400)
    bands: tuple[tuple[float, float], ...] = ((16, 400), (48, 400))  # down and across, for flicker
    steady_spread: float = 0.002  # the `gain_spread` that the best window is tried with as well
    stated: int | None = None  # in plane pixels: the one radius that a user wants instead


DEFAULT = IlluminationSettings()


@dataclass(frozen=True)
class Illumination:
    """residual ≈ slope * level + offset, with both given per channel on a grid of nodes."""

    lines: Array  # (2, channel, y, x)
    spacing: int  # in plane pixels
    overall: Array  # (2, channel): the one line that fits the whole frame
    absorbed_noise: float  # the share of the noisy frame's variance that it took up
    smears: tuple[Smear, ...] = ()  # further offsets, of whole rows and columns

    def relative_to(self, other: "Illumination") -> "Illumination":
        """The lines that, followed by those of `other`, do what these do."""
        gain = np.maximum(1 - other.lines[0], _LEAST_GAIN)
        smears = (*self.smears, *(-smear for smear in other.smears))
        lines = (self.lines - other.lines) / gain
        return Illumination(lines, self.spacing, self.overall, 0.0, smears)

    def subtract(self, mean: Array, box: Box, channel: int) -> None:
        """From a plane that covers `box`, in place."""
        rows, columns = (
            ((np.arange(box[i], box[i + 2]) + 0.5) / self.spacing - 0.5).clip(0, n - 1)
            for i, n in enumerate(self.lines.shape[2:])
        )
        _subtract(mean, self.lines[0, channel], self.lines[1, channel], rows, columns)
        for smear in self.smears:
            smear.subtract(mean, box, channel)


def pooled(sums: Array, keep: Array) -> Array:
    """The weighted sums (sum, channel, y, x) of the cells to keep, added up to nodes."""
    height, width = (-(-n // POOL) for n in keep.shape)
    nodes = np.zeros((WM + 1, sums.shape[1], height, width), np.float32)
    _pool(np.ascontiguousarray(sums[: WM + 1], np.float32), keep.astype(np.float32), nodes)
    # Black pixels have next to no noise. Uncapped, they alone would set each line, and a gradient
    # of stray light among them would pass for a change of gain.
    level = np.abs(nodes[WM] / np.maximum(nodes[W], np.float32(1e-9))).mean()
    nodes /= 1 + nodes[W] * (_LINE_ERROR * level) ** 2
    return nodes


@compiled
def _pool(sums: Array, keep: Array, nodes: Array) -> None:
    count, channels, height, width = sums.shape
    for n in range(count * channels):
        for y in range(height):
            row, kept = sums[n // channels, n % channels, y], keep[y]
            out = nodes[n // channels, n % channels, y // POOL]
            for x in range(width // POOL):
                for i in range(POOL):
                    out[x] += row[POOL * x + i] * kept[POOL * x + i]
            for x in range(width // POOL * POOL, width):
                out[x // POOL] += row[x] * kept[x]


def fit_lines(nodes: Array, support: WindowRadius, pitch: Array) -> Array:
    """(2, channel, y, x): slope and offset. `pitch` is the nodes' distance in sensor pixels."""
    overall = _overall(nodes)[:, :, None, None]
    size = _window(support, pitch)
    local = nodes.copy()
    local[WR] -= overall[0] * nodes[WM] + overall[1] * nodes[W]
    local[WZR] -= overall[0] * nodes[WZM] + overall[1] * nodes[WZ]
    local = _box_mean(local, size) * np.float32(size.prod())
    # Each window speaks with the weight of its pixels, so that masked ones have no say.
    little = _LITTLE * local[W].mean(axis=(1, 2), keepdims=True) + np.float32(1e-6)
    count = np.maximum(local[W] - little, 0)
    lines = np.stack([*_line(local, support.gain_spread) * count, count])
    lines = _box_mean(lines, size)
    return np.asarray(lines[:2] / np.maximum(lines[2], little) + overall, np.float32)


def fit_illumination(
    sums: Array,
    keep: Array,
    size: int,
    period: tuple[int, int],
    *,
    settings: IlluminationSettings = DEFAULT,
) -> Illumination:
    """From cell sums, of which only those to `keep` count."""
    if smear := fit_smear(sums, size):
        sums = smear.removed_from(sums)
    nodes, pitch = pooled(sums, keep), POOL * size * np.array(period)
    # Choosing needs no colour detail; one channel of each few will do on large periods.
    sample = nodes[:, :: max(nodes.shape[1] // 4, 1)]
    black = chessboard(nodes.shape[2:])
    seen, held_out = sample * black, sample * ~black

    def cost(support: WindowRadius) -> float:
        (a, b), s = fit_lines(seen, support, pitch), held_out
        squares = a * (a * s[WZM] + b * (s[WZ] + s[WM]) - 2 * s[WZR]) + b * (b * s[W] - 2 * s[WR])
        return float(squares.sum(dtype=float))

    supports = [WindowRadius(r, r) for r in settings.radii]
    supports += [WindowRadius(*radii) for radii in settings.bands]
    if settings.stated:
        down, across = (settings.stated * n for n in period)
        supports = [WindowRadius(down, across, is_exact=True)]
    costs = {support: cost(support) for support in supports}
    steady = min(costs, key=costs.__getitem__)._replace(gain_spread=settings.steady_spread)
    costs[steady] = cost(steady)
    best = min(costs, key=costs.__getitem__)
    # A box run twice averages as a box 1.5 times as wide does.
    pixels = np.minimum(1.5 * _window(best, pitch), nodes.shape[2:]).prod() * (POOL * size) ** 2
    lines, smears = fit_lines(nodes, best, pitch), (smear,) if smear else ()
    return Illumination(lines, POOL * size, _overall(nodes), 1.5 / pixels, smears)


def _window(support: WindowRadius, pitch: Array) -> Array:
    if support.is_exact:
        return np.asarray(np.maximum(2 * np.array(support[:2]) / pitch, 1))
    return np.asarray(2 * np.maximum(np.rint(np.array(support[:2]) / pitch), 1).astype(int) + 1)


def _box_mean(values: Array, size: Array) -> Array:
    """Over a window of this size in nodes. The outermost nodes may count in part."""
    count, (height, width) = len(values) * values.shape[1], values.shape[2:]
    planes = np.ascontiguousarray(values, np.float32).reshape(count, height, width)
    turned, out = np.empty((count, width, height), np.float32), np.empty_like(planes)
    _box_down(planes, float(size[0]), np.empty(width), turned)
    _box_down(turned, float(size[1]), np.empty(height), out)
    return out.reshape(values.shape)


@compiled
def _box_down(planes: Array, size: float, total: Array, out: Array) -> None:
    """Means of `size` rows, which are 0 beyond the border, transposed for the other axis."""
    count, height, width = planes.shape
    half = int((size - 1) / 2)
    part = (size - 1) / 2 - half
    for n in range(count):
        for x in range(width):
            total[x] = 0
        for y in range(-half, height):
            entering, is_entering = planes[n, min(y + half, height - 1)], y + half < height
            before, is_before = planes[n, max(y - half - 1, 0)], y > half
            after, is_after = planes[n, min(y + half + 1, height - 1)], y + half + 1 < height
            for x in range(width):
                total[x] += np.float64(entering[x] * is_entering) - before[x] * is_before
            for x in range(width if y >= 0 else 0):
                rim = before[x] * is_before + after[x] * is_after
                out[n, x, y] = (total[x] + part * rim) / size


def _overall(nodes: Array) -> Array:
    return _line(nodes.sum(axis=(2, 3), dtype=float), 0.1).astype(np.float32)


def _line(sums: Array, gain_spread: float) -> Array:
    """Ridge regression: where the level does not vary, a residual counts as gain and as offset."""
    w, prior = np.maximum(sums[W], 0) + _OFFSET_SPREAD**-2, gain_spread**-2
    around = sums[WZ] / w
    slope = (sums[WZR] - around * sums[WR]) / (np.maximum(sums[WZM] - around * sums[WM], 0) + prior)
    return np.stack([slope, (sums[WR] - slope * sums[WM]) / w])


@compiled
def _subtract(mean: Array, slopes: Array, offsets: Array, rows: Array, columns: Array) -> None:
    width = mean.shape[1]
    near = np.empty((4, width), np.float32)  # slope and offset on the node rows above and below
    held = -1
    for y in range(len(mean)):
        i = int(rows[y])
        if i != held:
            held = i
            for side in range(2):
                k = min(i + side, len(slopes) - 1)
                for x in range(width):
                    j = int(columns[x])
                    right, u = min(j + 1, slopes.shape[1] - 1), columns[x] - j
                    near[side, x] = slopes[k, j] * (1 - u) + slopes[k, right] * u
                    near[2 + side, x] = offsets[k, j] * (1 - u) + offsets[k, right] * u
        v, row = np.float32(rows[y] - i), mean[y]
        for x in range(width):
            slope = near[0, x] + v * (near[1, x] - near[0, x])
            row[x] -= slope * row[x] + near[2, x] + v * (near[3, x] - near[2, x])
