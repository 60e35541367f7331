"""The paper's Tables 3 and 4 on simulated and on real pairs, beside its own figures.

    python benchmarks/ranking.py FOLDER SOURCE [SOURCE ...] [--crop-size 256]

Each SOURCE holds real pairs, as `dndx run` takes them. FOLDER keeps the stores and their scores.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from accuracy import saved_pictures
from scipy.stats import spearmanr

import dndx

SHARP = {"blur": 0.55, "binning": 4, "references": 2, "shape": (768, 1024)}
ISOS = (800, 3200, 12800)
CROPS = {"simulated": 2, "real": 6}  # of a pair
DENOISERS = ["bm3d", "wnnm", "epll", "ksvd", "foe", "ncsr", "tnrd", "mlp"]
# Plötz and Roth (CVPR 2017), Table 3 and its supplement's Table 4: noisy, then DENOISERS.
PAPER = {
    "psnr": {
        ("raw", "raw"): (39.39, 46.63, 46.29, 46.34, 45.53, 45.77, 42.86, 44.98, 42.70),
        ("raw", "srgb"): (29.98, 37.86, 37.64, 37.27, 36.69, 36.09, 30.97, 35.69, 33.74),
        ("vst", "raw"): (39.39, 47.14, 47.10, 46.85, 46.86, 44.11, 47.06, 45.69, 45.70),
        ("vst", "srgb"): (29.98, 37.95, 37.97, 37.55, 37.72, 35.97, 37.85, 36.22, 36.83),
        ("srgb", "srgb"): (29.98, 34.61, 34.44, 33.51, 36.55, 34.49, 33.81, 29.92, 34.14),
    },
    "ssim": {
        ("raw", "raw"): (0.863, 0.972, 0.971, 0.968, 0.968, 0.967, 0.853, 0.963, 0.939),
        ("raw", "srgb"): (0.710, 0.933, 0.933, 0.931, 0.919, 0.907, 0.713, 0.894, 0.886),
        ("vst", "raw"): (0.863, 0.974, 0.974, 0.973, 0.972, 0.955, 0.969, 0.961, 0.963),
        ("vst", "srgb"): (0.710, 0.932, 0.935, 0.927, 0.931, 0.914, 0.924, 0.892, 0.916),
        ("srgb", "srgb"): (0.710, 0.855, 0.866, 0.829, 0.900, 0.887, 0.834, 0.708, 0.838),
    },
}
SPACES = {"raw": "raw", "vst": "VST", "srgb": "sRGB"}


def simulated_shoot(folder):
    shoot = folder / "shoot"
    if not shoot.exists():
        dndx.simulate(shoot, ["photograph", *saved_pictures(folder)], isos=ISOS, **SHARP)
    return shoot


def scored(sources, store, crops, size):
    for source in sources:
        assert not dndx.run(source, store).failures
    assert not dndx.benchmark(store, DENOISERS, crops=crops, crop_size=size).failures
    return dndx.open_scores(store).sel(denoiser=["noisy", *DENOISERS])


def row(values, digits):
    ranks = [1 + sum(other > value for other in values[1:]) for value in values[1:]]
    cells = (f"{value:.{digits}f} ({rank})" for value, rank in zip(values[1:], ranks, strict=True))
    return " | ".join([f"{values[0]:.{digits}f}", *cells])


def print_table(metric, scores):
    print(f"\n| {metric} | Data | Noisy |", " | ".join(f"`{name}`" for name in DENOISERS), "| ρ |")
    for (applied, evaluated), paper in PAPER[metric].items():
        digits = 2 if metric == "psnr" else 3
        print(f"| {SPACES[applied]} → {SPACES[evaluated]} | DND | {row(paper, digits)} | |")
        for data, found in scores.items():
            crops = found[metric].sel(applied_on=applied, evaluated_on=evaluated)
            ours = crops.mean("crop").values
            agreement = spearmanr(ours[1:], paper[1:]).statistic
            print(f"| | {data} | {row(ours, digits)} | {agreement:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--crop-size", type=int, default=256)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    sources = {"simulated": [simulated_shoot(folder)], "real": arguments.sources}
    scores = {
        data: scored(sources[data], folder / f"{data}.zarr", CROPS[data], arguments.crop_size)
        for data in sources
    }
    for data, found in scores.items():
        low, high = 255 * np.quantile(found.sigma, [0, 1])
        print(f"{data}: {found.sizes['crop']} crops, σ from {low:.1f} to {high:.1f} of 255")
    for metric in PAPER:
        print_table(metric, scores)


if __name__ == "__main__":
    main()
