"""Lucas-Kanade on small tiles. Each has its own gain and offset, so lighting cannot bias it."""

import numpy as np

from dndx.kernels.brightness import STEP, brightness
from dndx.kernels.motion import Motion
from dndx.kernels.motion_fit import Measurement
from dndx.kernels.types import Array, compiled
from dndx.kernels.window import MARGIN, Window

_TILE = 32  # grey pixels
_ITERATIONS = 4
# Smoothing leaves about one independent noise value in this many grey pixels.
_NOISE_AREA = 7.0
# Steps are damped as if the start were good to a grey pixel, so bare tiles do not wander.
_DAMPING = 1.0
_SIGNIFICANT = 4.0  # standard errors of a tile's gain


def track(window: Window, motion: Motion) -> list[Measurement]:
    """The shift of each tile of the window, starting from `motion`."""
    reference = brightness(window.reference, window.cfa, window.reference_clip[:, 1])
    noisy = brightness(window.noisy, window.cfa, window.noisy_clip[:, 1])
    period = np.array(window.cfa.period)
    edges = [
        np.linspace(0, n * p // STEP, max(round(n * p / STEP / _TILE), 1) + 1).astype(int)
        + MARGIN * p // STEP
        for n, p in zip(window.box.shape, period, strict=True)
    ]
    starts = np.stack(np.meshgrid(edges[0][:-1], edges[1][:-1], indexing="ij"), -1).reshape(-1, 2)
    stops = np.stack(np.meshgrid(edges[0][1:], edges[1][1:], indexing="ij"), -1).reshape(-1, 2)
    origin = (np.array(window.box[:2]) - MARGIN) * period
    centres = origin + STEP * (starts + stops) / 2 - 0.5
    already = np.array(window.offset) * period
    shifts = (motion.at(*centres.T) - already) / STEP
    information, places = np.zeros((len(shifts), 2, 2)), np.zeros((len(shifts), 2))
    for i in range(len(shifts)):
        _solve_tile(reference, noisy, starts[i], stops[i], shifts[i], information[i], places[i])
    found = origin + STEP * (places + 0.5) - 0.5, STEP * shifts + already, information / STEP**2
    return [Measurement(*tile) for tile in zip(*found, strict=True) if tile[2].any()]


@compiled
def _cubic(t: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Lagrange's weights of the samples at -1, 0, 1 and 2.

    Keys' cubic moves fine detail by the wrong amount, which biases the shift by 0.02 pixels.
    """
    return (
        np.float32(((3 - t) * t - 2) * t / 6),
        np.float32((((t - 2) * t - 1) * t + 2) / 2),
        np.float32(((1 - t) * t + 2) * t / 2),
        np.float32((t * t - 1) * t / 6),
    )


@compiled
def _moments(reference: Array, noisy: Array, start: Array, stop: Array, shift: Array) -> Array:
    """Sums of products of (1, value, d/dy, d/dx, noisy), and in row 5 where the detail lies.

    Slopes are central differences of the moved reference. The interpolator's own derivative
    would correlate with the reference's noise, and pull bare tiles to half a pixel.
    """
    dy, dx = int(np.floor(-shift[0])), int(np.floor(-shift[1]))
    wy, wx = _cubic(-shift[0] - dy), _cubic(-shift[1] - dx)
    top, left = max(start[0], 2 - dy), max(start[1], 2 - dx)
    height = max(min(stop[0], len(reference) - 3 - dy) - top, 0)
    width = max(min(stop[1], reference.shape[1] - 3 - dx) - left, 0)
    sums, moved = np.zeros((6, 5)), np.empty((height + 3, width + 5), np.float32)
    if height * width == 0:
        return sums
    level, first = moved[height + 2], left + dx - 2
    for y in range(height + 2):
        k = top + y + dy - 2
        a, b = reference[k, first:], reference[k + 1, first:]
        c, d = reference[k + 2, first:], reference[k + 3, first:]
        for x in range(width + 5):
            level[x] = wy[0] * a[x] + wy[1] * b[x] + wy[2] * c[x] + wy[3] * d[x]
        for x in range(width + 2):
            moved[y, x] = wx[0] * level[x] + wx[1] * level[x + 1] + wx[2] * level[x + 2]
            moved[y, x] += wx[3] * level[x + 3]
    terms = np.empty((7, height * width), np.float32)
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    for y in range(height):
        above, row, below, target = moved[y], moved[y + 1], moved[y + 2], noisy[top + y, left:]
        for x in range(width):
            down, across = half * (below[x + 1] - above[x + 1]), half * (row[x + 2] - row[x])
            known = not np.isnan(down + across + row[x + 1] + target[x])
            at = np.uint64(y * width + x)
            terms[0, at] = one if known else zero
            # Less 1, the usual level, so that float32 sums keep the detail.
            terms[1, at] = row[x + 1] - one if known else zero
            terms[2, at] = down if known else zero
            terms[3, at] = across if known else zero
            terms[4, at] = target[x] - one if known else zero
            detail = down * down + across * across if known else zero
            terms[5, at], terms[6, at] = detail * np.float32(top + y), detail * np.float32(left + x)
    for i in range(7):
        for j in range(i + 1 if i < 5 else 1):
            total = zero
            for k in range(height * width):
                total += terms[i, k] * terms[j, k]
            sums[min(i, 5), j + max(i - 5, 0)] = total
    return sums


@compiled
def _solve_tile(
    reference: Array,
    noisy: Array,
    start: Array,
    stop: Array,
    shift: Array,
    information: Array,
    place: Array,
) -> None:
    """Gauss-Newton steps. Updates `shift`, and fills in its `information` and `place`."""
    for _ in range(_ITERATIONS):
        m = _moments(reference, noisy, start, stop, shift)
        count, detail = m[0, 0], m[2, 2] + m[3, 3]
        information[0, 0] = information[0, 1] = information[1, 0] = information[1, 1] = 0
        if count < 64 or detail <= 0:
            return
        place[0], place[1] = m[5, 0] / detail, m[5, 1] / detail
        for pivot in range(2):  # eliminates the offset, then the gain
            for i in range(pivot + 1, 5):
                for j in range(pivot + 1, i + 1):
                    m[i, j] -= m[i, pivot] * m[j, pivot] / (m[pivot, pivot] + 1e-12)
        gain = m[4, 1] / (m[1, 1] + 1e-12)
        if gain <= 0:
            return
        precision = count / _NOISE_AREA / max(m[4, 4], 1e-9 * count)
        yy, yx, xx = m[2, 2], m[3, 2], m[3, 3]
        scale = gain * gain * precision
        information[0, 0], information[1, 1] = yy * scale, xx * scale
        information[0, 1] = information[1, 0] = yx * scale
        yy, yx, xx = yy + _DAMPING / scale, yx, xx + _DAMPING / scale
        determinant = (yy * xx - yx * yx) * gain
        step_y = (xx * m[4, 2] - yx * m[4, 3]) / determinant
        step_x = (yy * m[4, 3] - yx * m[4, 2]) / determinant
        length = np.sqrt(step_y * step_y + step_x * step_x)
        # On a bare tile the slopes are the reference's noise, which follows nothing.
        if gain * m[4, 1] * count < _SIGNIFICANT**2 * _NOISE_AREA * m[4, 4]:
            information[0, 0] = information[0, 1] = information[1, 0] = information[1, 1] = 0
        shift[0] -= step_y / max(length, 1.0)
        shift[1] -= step_x / max(length, 1.0)
        if length < 0.02:
            return
