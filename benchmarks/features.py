"""Each feature by each way of calling it, beside a plain baseline.

    python benchmarks/features.py FOLDER [--size small large] [--cfa GRBG xtrans mono]
        [--way command threads client arrays] [--feature ingest ssim ...]

The input is one simulated pair of 0.5 or 12 megapixels. A row gives wall seconds, CPU seconds over
all processes, and those as a multiple of the baseline's. Baselines use no dndx, except that a
denoiser is called directly. That of a command includes starting Python with xarray and zarr. Python
calls are timed after one on a small input, and the client's two workers are already running. The
worst ratios come last.
"""

import argparse
import logging
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import chdir, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import distributed
import numpy as np
import psutil
import rawpy
import xarray as xr
import zarr
from full_size import DNDX
from scipy import ndimage
from skimage.metrics import structural_similarity
from skimage.registration import phase_cross_correlation

import dndx

SHAPES = {"small": (612, 852), "large": (2868, 4308)}
WAYS = "command", "threads", "client", "arrays"
BETA, DENOISER = (4e-4, 1e-6), "bm3d-joint"
CROPS, SIDE = 2, 192
SCORING = {"crops": CROPS, "crop_size": SIDE}
CARD = "title: One pair\nauthors: [Nobody]\nlicense: CC0-1.0\nversion: 1.0.0\n"


def scored():
    dndx.benchmark("store", DENOISER, **SCORING)
    dndx.export("store", "kit", **SCORING)
    dndx.bundle("kit", "submission", DENOISER)


# What a feature may need in its folder, each made from the one before.
STATES = {
    "files": lambda: Path("card.yaml").write_text(CARD),
    "ingested": lambda: dndx.ingest("../shoot", "store"),
    "calibrated": lambda: dndx.calibrate("store"),
    "made": lambda: dndx.make_ground_truth("store"),
    "scored": scored,
}


class Pair:
    """One input, as files, as stores in each state, and in memory."""

    def __init__(self, folder, size, cfa):
        self.name, self.folder = f"{size} {cfa}", folder / f"{size}-{cfa}"
        self.options = {"shape": SHAPES[size], "cfa": cfa, "isos": [2500], "seed": 11}
        if not (self.folder / "shoot").exists():
            dndx.simulate(self.folder / "shoot", ["photograph"], **self.options)
        self.files = sorted(self.folder.glob("shoot/*/*.dng"))
        for state in STATES:  # another version may have made it
            shutil.rmtree(self.folder / state, ignore_errors=True)

    def copy(self, state, name):
        """A folder in that state. Links do for copies, since dndx changes no file in place."""
        target, states = self.folder / name, list(STATES)
        shutil.rmtree(target, ignore_errors=True)
        if not (self.folder / state).exists():
            draft = self.folder / f"{state}.partial"
            if state == states[0]:
                draft.mkdir(exist_ok=True)
            else:
                self.copy(states[states.index(state) - 1], draft.name)
            with chdir(draft):
                STATES[state]()
            draft.rename(self.folder / state)
        return shutil.copytree(self.folder / state, target, copy_function=os.link)

    @cached_property
    def loaded(self):
        store = self.copy("made", "loaded") / "store"
        return dndx.open_pairs(store).isel(pair=0).load()

    @cached_property
    def reference(self):
        frames = dndx.open_captures(self.copy("ingested", "loaded") / "store").intensity
        return frames.isel(capture=int(frames.iso.argmin("capture"))).load()

    noisy = property(lambda self: self.loaded.noisy)
    truth = property(lambda self: self.loaded.ground_truth)


def decode(pair):
    """The raw files as floats, by rawpy."""
    for path in pair.files:
        with rawpy.imread(str(path)) as raw:
            raw.raw_image.astype(np.float32)


def read_pixels(pair):
    """The store's frames and truth as floats, by zarr."""
    for name in ("counts", "ground_truth"):
        for path in Path("store").glob(f"*/*/{name}"):
            zarr.open_array(path)[...].astype(np.float32)


def read_records(pair):
    for path in Path("store").glob("*/*/zarr.json"):
        dict(zarr.open_group(path.parent).attrs)


def read_boxes(pair, count=CROPS, side=SIDE):
    for name in ("counts", "ground_truth"):
        array = zarr.open_array(next(Path("store").glob(f"*/*/{name}")))
        reach = side // round(array.shape[0] ** 0.5)
        for corner in np.linspace(0, min(array.shape[1:]) - reach, count, dtype=int):
            array[:, corner : corner + reach, corner : corner + reach]


def call_denoiser(pair, side=None, times=1):
    reach = side and side // round(len(pair.noisy) ** 0.5)
    for _ in range(times):
        dndx.denoisers.get(DENOISER)(pair.noisy.values[:, :reach, :reach], {"sigma": 0.01})


def draw_noise(pair):
    rng, clean = np.random.default_rng(0), pair.truth.fillna(0).values.clip(0)
    return BETA[0] * rng.poisson(clean / BETA[0]) + rng.normal(0, BETA[1] ** 0.5, clean.shape)


