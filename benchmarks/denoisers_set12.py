"""Score the built-in denoisers on Set12 with Gaussian noise, beside their published figures.

    python benchmarks/denoisers_set12.py SET12_FOLDER
    python benchmarks/denoisers_set12.py SET12_FOLDER --denoiser bm3d --sigma 15 25 50 --peer 2 8

Noise is added without clipping or rounding. Times are CPU seconds on one thread, after a first call
that compiles. `--peer` also runs PyPI's `bm3d` (non-commercial; install it yourself) on the
pictures with those numbers.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from dndx import denoisers

# Mean PSNR by σ as reported in the literature, which has none on Set12 for K-SVD, FoE and NCSR.
PUBLISHED = {
    "bm3d": {15: 32.37, 25: 29.97, 50: 26.72},
    "wnnm": {15: 32.70, 25: 30.28, 50: 27.05},
    "epll": {15: 32.14, 25: 29.69, 50: 26.47},
    "mlp": {25: 30.03, 50: 26.78},
    "tnrd": {15: 32.50, 25: 30.06, 50: 26.81},
}
ALL = ["bm3d", "wnnm", "ksvd", "epll", "foe", "ncsr", "mlp", "tnrd"]


def measure(denoise, pictures, sigma):
    """PSNR and CPU seconds for each picture. A picture gets the same noise from every call."""
    nlf = {"a": 0.0, "b": (sigma / 255) ** 2, "sigma": sigma / 255}
    psnr, seconds = [], []
    for number, clean in pictures.items():
        noisy = clean + np.random.default_rng(number).normal(0, nlf["sigma"], clean.shape)
        if not psnr:
            denoise(noisy[:64, :64], nlf)
        start = time.process_time()
        estimate = denoise(noisy, nlf)
        seconds.append(time.process_time() - start)
        psnr.append(-10 * np.log10(np.mean((estimate - clean) ** 2)))
    return np.array(psnr), np.array(seconds)


def print_scores(names, pictures, sigma):
    planes = sum(clean.size for clean in pictures.values()) / 256**2
    baseline = np.nan
    for name in sorted(names, key=lambda name: name != "bm3d"):
        psnr, seconds = measure(denoisers.get(name), pictures, sigma)
        baseline = psnr.mean() if name == "bm3d" else baseline
        published = PUBLISHED.get(name, {}).get(sigma, np.nan) if len(psnr) == 12 else np.nan
        row = f"{psnr.mean():6.2f} {published:9.2f} {psnr.mean() - baseline:+7.2f}"
        each = " ".join(f"{value:.2f}" for value in psnr)
        line = f"{name:8} {sigma:4g} {row} {seconds.sum() / planes:9.2f}  {each}"
        print(line.replace("+nan", "   -").replace("nan", "  -"), flush=True)


def print_peer(pictures, sigma):
    import bm3d

    our_psnr, our_seconds = measure(denoisers.get("bm3d"), pictures, sigma)
    psnr, seconds = measure(lambda noisy, nlf: bm3d.bm3d(noisy, nlf["sigma"]), pictures, sigma)
    print(
        f"σ {sigma:g}, pictures {list(pictures)}: dndx {our_psnr.mean():.2f} dB in "
        f"{our_seconds.sum():.2f} s, PyPI bm3d {psnr.mean():.2f} dB in {seconds.sum():.2f} s, "
        f"{seconds.sum() / our_seconds.sum():.1f} times as long"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds 01.png to 12.png")
    parser.add_argument("--denoiser", nargs="*", default=ALL)
    parser.add_argument("--sigma", nargs="+", type=float, default=[25], help="of 255")
    parser.add_argument("--pictures", nargs="+", type=int, default=range(1, 13), metavar="N")
    parser.add_argument("--peer", nargs="+", type=int, default=[], metavar="N")
    options = parser.parse_args()

    def load(numbers):
        paths = {number: options.folder / f"{number:02}.png" for number in numbers}
        return {n: np.asarray(Image.open(path).convert("L")) / 255 for n, path in paths.items()}

    print("denoiser    σ   PSNR published vs BM3D s/256×256  PSNR of each picture")
    with threadpool_limits(1):
        for sigma in options.sigma:
            print_scores(options.denoiser, load(options.pictures), sigma)
            if options.peer:
                print_peer(load(options.peer), sigma)


if __name__ == "__main__":
    main()
