"""The lead of bm3d-joint over bm3d in dB, and how many times as fast it is.

    python benchmarks/denoise_joint.py [STORE ...]

Each store is scored by `dndx.benchmark`, which keeps the scores there. Four photographs of
scikit-image are also made into mosaics with simulated noise, and go through `dndx.denoise`.
"""

import sys
import time

import dask
import numpy as np
import skimage.data

import dndx
from dndx.kernels.cfa import ColourFilter

NAMES = ["bm3d", "bm3d-joint"]
PHOTOGRAPHS = "chelsea", "rocket", "immunohistochemistry", "astronaut"
WHITE = 0.35, 0.7, 0.42  # as a sensor sees it


def print_store(store):
    dndx.benchmark(store, NAMES, crops=8, crop_size=256)
    scores = dndx.open_scores(store)[["psnr", "seconds"]].mean("crop")
    each, joint = (scores.sel(denoiser=name, drop=True) for name in NAMES)
    table = (joint - each).assign(times=each.seconds / joint.seconds)[["psnr", "times"]]
    print(store, table.to_dataframe().dropna().round(2), sep="\n")


def mosaic(name, cfa):
    linear = (getattr(skimage.data, name)() / 255) ** 2.2 * WHITE
    return np.stack([cfa.split(linear[..., "RGB".index(c)])[i] for i, c in enumerate(cfa.colours)])


def measure(name, clean, iso):
    beta = 2e-7 * iso, 1e-8 + (4.5e-7 * iso) ** 2
    noisy = dndx.add_noise(clean, beta, seed=0)
    dndx.denoise(noisy[:, :24, :24], name, noise=beta)
    start = time.process_time()
    estimate = dndx.denoise(noisy, name, noise=beta)
    seconds = time.process_time() - start
    return -10 * np.log10(np.mean((estimate - clean) ** 2, axis=(1, 2))).mean(), seconds


def print_simulated(cfa, iso):
    mosaics = [mosaic(name, ColourFilter.parse(cfa)) for name in PHOTOGRAPHS]
    each, joint = (np.array([measure(name, m, iso) for m in mosaics]).T for name in NAMES)
    leads, times = joint[0] - each[0], each[1].sum() / joint[1].sum()
    print(
        f"{cfa:7}ISO {iso:<6}{leads.mean():+.2f} dB {leads.round(2)}, {times:.1f} times", flush=True
    )


if __name__ == "__main__":
    dask.config.set(scheduler="sync")
    for store in sys.argv[1:]:
        print_store(store)
    for cfa in ("RGGB", "xtrans"):
        for iso in (400, 1600, 12800):
            print_simulated(cfa, iso)
