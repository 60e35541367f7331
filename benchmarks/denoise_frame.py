"""Time and memory of `dndx denoise` with BM3D on a 36-megapixel frame, over all its processes.

python benchmarks/denoise_frame.py FOLDER
"""

import resource
import sys
from pathlib import Path

import numpy as np
from full_size import DNDX, cost_of

from dndx.formats.dng import DngTags, write_dng
from dndx.simulation.options import Sensor
from dndx.simulation.pair import simulate_pair

TILES, TILE = (8, 10), (614, 736)  # 4912 × 7360 pixels


def main(folder):
    source, sensor = Path(folder, "frame.dng"), Sensor()
    source.parent.mkdir(exist_ok=True)
    counts = sensor.counts(simulate_pair(shape=TILE, sensor=sensor).noisy)
    write_dng(source, np.tile(counts, TILES), DngTags(iso=3200))
    command = [*DNDX, "denoise", source, Path(folder, "denoised.dng"), "--denoiser", "bm3d"]
    cost = cost_of([[*command, "--force"]])
    print(f"{cost}, {resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime:.0f} CPU s")


if __name__ == "__main__":
    main(sys.argv[1])
