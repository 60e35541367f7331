"""Lucas-Kanade on small tiles. Each has its own gain and offset, so lighting cannot bias it."""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.geometry import MARGIN, Window
from dndx.kernels.motion import Measurement, Motion
from dndx.kernels.types import Array
from dndx.registration.kernels.luminance import ROW_SHARE, STEP, grey_pictures

_TILE = 32  # grey pixels; the tiles that share a window are at most half as large again
_ITERATIONS = 4
# Smoothing leaves about one independent noise value in this many grey pixels.
_NOISE_AREA = 7.0
# Steps are damped as if the start were good to a grey pixel, so bare tiles do not wander.
_DAMPING = 1.0
_SIGNIFICANT = 4.0  # standard errors of a tile's gain
_FEWEST_PIXELS = 64  # of a tile, that are neither clipped nor masked
_ALIKE = 0.02  # by which two frames' numbers of saturated pixels may differ, beyond chance
_CONVERGED = 0.02  # grey pixels in a step
_ONE, _VALUE, _DOWN, _ACROSS, _NOISY, _AT_Y, _AT_X = range(7)  # the terms of `_moments`


def track(window: Window, motion: Motion) -> list[Measurement]:
    """The shift of each tile of the window, starting from `motion`."""
    reference, noisy = grey_pictures(window, with_saturated=_saturate_alike(window))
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
    information, places = _solve(reference, noisy, np.hstack([starts, stops]), shifts)
    found = origin + STEP * (places + 0.5) - 0.5, STEP * shifts + already, information / STEP**2
    return [tile for tile in map(Measurement, *found) if tile.information.any()]


def _saturate_alike(window: Window) -> bool:
    """Whether the frames clip at the same light, as a burst's do. The outline of what clips is then
    an edge like any other, and without it few pixels might be left."""
    frames = (window.reference, window.reference_clip), (window.noisy, window.noisy_clip)
    known = np.isfinite(window.reference[:, ::2] + window.noisy[:, ::2])
    ours, theirs = (np.count_nonzero(known & (p[:, ::2] >= c[:, 1:, None])) for p, c in frames)
    return bool(abs(ours - theirs) <= _ALIKE * ours + _SIGNIFICANT * np.sqrt(ours))


