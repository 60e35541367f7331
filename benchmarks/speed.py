"""36-megapixel pairs from files to stored ground truth, as whole processes.

    python benchmarks/speed.py FOLDER [--before CHECKOUT] [--repeats 3] [--job plain|real|first]

The plain job is eight shifted pairs, beside the plain script in two processes. The real one is four
pairs as shoots are, and the first is one small pair with an empty kernel cache and then again.
CHECKOUT is another version's, which then takes turns with this one. FOLDER takes 6 GB and can be
reused.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from full_size import DNDX, cost_of, full_size_shoot, real_shoot, run_cost, warm_up


def peer_cost(shoot, folder):
    script = [sys.executable, Path(__file__).with_name("plain.py")]
    calls = [
        [*script, *scene.glob("*reference.dng"), *scene.glob("*iso*.dng"), folder / scene.name]
        for scene in sorted(shoot.iterdir())
    ]
    cost = cost_of(calls[::2], calls[1::2])
    for result in folder.glob("*.npy"):
        result.unlink()
    return cost


def command_of(checkout):
    python = ["env", f"PYTHONPATH={checkout}", sys.executable, "-P"]
    found = subprocess.check_output([*python, "-c", "import dndx; print(dndx.__file__)"], text=True)
    if not Path(found).is_relative_to(checkout):
        raise SystemExit(f"Python takes dndx from {found.strip()}, and not from {checkout}.")
    return [*python, "-m", "dndx"]


def compare(shoot, folder, method, before, peers):
    options = shoot, folder / "store.zarr", "--method", method
    if before:
        peers = peers | {"before": run_cost(*options, command=before)}
        print(f"{method + ', before':18}{peers['before']}")
    cost = run_cost(*options)
    ratios = (
        f"  {peer.seconds / cost.seconds:.2f} times as fast as {n}" for n, peer in peers.items()
    )
    print(f"{method:18}{cost}{''.join(ratios)}", flush=True)


def plain_job(folder, before):
    shoot = full_size_shoot(folder)
    peer = peer_cost(shoot, folder)
    print(f"{'plain script':18}{peer}")
    for method in ("paper", "matched"):
        compare(shoot, folder, method, before, {"the script": peer})


def real_job(folder, before):
    compare(real_shoot(folder), folder, "matched", before, {})


def first_job(folder, before):
    shoot = folder / "one-pair"
    cost_of([[*DNDX, "simulate", shoot, "--scene", "photograph", "--iso", 3200]])
    for name, command in [("before", before)] * bool(before) + [("now", DNDX)]:
        with tempfile.TemporaryDirectory() as cache:
            cached = ["env", f"NUMBA_CACHE_DIR={cache}", *command]
            first, second = (run_cost(shoot, folder / "store.zarr", command=cached) for _ in "12")
        ratio = first.seconds / second.seconds
        print(f"{name:7}first {first}, second {second}: {ratio:.1f} times as long", flush=True)


JOBS = {"plain": plain_job, "real": real_job, "first": first_job}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--before", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", choices=JOBS, action="append")
    arguments = parser.parse_args()
    folder, before = arguments.folder, None
    warm_up(folder)
    if arguments.before:
        before = command_of(arguments.before.resolve())
        warm_up(folder, before)
    for job in arguments.job or JOBS:
        print(f"\nThe {job} job", flush=True)
        for _ in range(arguments.repeats):
            JOBS[job](folder, before)


if __name__ == "__main__":
    main()
