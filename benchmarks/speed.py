"""Eight 36-megapixel pairs from files to stored ground truth, as whole processes.

    python benchmarks/speed.py FOLDER [--repeats 3]

The peer is the plain script, two processes side by side. FOLDER takes 4 GB and can be reused.
"""

import argparse
import sys
from pathlib import Path

from full_size import cost_of, full_size_shoot, run_cost, warm_up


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    folder = arguments.folder
    shoot = full_size_shoot(folder)
    warm_up(folder)
    for _ in range(arguments.repeats):
        peer = peer_cost(shoot, folder)
        print(f"plain script {peer}", flush=True)
        for method in ("paper", "matched"):
            cost = run_cost(shoot, folder / "store.zarr", "--method", method)
            print(
                f"{method:12} {cost}  {peer.seconds / cost.seconds:.2f} times as fast", flush=True
            )


if __name__ == "__main__":
    main()
