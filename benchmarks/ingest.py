"""CPU time and peak memory of ingesting one raw file, beside a script that saves its planes.

Usage: python benchmarks/ingest.py [RAW_FILE]    (by default a 36-megapixel DNG; Linux only)
"""

import multiprocessing
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from plain import read

from dndx.formats.dng import DngTags, write_dng
from dndx.pipeline.ingest.ingest import ingest
from dndx.simulation.pair import simulate_pair

ROUNDS = 5


def with_dndx(path, out):
    assert len(ingest(path, out, scene="scene").added) == 1


def with_numpy(path, out):
    np.save(out, read(path))


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(function, path):
    """The least CPU time of a few rounds, and the peak memory above that of the imports."""
    before, seconds = megabytes("VmRSS"), []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            function(path, Path(folder, "out"))
            seconds.append(time.process_time() - start)
            size = sum(file.stat().st_size for file in Path(folder).rglob("*"))
    return min(seconds), megabytes("VmHWM") - before, size / 2**20


def full_frame(path):
    pair = simulate_pair(shape=(1228, 1840))
    write_dng(path, np.tile(pair.sensor.counts(pair.noisy), (4, 4)), DngTags())
    return path


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = sys.argv[1] if sys.argv[1:] else full_frame(Path(folder, "frame.dng"))
        print(f"{'':20}CPU s  peak MB  stored MB")
        for name, function in {"dndx.ingest": with_dndx, "rawpy and np.save": with_numpy}.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                figures = pool.submit(measure, function, path).result()
            print("{:20}{:5.2f}{:9.0f}{:11.0f}".format(name, *figures))


if __name__ == "__main__":
    main()