def box_filter(pair, times=1):
    for _ in range(times):
        ndimage.uniform_filter(pair.noisy.values, 81, axes=(1, 2))


def square_root(pair):
    return 2 * np.sqrt(np.maximum(pair.noisy.values, 0) / BETA[0] + 3 / 8)


def correlate(pair):
    greys = (frame.values.mean(axis=0) for frame in (pair.reference, pair.noisy))
    phase_cross_correlation(*greys, upsample_factor=20)


def plain_ssim(pair):
    planes = pair.noisy.values, pair.truth.values
    structural_similarity(*planes, channel_axis=0, data_range=1, gaussian_weights=True)


class Feature(NamedTuple):
    needs: str
    baseline: Callable
    command: str | None = None
    call: Callable | None = None  # on threads or on a client
    arrays: Callable | None = None


def on_store(function, *args, **options):
    return lambda pair: function("store", *args, **options)


def on_arrays(baseline, function):
    return Feature("files", baseline, arrays=function)


def read_patches(pair):
    patches = dndx.Patches("store", 32, count=50)
    return [patches[i] for i in range(len(patches))]


WORDS = f"--crops {CROPS} --crop-size {SIDE}"
FEATURES = {
    "simulate": Feature(
        "files",
        lambda p: (draw_noise(p), draw_noise(p)),
        "simulate out --scene photograph --seed 11 --iso 2500 --cfa {cfa} "
        "--shape {shape[0]}x{shape[1]}",
        lambda p: dndx.simulate("out", ["photograph"], **p.options),
    ),
    "ingest": Feature(
        "files",
        decode,
        "ingest ../shoot store",
        lambda p: dndx.ingest("../shoot", "store"),
        lambda p: [xr.load_dataset(path, engine="dndx") for path in p.files],
    ),
    "calibrate": Feature(
        "ingested",
        read_pixels,
        "calibrate store",
        on_store(dndx.calibrate),
        lambda p: dndx.estimate_noise(p.noisy, p.reference).compute(),
    ),
    "ground-truth": Feature(
        "calibrated",
        lambda p: (read_pixels(p), box_filter(p, 4)),
        "ground-truth store",
        on_store(dndx.make_ground_truth),
        lambda p: dndx.ground_truth(p.reference, p.noisy).compute(),
    ),
    "rerun": Feature(
        "made", read_records, "run ../shoot store", lambda p: dndx.run("../shoot", "store")
    ),
    "info": Feature("made", read_records, "info store", on_store(dndx.info)),
    "verify": Feature("made", read_pixels, "verify store", on_store(dndx.verify)),
    "report": Feature("made", read_pixels, "report store", on_store(dndx.report)),
    "mask": Feature(
        "made", read_pixels, "mask store --export out", on_store(dndx.export_masks, "out")
    ),
    "benchmark": Feature(
        "made",
        lambda p: (read_pixels(p), call_denoiser(p, SIDE, CROPS * 4)),
        f"benchmark store --denoiser {DENOISER} {WORDS}",
        on_store(dndx.benchmark, DENOISER, **SCORING),
    ),
    "whole-frame": Feature(
        "made",
        lambda p: (read_pixels(p), call_denoiser(p), plain_ssim(p)),
        f"benchmark store --denoiser {DENOISER} --space raw --whole-frame",
        on_store(dndx.benchmark, DENOISER, spaces="raw", whole_frame=True),
    ),
    "denoise": Feature(
        "made",
        call_denoiser,
        f"denoise store out.dng --denoiser {DENOISER}",
        on_store(dndx.denoise_files, "out.dng", DENOISER),
        lambda p: dndx.denoise(p.noisy, DENOISER, noise=BETA).compute(),
    ),
    "export": Feature(
        "made", read_pixels, f"export store out {WORDS}", on_store(dndx.export, "out", **SCORING)
    ),
    "publish": Feature(
        "made",
        read_pixels,
        f"publish store out --card card.yaml {WORDS}",
        on_store(dndx.publish, "out", "card.yaml", **SCORING),
    ),
    "bundle": Feature(
        "scored",
        lambda p: (read_boxes(p), call_denoiser(p, SIDE, CROPS)),
        f"bundle kit out --denoiser {DENOISER}",
        lambda p: dndx.bundle("kit", "out", DENOISER),
    ),
    "score": Feature(
        "scored", read_boxes, "score store submission", on_store(dndx.score, "submission")
    ),
    "leaderboard": Feature("scored", read_boxes, "leaderboard store", on_store(dndx.leaderboard)),
    "open_pairs": Feature("made", read_pixels, call=lambda p: dndx.open_pairs("store").load()),
    "open_table": Feature("made", read_records, call=lambda p: dndx.open_table("store").load()),
    "open_crops": Feature("scored", read_boxes, call=lambda p: dndx.open_crops("store").load()),
    "Patches": Feature("made", partial(read_boxes, count=50, side=64), call=read_patches),
    "assess": on_arrays(
        partial(box_filter, times=4), lambda p: dndx.assess(p.truth, p.loaded).compute()
    ),
    "estimate_noise": on_arrays(box_filter, lambda p: dndx.estimate_noise(p.noisy).compute()),
    "estimate_shift": on_arrays(
        correlate, lambda p: dndx.estimate_shift(p.reference, p.noisy).compute()
    ),
    "fit_tobit": on_arrays(
        correlate, lambda p: dndx.fit_tobit(p.reference, p.noisy, noise=BETA).compute()
    ),
    "shift": on_arrays(
        lambda p: [ndimage.shift(plane, (0.3, 0.6), order=1) for plane in p.noisy.values],
        lambda p: dndx.shift(p.noisy, 0.6, 1.2).compute(),
    ),
    "guided_filter": on_arrays(
        partial(box_filter, times=6), lambda p: dndx.guided_filter(p.truth, p.noisy).compute()
    ),
    "clipped_mean": on_arrays(
        square_root,
        lambda p: dndx.inverse_clipped_mean(dndx.clipped_mean(p.truth, BETA), BETA).compute(),
    ),
    "vst": on_arrays(
        square_root, lambda p: dndx.inverse_vst(dndx.vst(p.noisy, BETA), BETA).compute()
    ),
    "to_srgb": on_arrays(
        lambda p: np.stack([p.noisy.values.clip(0, 1)] * 3) ** (1 / 2.2),
        lambda p: dndx.to_srgb(p.noisy).compute(),
    ),
    "add_noise": on_arrays(draw_noise, lambda p: dndx.add_noise(p.truth, BETA, seed=0).compute()),
    "psnr": on_arrays(
        lambda p: np.nanmean((p.noisy.values - p.truth.values) ** 2),
        lambda p: dndx.psnr(p.noisy, p.truth, valid=p.loaded.valid).compute(),
    ),
    "ssim": on_arrays(
        plain_ssim, lambda p: dndx.ssim(p.noisy, p.truth, valid=p.loaded.valid).compute()
    ),
}


