"""Each kernel that sees every pixel: its time beside a plain copy, and its machine code.

Usage: hot_loops.py

One block of four planes of 1024 × 1024, on one thread. The copy reads and writes as many bytes as
the kernel does. Arithmetic instructions are counted in x86 code, and a vectorised loop also has a
scalar one for its last pixels.
"""

import re
import time

import numba
import numpy as np

from dndx.calibration.kernels import defects
from dndx.kernels import noise_model
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.registration.kernels import luminance
from dndx.simulation.options import Changes
from dndx.simulation.pair import simulate_pair
from dndx.truth.kernels.resampling import bilinear, clipping, resampler
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.residual import (
    bad_pixels,
    cell_sums,
    guided_filter,
    illumination,
    invalid,
    statistics,
)

BOX = Box(8, 8, 1032, 1032)
ARITHMETIC = r"\bv?(?:add|sub|mul|div|sqrt|min|max|cmp[a-z_]*|fn?m(?:add|sub)\d+)"


def least_seconds(call):
    call()
    times = []
    for _ in range(15):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def instructions(kernel):
    """Packed float32, scalar float32, and float64. Cached code cannot be read, so it compiles."""
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
    fresh.compile(kernel.signatures[0])
    code = fresh.inspect_asm(kernel.signatures[0])
    return [len(re.findall(rf"{ARITHMETIC}{kind}\b", code)) for kind in ("ps", "ss", "[ps]d")]


def cases():
    """name: (compiled kernel, the bytes that it moves for a pixel, a call on the block)"""
    pair = simulate_pair(shape=(2080, 2080), changes=Changes())
    cfa, beta, clip = pair.sensor.colour_filter, pair.noise, np.array(pair.sensor.clip)
    whole, inner = Box.whole(pair.noisy.shape), BOX.within(Box.whole(pair.noisy.shape))
    means, noisy = pair.reference[inner].copy(), pair.noisy[inner].copy()
    flags, marks = np.zeros(means.shape, np.uint8), np.zeros(means.shape[1:], np.int8)
    limits = 25 * pair.reference_noise[0]  # five standard deviations
    shift, (b1, b2) = np.array([0.3, 0.4]), limits.astype(np.float32)
    warp = resampler.Resampler(Kriging(SiteClasses(cfa), np.ones(4)), [Motion(shift, (9, 9))], 9)
    stack, tiles = resampler.Stack(pair.reference[None], [whole]), warp.tiles(BOX)
    light = illumination.Illumination(np.zeros((2, 4, 65, 65), np.float32), 16, None, 0)
    debias, clips = noise_model.Debias(beta[0], clip), np.tile(clip, (1, 4, 1))

    def by_plane(function):
        return lambda: [function(c) for c in range(len(means))]

    return {
        "Matched resampling, 49 taps": (
            resampler._convolve,
            8,
            lambda: warp.apply(stack, BOX, tiles),
        ),
        "Bilinear shift": (
            bilinear._blend,
            8,
            by_plane(lambda c: bilinear.interpolate(means[c], shift)),
        ),
        "Clipped pixels": (
            clipping._mark,
            6,
            lambda: clipping.propagate_clipping(warp, stack, BOX, tiles, clips),
        ),
        "Hot pixels": (
            bad_pixels._mark_peaks,
            5,
            by_plane(lambda c: bad_pixels._mark_peaks(means[c], b1, b2, marks)),
        ),
        "Dead pixels": (
            bad_pixels._mark_dead,
            4,
            by_plane(lambda c: bad_pixels._mark_dead(means[c], *limits, b2**0.5, marks)),
        ),
        "Defect map": (
            defects._mark_outlying,
            5,
            lambda: defects.outlying_pixels(means, beta, cfa),
        ),
        "Debiasing": (noise_model._look_up, 4, lambda: debias.forward(means)),
        "Cell sums": (
            cell_sums._sum_rows,
            9,
            lambda: cell_sums.cell_sums(means, noisy, flags, beta, 8, 0.1, False),
        ),
        "Illumination": (
            illumination._subtract,
            8,
            by_plane(lambda c: light.subtract(means[c], BOX, c)),
        ),
        "Guided filter": (
            guided_filter.guided_interior,
            12,
            by_plane(lambda c: guided_filter.guided_interior(means[c], noisy[c], 40, 40, 0.01)),
        ),
        "Outliers": (
            statistics.flag_outliers,
            9,
            by_plane(lambda c: statistics.flag_outliers(means[c], noisy[c], flags[c], beta[c])),
        ),
        "Invalid pixels": (
            invalid.fill_invalid,
            9,
            by_plane(lambda c: invalid.fill_invalid(means[c], noisy[c], flags[c], beta[c], 1.0)),
        ),
        "Grey picture for alignment": (
            luminance._smoothed,
            5,
            lambda: luminance.luminance(means, cfa, clips[0, :, 1]),
        ),
    }


def main():
    pixels = 4 * np.prod(BOX.shape)
    print("| Kernel | ns a pixel | Copy | Packed float32 | Scalar float32 | float64 |")
    for name, (kernel, moved, call) in cases().items():
        source, target = np.ones((2, pixels * moved // 2), np.uint8)
        times = least_seconds(call), least_seconds(lambda s=source, t=target: np.copyto(t, s))
        cells = [f"{seconds / pixels * 1e9:.2f}" for seconds in times] + instructions(kernel)
        print("|", name, "|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
