"""Time and memory of `dndx denoise` on one large frame, over all its processes.

    python benchmarks/denoise_frame.py FOLDER [--megapixels 100] [--denoiser bm3d] [--workers 0]

The frame repeats a simulated photograph at ISO 3200, and its noise is estimated. A first, small
frame fills the compile cache.
"""

import argparse
from pathlib import Path

import numpy as np
from full_size import DNDX, cost_of

from dndx.formats.dng import DngTags, write_dng
from dndx.simulation.options import Sensor
from dndx.simulation.pair import simulate_pair

TILE = 614, 736
TILES = {36: (8, 10), 100: (14, 16)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--megapixels", type=int, choices=TILES, default=36)
    parser.add_argument("--denoiser", nargs="+", default=["bm3d-joint", "bm3d"])
    options, others = parser.parse_known_args()
    small, large, out = (options.folder / f"{name}.dng" for name in ("small", "large", "out"))
    options.folder.mkdir(exist_ok=True)
    counts = Sensor().counts(simulate_pair(shape=TILE, sensor=Sensor()).noisy)
    for path, tiles in ((small, 1), (large, TILES[options.megapixels])):
        path.unlink(missing_ok=True)
        write_dng(path, np.tile(counts, tiles), DngTags(iso=3200))
    for name in options.denoiser:
        for source in (small, large):
            cost = cost_of([[*DNDX, "denoise", source, out, "--denoiser", name, *others]])
        print(f"{name:12}{cost}", flush=True)


if __name__ == "__main__":
    main()
