"""What the whole-process benchmarks share: 36-megapixel pairs, and a command's time and memory."""

import contextlib
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

DNDX = [sys.executable, "-m", "dndx"]
SIMULATED = 8


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # resident, summed over the command and all its children

    def __str__(self):
        return f"{self.seconds:6.1f} s {self.peak_bytes / 1e9:5.2f} GB"


def cost_of(*queues):
    """Run the commands of each queue in turn, and the queues side by side."""
    start, peak = time.perf_counter(), 0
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
    return Cost(time.perf_counter() - start, peak)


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


def run_cost(source, store, *options):
    """`dndx run` into a new store."""
    shutil.rmtree(store, ignore_errors=True)
    return cost_of([[*DNDX, "run", source, store, *options]])


def warm_up(folder):
    """Fill the compile cache."""
    small = Path(folder, "small")
    cost_of([[*DNDX, "simulate", small, "--scene", "photograph", "--hot-pixels", 0.0005]])
    for method in ("paper", "matched"):
        run_cost(small, Path(folder, "small.zarr"), "--method", method)
