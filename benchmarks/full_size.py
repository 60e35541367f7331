"""What the whole-process benchmarks share: 36-megapixel pairs, and a command's time and memory."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import psutil
import tifffile

DNDX = [sys.executable, "-m", "dndx"]
SIMULATED = 8


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # resident, summed over the command and all its children
    cpu_seconds: float

    def __str__(self):
        return (
            f"{self.seconds:6.1f} s {self.cpu_seconds:6.1f} CPU s {self.peak_bytes / 1e9:5.2f} GB"
        )


def cost_of(*queues):
    """Run the commands of each queue in turn, and the queues side by side."""
    start, used, peak = time.perf_counter(), sum(os.times()[2:4]), 0
    waiting, running = [list(queue) for queue in queues], {}
    while running or any(waiting):
        for i, queue in enumerate(waiting):
            status = running[i].poll() if i in running else None
            if status:
                raise SystemExit(f"{running[i].args} failed; run it to see why.")
            if status == 0:
                del running[i]
            if i not in running and queue:
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                running[i] = psutil.Popen([str(word) for word in queue.pop(0)], **quiet)
        with contextlib.suppress(psutil.Error):
            family = [p for root in running.values() for p in (root, *root.children(True))]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.2)
    return Cost(time.perf_counter() - start, peak, sum(os.times()[2:4]) - used)


def full_size_shoot(folder, name="shoot", options=("--count", SIMULATED, "--iso", 3200)):
    """A folder of simulated scenes of 4912 × 7360 DNG files, made on the first call."""
    shoot, unfinished = Path(folder, name), Path(folder, "unfinished")
    if not shoot.exists():
        shutil.rmtree(unfinished, ignore_errors=True)
        photograph = ["--scene", "photograph", "--shape", "full"]
        cost_of([[*DNDX, "simulate", unfinished, *photograph, *options]])
        for answer in unfinished.glob("*/*.npz"):
            answer.unlink()
        unfinished.rename(shoot)
    return shoot


def real_shoot(folder, scenes=2):
    """As shoots are: compressed files, four references, a turn, and something that moved.

    Each scene has two noisy frames. Lamps clip in all simulated photographs.
    """
    frames = "--count", scenes, "--references", 4, "--iso", 1600, "--iso", 6400
    shoot = full_size_shoot(folder, "real", (*frames, "--rotation", 0.05, "--moved-object"))
    for path in shoot.glob("*/*.dng"):
        _compress(path)
    return shoot


def _compress(path):
    """To lossless JPEG of two components, as cameras write it. The counts end the file."""
    with tifffile.TiffFile(path, mode="r+") as dng:
        page = dng.pages.first
        if page.compression == tifffile.COMPRESSION.JPEG:
            return
        counts = page.asarray().reshape(page.shape[0], -1, 2)
        packed = imagecodecs.jpeg8_encode(counts, lossless=True, predictor=1, bitspersample=16)
        page.tags["Compression"].overwrite(tifffile.COMPRESSION.JPEG)
        page.tags["StripByteCounts"].overwrite(len(packed))
    with path.open("r+b") as file:
        file.seek(page.dataoffsets[0])
        file.write(packed)
        file.truncate()


def run_cost(source, store, *options, command=DNDX):
    """`dndx run` into a new store."""
    shutil.rmtree(store, ignore_errors=True)
    return cost_of([[*command, "run", source, store, *options]])


def warm_up(folder, command=DNDX):
    """Fill the compile cache."""
    small, flaws = Path(folder, "warm-up"), ("--hot-pixels", 0.0005, "--moved-object")
    scenes = "--scene", "photograph", "--count", 2, "--references", 2
    cost_of([[*DNDX, "simulate", small, *scenes, *flaws]])
    for method in ("paper", "matched"):
        run_cost(small, Path(folder, "warm-up.zarr"), "--method", method, command=command)
