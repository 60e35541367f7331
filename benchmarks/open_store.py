"""Open a store of many 36-megapixel captures, find one by its labels and read a crop.

    python benchmarks/open_store.py [--captures 2000] [--no-peer]

The peer is plain xarray on the same store. The captures share one set of chunks through links, so
the store takes 250 MB and not 110 GB; their labels and records are all their own.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from dndx.capture import Capture
from dndx.store.captures import labels, to_record, write_capture
from dndx.store.openers import open_captures
from dndx.store.store import Store

SHAPE = (4, 2456, 3680)
ISOS = (100, 400, 1600, 6400)
CROP = {"y": slice(1000, 1256), "x": slice(2000, 2256)}  # 512 sensor pixels square, on 4 chunks


def make_store(path: Path, count: int, counts: np.ndarray) -> None:
    os.fsync = lambda descriptor: None  # this store need not outlast a power cut
    store = Store.open(path, create=True)
    levels = {"black_level": (0.0,) * 4, "white_level": 4096.0}
    clips = {"clip_low": (0.0,) * 4, "clip_high": (4096.0,) * 4}
    names = {"name": "0", "scene": "scene0", "camera": "camera", "iso": ISOS[0], "cfa": "RGGB"}
    first = Capture(exposure_time=0.01, shape=SHAPE, **names, **levels, **clips)
    first = write_capture(store, first, counts)
    variables = {"black_level": (("channel",), [0.0] * 4), "white_level": ((), 4096.0)}
    for n in range(1, count):
        capture = replace(first, name=str(n), scene=f"scene{n // 4}", iso=ISOS[n % 4])
        draft = store.draft("captures", slot=capture.label, key="", label=capture.label)
        draft.commit(to_record(capture), coordinates=labels(capture), variables=variables)
        (path / draft.path / "counts").symlink_to(path / first.group / "counts")


def with_dndx(path: Path, scene: str) -> np.ndarray:
    return open_captures(path).intensity.sel(scene=scene, iso=1600).isel(CROP).values


def with_xarray(path: Path, scene: str) -> np.ndarray:
    tree = xr.open_datatree(path, engine="zarr", consolidated=False)
    groups = tree["captures"].children.values()
    one = next(group for group in groups if group["scene"] == scene and group["iso"] == 1600)
    crop = one.counts.isel(CROP)
    return ((crop - one.black_level) / (one.white_level - one.black_level)).values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captures", type=int, default=2000)
    parser.add_argument("--no-peer", action="store_true", help="the peer takes minutes")
    options = parser.parse_args()
    counts = np.random.default_rng(0).integers(0, 4096, SHAPE, np.uint16)
    opened: list[str] = []
    sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
    with tempfile.TemporaryDirectory() as folder:
        make_store(Path(folder), options.captures, counts)
        for reader in (with_dndx, with_xarray)[: 1 if options.no_peer else 2]:
            opened.clear()
            wall, cpu = time.perf_counter(), time.process_time()
            crop = reader(Path(folder), f"scene{options.captures // 8}")
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            np.testing.assert_array_equal(crop, counts[:, CROP["y"], CROP["x"]] / 4096)
            files = [name for name in opened if name.startswith(folder)]
            chunks = sum("/counts/c." in name for name in files)
            print(
                f"{reader.__name__:12} {wall:6.1f} s, {cpu:6.1f} CPU s, "
                f"{len(files)} files read, {chunks} of them chunks of pixels"
            )


if __name__ == "__main__":
    main()
