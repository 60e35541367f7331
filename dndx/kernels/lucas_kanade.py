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
def _cubic(fraction: float) -> Array:
    """Keys' weights of the samples at -1, 0, 1 and 2, then those of the derivative."""
    t = fraction
    weights = np.empty(8, np.float32)
    weights[0], weights[1] = ((2 - t) * t - 1) * t / 2, ((3 * t - 5) * t * t + 2) / 2
    weights[2], weights[3] = ((4 - 3 * t) * t + 1) * t / 2, (t - 1) * t * t / 2
    weights[4], weights[5] = ((4 - 3 * t) * t - 1) / 2, (9 * t - 10) * t / 2
    weights[6], weights[7] = ((8 - 9 * t) * t + 1) / 2, (3 * t - 2) * t / 2
    return weights


@compiled
def _moments(reference: Array, noisy: Array, start: Array, stop: Array, shift: Array) -> Array:
    """Sums of products of (1, value, d/dy, d/dx, noisy), and in row 5 where the detail lies."""
    dy, dx = int(np.floor(-shift[0])), int(np.floor(-shift[1]))
    wy, wx = _cubic(-shift[0] - dy), _cubic(-shift[1] - dx)
    left, right = max(start[1], 1 - dx), min(stop[1], reference.shape[1] - 2 - dx)
    width = max(right - left, 0)
    sums = np.zeros((6, 5))
    level, slope = np.empty(width + 3, np.float32), np.empty(width + 3, np.float32)
    terms = np.empty((5, width), np.float32)
    for y in range(max(start[0], 1 - dy), min(stop[0], len(reference) - 2 - dy) * (width > 0)):
        first = left + dx - 1
        a, b = reference[y + dy - 1, first:], reference[y + dy, first:]
        c, d = reference[y + dy + 1, first:], reference[y + dy + 2, first:]
        for x in range(width + 3):
            level[x] = wy[0] * a[x] + wy[1] * b[x] + wy[2] * c[x] + wy[3] * d[x]
            slope[x] = wy[4] * a[x] + wy[5] * b[x] + wy[6] * c[x] + wy[7] * d[x]
        target = noisy[y, left:]
        for x in range(width):
            p, q, r, s = level[x], level[x + 1], level[x + 2], level[x + 3]
            value = wx[0] * p + wx[1] * q + wx[2] * r + wx[3] * s
            across = wx[4] * p + wx[5] * q + wx[6] * r + wx[7] * s
            down = wx[0] * slope[x] + wx[1] * slope[x + 1] + wx[2] * slope[x + 2]
            down += wx[3] * slope[x + 3]
            known, zero = not np.isnan(value + target[x]), np.float32(0)
            terms[0, x] = known
            # Less 1, the usual level, so that float32 sums keep the detail.
            terms[1, x] = value - np.float32(1) if known else zero
            terms[2, x] = down if known else zero
            terms[3, x] = across if known else zero
            terms[4, x] = target[x] - np.float32(1) if known else zero
        for i in range(5):
            for j in range(i + 1):
                total = np.float32(0)
                for x in range(width):
                    total += terms[i, x] * terms[j, x]
                sums[i, j] += total
        for x in range(width):
            detail = terms[2, x] * terms[2, x] + terms[3, x] * terms[3, x]
            sums[5, 0] += detail * y
            sums[5, 1] += detail * (left + x)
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
        shift[0] -= step_y / max(length, 1.0)
        shift[1] -= step_x / max(length, 1.0)
        if length < 0.02:
            return
