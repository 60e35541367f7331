"""What a 36-megapixel pair costs the scheduler and the client, and how many workers they feed.

    python benchmarks/scheduler_load.py FOLDER

FOLDER is that of speed.py. Real pairs run on two workers. Linux only, on an idle machine.
"""

import argparse
import asyncio
import logging
import multiprocessing
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import distributed
import psutil
from full_size import SIMULATED, full_size_shoot, warm_up

import dndx

IDLE_SECONDS = 10
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def serve_scheduler(pipe):
    async def serve():
        async with distributed.Scheduler(port=0, dashboard=False, **LOOPBACK) as scheduler:
            pipe.send(scheduler.address)
            await scheduler.finished()

    logging.disable(logging.WARNING)
    asyncio.run(serve())


def serve_workers(address, count):
    async def serve():
        options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, **LOOPBACK}
        await asyncio.gather(*(distributed.Worker(address, **options) for _ in range(count)))
        await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s"}
    quiet["admin.system-monitor.interval"] = "60s"
    with dask.config.set({f"distributed.{name}": value for name, value in quiet.items()}):
        asyncio.run(serve())


@contextmanager
def running(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def idle_upkeep(client):
    """The share of a core that the scheduler takes for heartbeats and timers."""
    before = client.run_on_scheduler(time.process_time)
    time.sleep(IDLE_SECONDS)
    return (client.run_on_scheduler(time.process_time) - before) / IDLE_SECONDS


def counters(client, upkeep):
    def of_worker(dask_worker):
        files = psutil.Process().io_counters()
        return time.process_time(), dask_worker.state.executed_count, files

    seconds, tasks, files = zip(*client.run(of_worker).values(), strict=True)
    scheduler = client.run_on_scheduler(time.process_time) - upkeep * time.monotonic()
    return {
        "tasks": sum(tasks),
        "CPU seconds, workers": sum(seconds),
        "CPU seconds, scheduler": scheduler,
        "CPU seconds, client": time.process_time(),
        "MB on the wire": psutil.net_io_counters(pernic=True)["lo"].bytes_sent / 1e6,
        "MB read from files": sum(each.read_chars for each in files) / 1e6,
        "MB written to files": sum(each.write_chars for each in files) / 1e6,
    }


def spent(client, source, store, upkeep=0):
    shutil.rmtree(store, ignore_errors=True)
    before = counters(client, upkeep)
    assert not dndx.run(source, store).failures
    return {name: value - before[name] for name, value in counters(client, upkeep).items()}


def real_pairs(client, folder):
    shoot, store, two = full_size_shoot(folder), folder / "store.zarr", folder / "two"
    for scene in sorted(shoot.iterdir())[:2]:
        shutil.copytree(scene, two / scene.name, dirs_exist_ok=True)
    spent(client, two, store)  # the imports
    upkeep = idle_upkeep(client)
    few, every = (spent(client, source, store, upkeep) for source in (two, shoot))
    # The difference leaves out what a run costs once.
    each = {name: (every[name] - few[name]) / (SIMULATED - 2) for name in every}
    for name, value in each.items():
        print(f"{name:26}{value:8.3f} a pair")
    for part in ("scheduler", "client"):
        cores = each["CPU seconds, workers"] / each[f"CPU seconds, {part}"]
        print(f"One {part} keeps up with {cores:.0f} cores")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    folder, (ours, theirs) = arguments.folder.absolute(), multiprocessing.Pipe()
    warm_up(folder)
    logging.disable(logging.WARNING)
    with running(serve_scheduler, theirs), distributed.Client(ours.recv()) as client:
        address = client.scheduler.address
        with running(serve_workers, address, 1), running(serve_workers, address, 1):
            client.wait_for_workers(2)
            real_pairs(client, folder)


if __name__ == "__main__":
    main()
