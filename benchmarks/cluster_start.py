"""What a local cluster costs a command: start it, run one task that needs dndx, stop it.

    python benchmarks/cluster_start.py [--repeats 5]

The peer is dask's `LocalCluster` of the same shape. Each is a whole process, and the best of the
repeats counts. CPU time includes the workers.
"""

import argparse
import os
import subprocess
import sys
import time

TASK = """
    from dndx.pipeline.run import check_method, run
    distributed.default_client().submit(lambda: run and check_method("paper")).result()
"""
PROGRAMS = {
    "dndx": """
import distributed
from dndx.pipeline.cluster import ClusterOptions, connect
with connect(ClusterOptions(workers=1)):""",
    "LocalCluster": """
import distributed
with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):""",
}


def measure(program: str) -> tuple[float, float]:
    cached = {name: value for name, value in os.environ.items() if "DONTWRITEBYTECODE" not in name}
    wall, cpu = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([sys.executable, "-c", program + TASK], env=cached, check=True)
    return time.perf_counter() - wall, sum(os.times()[2:4]) - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    rounds = [[measure(program) for program in PROGRAMS.values()] for _ in range(repeats)]
    for name, times in zip(PROGRAMS, zip(*rounds, strict=True), strict=True):
        wall, cpu = map(min, zip(*times, strict=True))
        print(f"{name:13} {wall:5.2f} s, {cpu:5.2f} CPU s")


if __name__ == "__main__":
    main()