def _solve(reference: Array, noisy: Array, boxes: Array, shifts: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps on `shifts`, in place. Returns their information and where each holds."""
    information, places = np.zeros((len(boxes), 2, 2)), np.zeros((len(boxes), 2))
    active = np.arange(len(boxes))
    for _ in range(_ITERATIONS):
        whole = np.floor(-shifts[active]).astype(np.int64)
        m, weights = np.zeros((len(active), 7, 7)), _cubic(-shifts[active] - whole)
        _moments(reference, noisy, boxes[active], whole, weights, m)
        count, detail = m[:, _ONE, _ONE].copy(), m[:, _DOWN, _DOWN] + m[:, _ACROSS, _ACROSS]
        places[active] = m[:, _ONE, _AT_Y:] / (detail[:, None] + 1e-30)
        for k in (_ONE, _VALUE):  # eliminates the offset, then the gain
            m[:, k + 1 :] -= (
                m[:, k + 1 :, k, None] * m[:, None, k] / (m[:, k, k, None, None] + 1e-12)
            )
        gain = m[:, _VALUE, _NOISY] / (m[:, _VALUE, _VALUE] + 1e-12)
        precision = count / _NOISE_AREA / np.maximum(m[:, _NOISY, _NOISY], 1e-9 * count + 1e-30)
        curvature = m[:, _DOWN:_NOISY, _DOWN:_NOISY] * (gain * gain * precision)[:, None, None]
        pull = m[:, _DOWN:_NOISY, _NOISY, None] * (gain * precision)[:, None, None]
        steps = np.linalg.solve(curvature + _DAMPING * np.eye(2), pull)[..., 0]
        length, usable = np.hypot(*steps.T), (count >= _FEWEST_PIXELS) & (gain > 0)
        shifts[active] -= steps * (usable / np.maximum(length, 1))[:, None]
        # On a bare tile the slopes are the reference's noise, which follows nothing.
        is_sure = usable & (gain * m[:, _VALUE, _NOISY] * precision > _SIGNIFICANT**2)
        information[active] = curvature * is_sure[:, None, None]
        active = active[usable & (length >= _CONVERGED)]
    return information, places


def _cubic(t: Array) -> Array:
    """(..., 4): Lagrange's weights of the samples at -1, 0, 1 and 2.

    Keys' cubic moves fine detail by the wrong amount, which biases the shift by 0.02 pixels.
    """
    a, b, c, d = t + 1, t, t - 1, t - 2
    weights = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
    return np.stack(weights, axis=-1).astype(np.float32)


@compiled
def _moments(
    reference: Array, noisy: Array, boxes: Array, whole: Array, weights: Array, sums: Array
) -> None:
    """Per tile, the products of (1, value, d/dy, d/dx, noisy); and those of 1 with detail's y, x.

    Slopes are central differences of the moved reference. The interpolator's own derivative
    would correlate with the reference's noise, and pull bare tiles to half a pixel.
    """
    share = np.float32(ROW_SHARE)
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    moved = np.empty((2 * _TILE + 3, 2 * _TILE + 5), np.float32)
    terms, level = np.empty((7, 4 * _TILE * _TILE), np.float32), moved[-1]
    for t in range(len(boxes)):
        dy, dx, wy, wx = whole[t, 0], whole[t, 1], weights[t, 0], weights[t, 1]
        top, left = max(boxes[t, 0], 2 - dy), max(boxes[t, 1], 2 - dx)
        height = min(boxes[t, 2], len(reference) - 3 - dy) - top
        width = min(boxes[t, 3], reference.shape[1] - 3 - dx) - left
        if height <= 0 or width <= 0:
            continue
        for y in range(height + 2):
            k, first = top + y + dy - 2, left + dx - 2
            a, b = reference[k, first:], reference[k + 1, first:]
            c, d = reference[k + 2, first:], reference[k + 3, first:]
            for x in range(width + 5):
                level[x] = wy[0] * a[x] + wy[1] * b[x] + wy[2] * c[x] + wy[3] * d[x]
            for x in range(width + 2):
                value = wx[0] * level[x] + wx[1] * level[x + 1] + wx[2] * level[x + 2]
                moved[y, x] = value + wx[3] * level[x + 3]
        for y in range(height):
            target = noisy[top + y, left:]
            for x in range(width):
                down = half * (moved[y + 2, x + 1] - moved[y, x + 1])
                across = half * (moved[y + 1, x + 2] - moved[y + 1, x])
                # Less 1, the usual level, so that float32 sums keep the detail.
                known, value, seen = one, moved[y + 1, x + 1] - one, target[x] - one
                if np.isnan(down + across + value + seen):
                    known = value = seen = down = across = zero
                at = np.uint64(y * width + x)
                terms[_ONE, at], terms[_VALUE, at], terms[_NOISY, at] = known, value, seen
                terms[_DOWN, at], terms[_ACROSS, at] = down, across
            counted = terms[_ONE, y * width : (y + 1) * width]
            scale = share / max(counted.sum(), one)
            for i in range(_VALUE, _AT_Y):
                row = terms[i, y * width : (y + 1) * width]
                mean = scale * row.sum()
                for x in range(width):
                    row[x] -= mean * counted[x]
            for x in range(width):
                at = np.uint64(y * width + x)
                down, across = terms[_DOWN, at], terms[_ACROSS, at]
                detail = down * down + across * across
                terms[_AT_Y, at] = detail * np.float32(top + y)
                terms[_AT_X, at] = detail * np.float32(left + x)
        for i in range(7):
            for j in range(i + 1 if i < _AT_Y else 1):
                total = zero
                for k in range(height * width):
                    total += terms[i, k] * terms[j, k]
                sums[t, i, j] = sums[t, j, i] = total