def cpu_seconds():
    """Of this process, the children that have ended, and those that still run."""
    running = sum(sum(child.cpu_times()[:4]) for child in psutil.Process().children(True))
    return time.process_time() + sum(os.times()[2:4]) + running


def timed(function, pair, state):
    """Wall and CPU seconds."""
    _ = pair.loaded, pair.reference  # so that loading them is not timed
    with chdir(pair.copy(state, "work")):
        wall, cpu = time.perf_counter(), cpu_seconds()
        result = function(pair)
        spent = time.perf_counter() - wall, cpu_seconds() - cpu
    if failures := getattr(result, "failures", None):
        raise dndx.DndxError(str(failures[0]))
    return spent


def run_command(words, pair):
    command = [*DNDX, *words.format(**pair.options).split()]
    if (ended := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise dndx.DndxError(ended.stderr.strip().splitlines()[-1])


def start_python(pair):
    subprocess.run([sys.executable, "-c", "import xarray, zarr"], check=True)


def rows_of(way, names, pairs):
    """The ratio and the text of each. `pairs` holds a small pair for each one, to warm up on."""
    start = timed(start_python, next(iter(pairs)), "files")[1] if way == "command" else 0
    for pair, small in pairs.items():
        for name in names:
            feature = FEATURES[name]
            function = {
                "command": feature.command and partial(run_command, feature.command),
                "arrays": feature.arrays,
            }.get(way, feature.call)
            if not function:
                continue
            label = f"{name:15}{way:8}{pair.name:13}"
            try:
                for each in (feature.baseline, function)[: 1 if way == "command" else 2]:
                    timed(each, small, feature.needs)
                wall, cpu = timed(function, pair, feature.needs)
            except dndx.DndxError as error:
                yield 0, f"{label}{error}"
                continue
            plain = start + timed(feature.baseline, pair, feature.needs)[1]
            yield cpu / plain, f"{label}{wall:8.2f}{cpu:8.3f}{plain:9.3f}{cpu / plain:7.1f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--cfa", nargs="+", default=["GRBG", "xtrans", "mono"])
    parser.add_argument("--way", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--feature", nargs="+", choices=FEATURES, default=list(FEATURES))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    pairs, rows = {}, []
    for cfa in options.cfa:
        made = {s: Pair(options.folder.absolute(), s, cfa) for s in {"small", *options.size}}
        pairs |= {made[size]: made["small"] for size in options.size}
    print(f"{'feature':15}{'way':8}{'input':13}{'wall':>8}{'CPU':>8}{'baseline':>9}{'ratio':>7}")
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    for way in options.way:
        with distributed.Client(host="127.0.0.1", **local) if way == "client" else nullcontext():
            for row in rows_of(way, options.feature, pairs):
                print(row[1], flush=True)
                rows.append(row)
    print("", *(text for _, text in sorted(rows)[-10:]), sep="\n")


if __name__ == "__main__":
    main()
