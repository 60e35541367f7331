"""Random shoots with a known latent image: is a "good" pair right, and does its interval hold?

    python benchmarks/sweep.py FOLDER --seeds 0:100 > results.jsonl
    python benchmarks/sweep.py FOLDER --seeds 3,17 --set truth.kernels.diagnosis.DEFAULT.blurred=inf
    python benchmarks/sweep.py FOLDER --summarise results.jsonl

Each seed draws a sensor, a scene and a way of shooting, with any number of faults at once. Its DNG
files are kept in FOLDER, and go through `dndx.run` with default settings. One line of JSON a shoot
goes to stdout, and the totals to stderr. The latent image is the light alone, so a fixed pattern or
a hot pixel in the truth is an error. Seeds from 1000 on are for the manual's figures: tune nothing
on them.
"""

import argparse
import importlib
import json
import logging
import shutil
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from logging.handlers import BufferingHandler
from pathlib import Path

import dask
import numpy as np
import skimage.data

import dndx
from dndx.formats.dng import DngTags, write_dng
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import latent_psnr

SHAPE = (256, 384)
SCENES = ("photograph", "photograph", "astronaut", "coffee", "chelsea", "rocket")
FAULTS = ("hot_pixels", "fixed_offsets", "fixed_gains", "flicker")
# What may be said of a shoot without faults. Any other remark on one is a false finding.
TRUE_REMARKS = (
    "is a poor pair",
    "better than the noisy frame",
    "known only to be at least",
    "is clipped on",
    "sigma is uncertain",
    "cover only intensities",
    "cannot be ruled out",
)


@dataclass(frozen=True)
class Shoot:
    seed: int
    scene: str
    cfa: str
    bits: int
    electrons: float  # at white, in the noisy frame
    read_noise: float  # electrons
    clips_at_black: bool
    blur: float
    is_burst: bool
    references: int
    iso_ratio: int  # of the noisy frame over the references
    exposure_ratio: int  # the references are this many times brighter
    shake: float  # σ of the shifts between frames, in pixels
    hot_pixels: float  # their share
    fixed_offsets: float  # σ over the read noise
    fixed_gains: float  # σ
    flicker: float

    @property
    def is_clean(self):
        return not any(getattr(self, fault) for fault in FAULTS)


def draw(seed):
    rng = np.random.default_rng([seed, 0])

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def sometimes(low, high):
        return between(low, high) if rng.random() < 0.25 else 0.0

    is_burst = bool(rng.random() < 0.35)
    is_dim = not is_burst and rng.random() < 0.15
    bits = int(rng.choice([12, 14, 16] if is_dim else [8, 10, 12, 14, 16]))
    return Shoot(
        seed=seed,
        scene=str(rng.choice(SCENES)),
        cfa=str(rng.choice(["RGGB", "GBRG", "mono"])),
        bits=bits,
        electrons=between(1500, 3000) if is_dim else between(15, 3000),
        read_noise=between(0.5, 4),
        clips_at_black=bool(rng.random() < 0.3),
        blur=between(0.55, 1.3),
        is_burst=is_burst,
        references=int(rng.integers(4, 12) if is_burst else rng.integers(1, 5)),
        iso_ratio=1 if is_burst or is_dim else int(rng.choice([16, 32, 64])),
        exposure_ratio=int(rng.choice([30, 100])) if is_dim else 1,
        shake=0.0 if rng.random() < 0.35 else between(0.2, 1.5),
        hot_pixels=sometimes(1e-4, 2e-3),
        fixed_offsets=sometimes(0.1, 0.8),
        fixed_gains=sometimes(0.003, 0.015),
        flicker=sometimes(0.01, 0.1),
    )


def write(shoot, folder):
    """The frames, of which the first is the noisy one, and its latent image."""
    rng = np.random.default_rng([shoot.seed, 1])
    white = 2**shoot.bits - 1
    black = 0 if shoot.clips_at_black else 2 ** (shoot.bits - 4)
    sensor = Sensor(cfa=shoot.cfa, blur=shoot.blur, binning=4 if shoot.blur < 0.7 else None)
    scene = shoot.scene if shoot.scene == "photograph" else getattr(skimage.data, shoot.scene)()
    camera = SimulatedCamera(scene, SHAPE, sensor, rng)
    gains = 1 + shoot.fixed_gains * rng.standard_normal(camera.shape)
    offsets = shoot.fixed_offsets * shoot.read_noise * rng.standard_normal(camera.shape)
    # Dark current grows with the time, as the light does, so it is a share of the exposure.
    hot = np.exp(rng.uniform(np.log(0.05), 0, camera.shape))
    hot *= rng.random(camera.shape) < shoot.hot_pixels
    period = rng.uniform(20, 200)
    (folder / "shoot" / "scene").mkdir(parents=True)
    for number in range(shoot.references + 1):
        is_short = number == 0 or shoot.is_burst
        changes = Changes(
            shift=tuple(rng.normal(0, shoot.shake, 2)),
            gain=1.0 if is_short else rng.normal(1, 0.03),
            flicker=shoot.flicker if is_short else 0.0,
            flicker_period=period,
        )
        light = camera.latent(changes, rng.random())
        iso_ratio, dimmer = (1, shoot.exposure_ratio) if is_short else (shoot.iso_ratio, 1)
        full = shoot.electrons * iso_ratio
        electrons = rng.poisson((light * gains + hot) * full / dimmer) + offsets
        electrons += rng.normal(0, shoot.read_noise, camera.shape)
        counts = np.rint(electrons / full * (white - black) + black).clip(0, white)
        tags = DngTags(
            cfa=shoot.cfa,
            black=black,
            white=white,
            iso=6400 // iso_ratio,
            exposure_time=iso_ratio / dimmer / 100,
            timestamp=datetime(2020, 1, 1) + timedelta(seconds=number),
            **({"xyz_to_camera": None, "neutral": None} if shoot.cfa == "mono" else {}),
        )
        mosaic = sensor.colour_filter.merge(counts.astype(np.uint16))
        write_dng(folder / "shoot" / "scene" / f"{number:02}.dng", mosaic, tags)
        if number == 0:
            np.save(folder / "latent.npy", light / dimmer)


