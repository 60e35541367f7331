"""CPU time and memory of the calibration and of a Tobit fit, on a stored pair.

    python benchmarks/calibration_speed.py [--megapixels 36]

The peer is the per-pixel Tobit fit of plain.py, on the same planes in memory.
"""

import argparse
import tempfile
import time
import tracemalloc

import dask
import numpy as np
import plain

import dndx
from dndx.calibration.dark import outlier_graph
from dndx.calibration.measurement import measurement_graph
from dndx.capture import Capture
from dndx.kernels.geometry import Box
from dndx.pipeline.frames import frame_pair
from dndx.registration.align import align, align_coarsely
from dndx.simulation.options import Changes
from dndx.simulation.pair import simulate_pair
from dndx.store.captures import write_capture
from dndx.store.store import Store
from dndx.truth.tobit import tobit_graph


def store_pair(store, shot, megapixels):
    """The simulated pair, repeated to fill the frame."""
    shape = (4, *(round(side * (megapixels / 36) ** 0.5) for side in (2456, 3680)))
    black, white = shot.sensor.black_level, shot.sensor.white_level
    levels = {"black_level": (black,) * 4, "clip_low": (0,) * 4, "clip_high": (white,) * 4}
    common = {"scene": "s", "camera": "c", "cfa": "RGGB", "shape": shape, "white_level": white}
    captures = []
    for iso, frame in ((100, shot.reference), (6400, shot.noisy)):
        rest = [(0, n - held) for n, held in zip(shape, frame.shape, strict=True)]
        counts = np.pad(np.rint(frame * shot.sensor.span + black).astype("u2"), rest, "wrap")
        own = {"name": str(iso), "digest": str(iso), "iso": iso, "exposure_time": 1 / iso}
        captures.append(write_capture(store, Capture(**own, **common, **levels), counts))
    return frame_pair(store, *captures)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megapixels", type=float, default=36)
    megapixels = parser.parse_args().megapixels
    dask.config.set(scheduler="sync")
    shot = simulate_pair(shape=(1000, 1400), changes=Changes(gain=1.03, shift=(0.3, -0.4)))
    with tempfile.TemporaryDirectory() as folder:
        store = Store.open(folder, create=True)
        pair = store_pair(store, shot, megapixels)
        noise = {"noise": shot.noise, "reference_noise": shot.reference_noise}
        beta = np.broadcast_to(shot.reference_noise, (4, 2))
        steps = {
            "measuring the noise": lambda: measurement_graph(pair, iso_ratio=64),
            "looking for defects": lambda: outlier_graph(pair.reference, beta, pair.cfa),
            "coarse alignment": lambda: align_coarsely(pair).motion,
            "coarse and fine alignment": lambda: align(pair).motion,
            "Tobit, as the default method fits it": lambda: tobit_graph(pair.thinned(0.3), **noise),
            "Tobit, as fit_tobit does, β free": lambda: tobit_graph(pair),
        }
        print("| Step | CPU seconds | peak MB |\n|---|---|---|")
        for name, build in steps.items():

            def work(build=build):
                build().compute()

            work()
            print(
                f"| {name} | {min(seconds(work) for _ in range(3)):.2f} | {megabytes(work):.0f} |"
            )
        for name in ("calibrate, with the fits", "calibrate again"):
            print(f"| {name} | {seconds(lambda: dndx.calibrate(store)):.2f} | |")
        if megapixels <= 36:
            whole = Box.whole(pair.noisy.shape)
            planes = pair.reference.read(whole).clip(0, 1), pair.noisy.read(whole).clip(0, 1)
            print(
                f"| plain.py's Tobit | {seconds(lambda: list(map(plain.tobit, *planes))):.2f} | |"
            )


if __name__ == "__main__":
    main()
