"""Time and memory for ten times the pairs, and for ten times the pixels in one pair.

    python benchmarks/growth.py FOLDER [--only pairs|pixels]

FOLDER is that of speed.py, and takes 35 GB for a while.
"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from full_size import DNDX, SIMULATED, cost_of, full_size_shoot, run_cost, warm_up

import dndx
from dndx.kernels.geometry import Box
from dndx.store.captures import read_captures, write_capture
from dndx.store.store import Store

TIMES = 10


def more_pairs(shoot, folder):
    many, store = folder / "many", folder / "store.zarr"
    for copy in range(TIMES):
        for scene in shoot.iterdir():
            target = shutil.copytree(scene, many / f"{scene.name}-{copy}", dirs_exist_ok=True)
            for path in target.glob("*.dng"):
                # One other pixel, or ingest would see the same photograph twice and skip it.
                with path.open("r+b") as file:
                    file.seek(path.stat().st_size // 4 * 2)
                    file.write(bytes([copy, 8]))
    few = run_cost(shoot, store)
    print(f"{SIMULATED:3} pairs {few}", flush=True)
    cost = run_cost(many, store)
    made = len(dndx.info(store)["pairs"])
    print(f"{made:3} pairs {cost}  {cost.seconds / few.seconds:.1f} times as long", flush=True)
    for path in (many, store):
        shutil.rmtree(path)


def more_pixels(shoot, folder):
    """One pair tiled 2 by 5, which keeps its shift."""
    small, large = folder / "one.zarr", folder / "large.zarr"
    dndx.ingest(min(shoot.iterdir()), small, scene="tiled")
    source, target = Store.open(small), Store.open(large, create=True)
    for capture in read_captures(source):
        stored = source.entries("captures")[capture.slot].array("counts")
        counts = np.tile(stored.read(Box.whole(capture.shape)), (1, 2, TIMES // 2))
        write_capture(target, replace(capture, shape=counts.shape), counts)
    for method in ("matched", "paper"):
        options = ["--method", method, "--memory-limit", "1GB"]
        cost = cost_of([[*DNDX, "ground-truth", large, *options]])
        (pair,) = dndx.info(large)["pairs"]
        told = f"{pair['fractions']['valid']:.0%} valid, truth_psnr {pair['truth_psnr']:.1f}"
        print(f"{counts.size / 1e6:.0f} megapixels, {method:8}{cost}  {told}", flush=True)
    for path in (small, large):
        shutil.rmtree(path)


def main():
    parts = {"pairs": more_pairs, "pixels": more_pixels}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    shoot = full_size_shoot(arguments.folder)
    warm_up(arguments.folder)
    for name in [arguments.only] if arguments.only else parts:
        parts[name](shoot, arguments.folder)


if __name__ == "__main__":
    main()
