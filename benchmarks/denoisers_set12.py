"""Score the built-in denoisers on Set12 with Gaussian noise, beside their published figures.

    python benchmarks/denoisers_set12.py SET12_FOLDER
    python benchmarks/denoisers_set12.py SET12_FOLDER --denoiser bm3d --sigma 15 25 50 --peer 2 8
    python benchmarks/denoisers_set12.py SET12_FOLDER --protocol --pictures 1

Noise is added without clipping or rounding. Times are CPU seconds of plain calls, after a first one
that compiles. `--peer` also runs PyPI's `bm3d` (non-commercial; install it yourself) on the
pictures with those numbers, and on scikit-image's of several sizes. For K-SVD, FoE and NCSR the
published distance from BM3D is on BSD68.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

from dndx import denoisers
from dndx.denoisers.registry import OF_THE_PAPER

# Mean PSNR by σ as reported in the literature, which has none on Set12 for K-SVD, FoE and NCSR.
PUBLISHED = {
    "bm3d": {15: 32.37, 25: 29.97, 50: 26.72},
    "wnnm": {15: 32.70, 25: 30.28, 50: 27.05},
    "epll": {15: 32.14, 25: 29.69, 50: 26.47},
    "mlp": {25: 30.03, 50: 26.78},
    "tnrd": {15: 32.50, 25: 30.06, 50: 26.81},
}
# For those three, the published distance from BM3D on another set, BSD68.
GAP_ON_BSD68 = {
    "ksvd": {15: -0.48, 25: -0.37, 50: -0.47},
    "foe": {15: -0.89, 25: -0.80, 50: -2.33},
    "ncsr": {15: 0.12, 25: 0.04, 50: -0.03},
}
# The paper denoises 1,000 crops of 512 × 512 as raw, after the VST and as sRGB. By DND's typical σ
# in those spaces, this many planes of 256 × 256:
PROTOCOL = {3: 1000 * (4 + 4), 8: 1000 * 3 * 4}
# From 102 × 102 pixels to 872 × 1000.
OUTSIDE_SET12 = ("microaneurysms", "text", "chelsea", "coffee", "gravel", "hubble_deep_field")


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


def published(name, sigma):
    """The mean over all twelve pictures, and its distance from BM3D's."""
    if name in GAP_ON_BSD68:
        return np.nan, GAP_ON_BSD68[name].get(sigma, np.nan)
    psnr = PUBLISHED.get(name, {}).get(sigma, np.nan)
    return psnr, psnr - PUBLISHED["bm3d"].get(sigma, np.nan)


def print_scores(names, pictures, sigma):
    planes = sum(clean.size for clean in pictures.values()) / 256**2
    untouched, _ = measure(lambda noisy, nlf: noisy, pictures, sigma)
    baseline = np.nan
    for name in sorted(names, key=lambda name: name != "bm3d"):
        psnr, seconds = measure(denoisers.get(name), pictures, sigma)
        baseline = psnr.mean() if name == "bm3d" else baseline
        their_psnr, their_gap = published(name, sigma) if len(psnr) == 12 else (np.nan, np.nan)
        line = (
            f"{name:8} {sigma:4g} {psnr.mean():6.2f} {their_psnr:9.2f} "
            f"{psnr.mean() - baseline:+7.2f} {their_gap:+9.2f} {np.mean(psnr - untouched):+8.2f} "
            f"{seconds.sum() / planes:9.2f}  {' '.join(f'{value:.2f}' for value in psnr)}"
        )
        print(line.replace("+nan", "   -").replace("nan", "  -"), flush=True)


def print_peer(pictures, sigma):
    import bm3d

    ours = measure(denoisers.get("bm3d"), pictures, sigma)
    theirs = measure(lambda noisy, nlf: bm3d.bm3d(noisy, nlf["sigma"]), pictures, sigma)
    for clean, *figures in zip(pictures.values(), *ours, *theirs, strict=True):
        psnr, seconds, their_psnr, their_seconds = figures
        print(
            f"σ {sigma:g}, {clean.shape}: dndx {psnr:.2f} dB in {seconds:.3f} s, PyPI bm3d "
            f"{their_psnr - psnr:+.2f} dB in {their_seconds / seconds:.1f} times as long"
        )


def print_protocol(names, pictures):
    planes = sum(clean.size for clean in pictures.values()) / 256**2
    for name in names:
        each = {s: measure(denoisers.get(name), pictures, s)[1].sum() / planes for s in PROTOCOL}
        hours = sum(each[sigma] * count for sigma, count in PROTOCOL.items()) / 2 / 3600
        print(f"{name:8} {hours:5.2f} hours on two cores", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds 01.png to 12.png")
    parser.add_argument("--denoiser", nargs="*", default=OF_THE_PAPER)
    parser.add_argument("--sigma", nargs="+", type=float, default=[25], help="of 255")
    parser.add_argument("--pictures", nargs="+", type=int, default=range(1, 13), metavar="N")
    parser.add_argument("--peer", nargs="+", type=int, default=[], metavar="N")
    parser.add_argument("--protocol", action="store_true", help="time the paper's whole protocol")
    options = parser.parse_args()

    def load(numbers):
        paths = {number: options.folder / f"{number:02}.png" for number in numbers}
        return {n: np.asarray(Image.open(path).convert("L")) / 255 for n, path in paths.items()}

    if options.protocol:
        return print_protocol(options.denoiser, load(options.pictures))
    print(
        "denoiser    σ   PSNR published vs BM3D published vs noisy s/256×256  PSNR of each picture"
    )
    for sigma in options.sigma:
        print_scores(options.denoiser, load(options.pictures), sigma)
        if options.peer:
            others = (Image.fromarray(getattr(skimage.data, n)()) for n in OUTSIDE_SET12)
            greys = (np.asarray(picture.convert("L")) / 255 for picture in others)
            print_peer(load(options.peer) | dict(enumerate(greys, 13)), sigma)


if __name__ == "__main__":
    main()