def files_of(shoot, cache):
    folder = cache / str(shoot.seed)
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            write(shoot, Path(scratch, "new"))
            Path(scratch, "new").rename(folder)
    return folder


def measure(shoot, folder, store):
    log = BufferingHandler(capacity=10_000)
    logger, start = logging.getLogger("dndx"), time.process_time()
    logger.addHandler(log)
    result = dndx.run(folder / "shoot", store, **({"role": "burst"} if shoot.is_burst else {}))
    logger.removeHandler(log)
    row = asdict(shoot) | {"is_clean": shoot.is_clean, "verdict": "failed"}
    row["remarks"] = [r.getMessage() for r in log.buffer if r.levelno >= logging.WARNING]
    row["remarks"] += [str(failure) for failure in result.failures]
    for made in result.made:
        if made.noisy.name != "00":
            continue
        pair, latent = (
            dndx.open_pairs(store, name="00").isel(pair=0),
            np.load(folder / "latent.npy"),
        )
        valid, summary = pair.valid.values, made.summary
        beta1 = summary.noise[:, 0].mean() * shoot.electrons
        figures = {
            "real": latent_psnr(pair.ground_truth.values, latent, valid),
            "claim": summary.truth_psnr,
            "low": summary.truth_psnr_low,
            "high": summary.truth_psnr_high,
            "noisy": latent_psnr(pair.noisy.values, latent, valid),
            "valid": valid.mean(),
            "beta1_over_true": beta1,
            "cpu_seconds": time.process_time() - start,
        }
        row |= {name: round(float(value), 2) for name, value in figures.items()}
        row["verdict"] = summary.verdict
        row["remarks"] += summary.advice
    return row


def report(rows):
    made = [row for row in rows if "real" in row]
    good = [row for row in made if row["verdict"] == "good"]
    clean = [row for row in rows if row["is_clean"]]
    groups = {
        "shoots": rows,
        "good": good,
        "failed": [row for row in rows if "real" not in row],
        "claims within 2 dB": [row for row in made if abs(row["claim"] - row["real"]) <= 2],
        "good, and claims over 2 dB too much": [r for r in good if r["claim"] - r["real"] > 2],
        "good, and below its interval": [row for row in good if row["real"] < row["low"]],
        "good, and above its interval": [row for row in good if row["real"] > row["high"]],
        "clean": clean,
        "clean, with a false finding": [row for row in clean if false_findings(row)],
    }
    for name, members in groups.items():
        seeds = [row["seed"] for row in members] if len(members) < len(rows) / 4 else ""
        print(f"{name:38}{len(members):4} {seeds}", file=sys.stderr)
    for name, values in {
        "median real PSNR, dB": [row["real"] for row in made],
        "median interval of the good, dB": [row["high"] - row["low"] for row in good],
    }.items():
        print(f"{name:38}{np.nanmedian(values or np.nan):6.1f}", file=sys.stderr)


def false_findings(row):
    return [text for text in row["remarks"] if not any(true in text for true in TRUE_REMARKS)]


def override(assignment):
    """MODULE.INSTANCE.FIELD=NUMBER, on a frozen settings instance of a module below dndx."""
    path, value = assignment.split("=")
    module, instance, field = path.rsplit(".", 2)
    settings = getattr(importlib.import_module(f"dndx.{module}"), instance)
    numbers = tuple(map(float, value.split(",")))
    is_tuple = isinstance(getattr(settings, field), tuple)
    object.__setattr__(settings, field, numbers if is_tuple else numbers[0])


def seed_list(text):
    if ":" in text:
        return range(*map(int, text.split(":")))
    return [int(seed) for seed in text.split(",")]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=seed_list, default="0:100", help="FIRST:END, or A,B,C")
    parser.add_argument("--only", choices=["is_clean", "is_burst", "clips_at_black", *FAULTS])
    parser.add_argument("--set", action="append", default=[], help=override.__doc__)
    parser.add_argument("--stores", type=Path, help="keep each shoot's store in this folder")
    parser.add_argument("--summarise", type=Path, help="the totals of an earlier run's lines")
    arguments = parser.parse_args()
    if arguments.summarise:
        report([json.loads(line) for line in arguments.summarise.read_text().splitlines()])
        return
    for assignment in arguments.set:
        override(assignment)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    dask.config.set(scheduler="sync")
    rows = []
    for shoot in map(draw, arguments.seeds):
        if arguments.only and not getattr(shoot, arguments.only):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(arguments.stores or scratch, f"{shoot.seed}.zarr")
            shutil.rmtree(store, ignore_errors=True)
            rows.append(measure(shoot, files_of(shoot, arguments.folder), store))
        print(json.dumps(rows[-1]), flush=True)
    report(rows)


if __name__ == "__main__":
    main()
