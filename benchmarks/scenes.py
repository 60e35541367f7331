"""What a turn of the camera and several references add to the cost of 36-megapixel pairs.

    python benchmarks/scenes.py FOLDER [--repeats 3]

FOLDER is that of speed.py. Each figure is the least CPU time of `dndx.run`, on threads, from files
to stored truth. The shoots take turns, so that a slow spell of the machine hits them alike.
"""

import argparse
import logging
import shutil
import time
from pathlib import Path

from full_size import full_size_shoot

import dndx

SHOOTS = {
    "shifted": ("--count", 3, "--iso", 3200),
    "turned": ("--count", 3, "--iso", 3200, "--rotation", 0.05),
    "three-by-three": ("--references", 3, "--iso", 1600, "--iso", 3200, "--iso", 6400),
}


def cpu_seconds(shoot, store):
    shutil.rmtree(store, ignore_errors=True)
    start = time.process_time()
    result = dndx.run(shoot, store)
    assert len(result.made) == 3, result.failures
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    shoots = [full_size_shoot(arguments.folder, *each) for each in SHOOTS.items()]
    store = arguments.folder / "store.zarr"
    rounds = [[cpu_seconds(shoot, store) for shoot in shoots] for _ in range(arguments.repeats)]
    least = [min(seconds) for seconds in zip(*rounds, strict=True)]
    for name, seconds in zip(SHOOTS, least, strict=True):
        print(
            f"{name:16}{seconds:6.1f} CPU s for three noisy frames, {seconds / least[0]:.2f} times"
        )


if __name__ == "__main__":
    main()
