"""The Tobit regression against a known gain and noise, beside the per-pixel fit of plain.py.

    python benchmarks/calibration_tobit.py [--trials 12]

Each trial is a procedural photograph of 384 by 512 pixels. Gain and offset are drawn as in the
paper, and the frames are aligned, so that errors and standard errors can be compared.
"""

import argparse

import dask
import numpy as np
import plain

from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import REFERENCE_NOISE
from dndx.truth.tobit import tobit_graph

# Noise of the noisy frame, and the ratio of the exposures.
CASES = [
    ((1e-4, 5e-8), 1),
    ((1e-3, 3e-6), 1),
    ((1e-2, 2e-4), 1),
    ((1e-1, 1e-2), 1),
    ((1e-4, 1e-7), 30),
    ((1e-4, 1e-7), 300),
]


def trial(tripod, noise, ratio, rng):
    """Per channel: relative errors of α1, of plain.py's α1 and of β1; the first and last's z."""
    changes = Changes.random(rng, shift=(0, 0), drift=0, exposure_ratio=ratio)
    reference = tripod.reference(REFERENCE_NOISE, changes)
    noisy = tripod.record(tripod.latent(changes), noise)
    clip = np.tile(np.float32(tripod.sensor.clip), (4, 1))
    pair = FramePair(*map(ArrayFrame, (reference, noisy)), tripod.sensor.colour_filter, clip, clip)
    fit = tobit_graph(pair, reference_noise=np.tile(REFERENCE_NOISE, (4, 1))).compute()
    with np.errstate(all="ignore"):
        peer = np.array([plain.tobit(*planes)[0] for planes in zip(reference, noisy, strict=True)])
    gain, shot = fit.alpha1 - changes.alpha1, fit.beta1 - noise[0]
    errors = gain / changes.alpha1, peer / changes.alpha1 - 1, shot / noise[0]
    return *errors, gain / fit.alpha1_stderr, shot / fit.beta1_stderr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12)
    trials = parser.parse_args().trials
    dask.config.set(scheduler="sync")
    rng = np.random.default_rng(0)
    tripods = [
        SimulatedCamera("photograph", (384, 512), Sensor(clip_at_black=True), rng) for _ in range(3)
    ]
    print("| β1 | ratio | α1: rms error | plain.py | covered | β1: rms error | covered |")
    print("|---" * 7 + "|")
    for noise, ratio in CASES:
        found = np.hstack([trial(tripods[i % 3], noise, ratio, rng) for i in range(trials)])
        gain, peer, shot = np.sqrt(np.mean(found[:3] ** 2, axis=1))
        covered = np.mean(np.abs(found[3:]) < 2, axis=1)
        print(
            f"| {noise[0]:g} | {ratio} | {gain:.2%} | {peer:.2%} | {covered[0]:.0%} | {shot:.1%} | "
            f"{covered[1]:.0%} |"
        )


if __name__ == "__main__":
    main()
