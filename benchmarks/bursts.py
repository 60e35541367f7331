"""What a burst's truths cost, by the number of its frames and of those that get a truth.

    python benchmarks/bursts.py FOLDER [--frames 20 200] [--truths 1 all] [--shake 2]

Frames have 1024 × 1024 pixels, or 2 MB. Each figure is that of one process on threads, from the
calibrated store on, with the imports.
"""

import argparse
import os
import shutil
from pathlib import Path

import numpy as np
import skimage.data
from full_size import DNDX, cost_of
from scipy import fft, ndimage

from dndx.formats.dng import DngTags, write_dng

SIDE, BLACK, WHITE, COUNTS_A_PHOTON = 1024, 512, 16383, 10


def write_burst(folder, count, shake):
    """Of a photograph, each frame moved by about `shake` pixels."""
    rng, light = np.random.default_rng(0), 0.02 + 0.8 * (skimage.data.astronaut() / 255) ** 2.2
    colours = [
        ndimage.zoom(plane, SIDE / len(plane), order=1) for plane in light.transpose(2, 0, 1)
    ]
    spectra = fft.rfft2(np.float32(colours))
    folder.mkdir(parents=True)
    for n in range(count):
        shift, mosaic = (0, *rng.normal(0, shake, 2)), np.empty((SIDE, SIDE))
        moved = fft.irfft2(ndimage.fourier_shift(spectra, shift, SIDE)).clip(0)
        for y, x in np.ndindex(2, 2):
            mosaic[y::2, x::2] = moved[y + x, y::2, x::2]
        counts = COUNTS_A_PHOTON * rng.poisson(mosaic * (WHITE - BLACK) / COUNTS_A_PHOTON)
        counts = np.rint(counts + rng.normal(BLACK, 15, counts.shape)).clip(0, WHITE)
        write_dng(folder / f"{n}.dng", np.uint16(counts), DngTags(black=BLACK, white=WHITE))


def cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def measure(name, *arguments):
    before = cpu_seconds()
    peak = cost_of([[*DNDX, *arguments, "--workers", 0]]).peak_bytes
    print(f"{name:28}{cpu_seconds() - before:7.1f} CPU s {peak / 1e6:5.0f} MB", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--truths", nargs="+", default=["1", "all"])
    parser.add_argument("--shake", type=float, default=0, help="in pixels; 0 is a tripod")
    arguments = parser.parse_args()
    for count in arguments.frames:
        shoot = arguments.folder / f"burst-{count}-{arguments.shake:g}"
        store = shoot.with_name(f"{shoot.name}.zarr")
        if not store.exists():
            write_burst(shoot, count, arguments.shake)
            measure(f"{count} frames, ingest", "ingest", shoot, store, "--role", "burst")
            measure(f"{count} frames, calibration", "calibrate", store)
        for truths in arguments.truths:
            shutil.rmtree(store / "pairs", ignore_errors=True)
            name = f"{count} frames, {truths} with a truth"
            measure(name, "ground-truth", store, "--burst-frames", truths)


if __name__ == "__main__":
    main()
