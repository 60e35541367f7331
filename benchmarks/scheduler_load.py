"""What a 36-megapixel pair costs the scheduler, the client and the network.

    python benchmarks/scheduler_load.py FOLDER

FOLDER is that of speed.py. The scheduler runs in this process. Linux only, on an idle machine:
the bytes on the wire are those of the loopback interface.
"""

import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
from distributed import default_client
from full_size import DNDX, SIMULATED, full_size_shoot, warm_up

from dndx.cluster.connect import ClusterOptions, connect


def counters(client):
    def of_worker(dask_worker):
        files = psutil.Process().io_counters()
        moved = dask_worker.transfer_outgoing_bytes_total
        return time.process_time(), dask_worker.state.executed_count, moved, files

    seconds, tasks, moved, files = zip(*client.run(of_worker).values(), strict=True)
    command = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "tasks": sum(tasks),
        "CPU seconds, workers": sum(seconds),
        "CPU seconds, scheduler": time.process_time(),
        "CPU seconds, client": command.ru_utime + command.ru_stime,
        "MB between workers": sum(moved) / 1e6,
        "MB on the wire in all": psutil.net_io_counters(pernic=True)["lo"].bytes_sent / 1e6,
        "MB read from files": sum(each.read_chars for each in files) / 1e6,
        "MB written to files": sum(each.write_chars for each in files) / 1e6,
    }


def spent(client, source, store):
    shutil.rmtree(store, ignore_errors=True)
    before = counters(client)
    command = [*DNDX, "run", source, store, "--scheduler", client.scheduler.address]
    subprocess.run(command, check=True, capture_output=True)
    return {name: value - before[name] for name, value in counters(client).items()}


def main():
    folder = Path(sys.argv[1]).absolute()
    shoot, store = full_size_shoot(folder), folder / "store.zarr"
    warm_up(folder)
    with connect(ClusterOptions(workers=2)):
        client = default_client()
        spent(client, folder / "small", store)  # the workers' imports
        one, every = spent(client, min(shoot.iterdir()), store), spent(client, shoot, store)
    # The difference leaves the command's start-up out.
    each = {name: (every[name] - one[name]) / (SIMULATED - 1) for name in every}
    for name, value in each.items():
        print(f"{name:26}{value:8.2f} a pair")
    for part in ("scheduler", "client"):
        cores = each["CPU seconds, workers"] / each[f"CPU seconds, {part}"]
        print(f"One {part} keeps up with {cores:.0f} cores")


if __name__ == "__main__":
    main()
