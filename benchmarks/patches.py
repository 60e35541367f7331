"""CPU time for a training patch of 256 by 256 sensor pixels, beside cutting it out with xarray.

python benchmarks/patches.py STORE
"""

import sys
import time

import numpy as np

import dndx

COUNT, SIDE = 400, 128  # plane pixels


def milliseconds(item, count=COUNT):
    item(0)
    start = time.process_time()
    for index in range(count):
        item(index)
    return 1000 * (time.process_time() - start) / count


def main(store):
    pair, rng = dndx.open_pairs(store).isel(pair=0), np.random.default_rng(0)

    def by_hand(index):
        top, left = rng.integers(np.subtract(pair.noisy.shape[1:], SIDE))
        window = pair.isel(y=slice(top, top + SIDE), x=slice(left, left + SIDE))
        return window[["noisy", "ground_truth", "valid"]].compute(scheduler="synchronous")

    print(f"{'open_pairs and isel':<28}{milliseconds(by_hand, COUNT // 4):5.1f} ms")
    for options in ({}, {"flips": True}, {"noise": "synthetic"}):
        start = time.process_time()
        patches = dndx.Patches(store, count=COUNT, **options)
        opening = time.process_time() - start
        each = milliseconds(patches.__getitem__)
        print(f"Patches {', '.join(options):<20}{each:5.1f} ms, after {opening:.2f} s to open")


if __name__ == "__main__":
    main(sys.argv[1])
