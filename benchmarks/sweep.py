"""Random shoots with a known latent image: is a "good" pair right, and does its interval hold?

    python benchmarks/sweep.py FOLDER --seeds 0:100 > results.jsonl
    python benchmarks/sweep.py FOLDER --seeds 0:140 --mishaps > mishaps.jsonl
    python benchmarks/sweep.py FOLDER --summarise results.jsonl

Each seed draws a sensor, a scene and a way of shooting, with any number of faults at once. With
--mishaps, each shoot also breaks one of the method's assumptions. Its DNG files are kept in FOLDER,
and go through `dndx.run` with default settings. One line of JSON a shoot goes to stdout, and the
totals to stderr. The latent image is the light alone, so a fixed pattern or a hot pixel in the
truth is an error. Seeds from 3000 on are for the manual's figures: tune nothing on them.
"""

import argparse
import json
import logging
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from logging.handlers import BufferingHandler
from pathlib import Path

import dask
import numpy as np
import skimage.data
from scipy import ndimage

import dndx
from dndx.formats.dng import DngTags, write_dng
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import latent_psnr

SHAPE = (256, 384)
SCENES = ("photograph", "photograph", "astronaut", "coffee", "chelsea", "rocket")
FAULTS = ("hot_pixels", "fixed_offsets", "fixed_gains", "flicker")
# The weakest and the strongest of each.
MISHAPS = {
    "gamma": (1.8, 2.4),  # of all frames
    "reference_gamma": (1.05, 2.2),
    "dual_iso": (1.5, 8),
    "defocus": (1.3, 3),  # the references' blur over the noisy frame's
    "vignetting": (0.1, 0.5),  # the light that the references' corners lose
    "cloud": (0.1, 0.5),
    "moved_object": (1, 1),
    "repeating_scene": (10, 40),  # the shift, in pixels
    "baked_shading": (1.3, 3),  # the gain in the corners
    "noise_reduction": (0.2, 1),  # the share of the noise that is averaged over 3 x 3 pixels
    "dark_shading": (0.5, 5),  # at one side of the short frames, over the read noise
    "wrong_black": (0.5, 5),  # of the short frames, over the read noise
    "strong_pattern": (1, 4),  # offsets over the read noise, and gains in percent
    "specks": (0.1, 0.8),  # the light of a few spots of 2 x 2 pixels, other ones in each frame
}
WRONG_SIGMA = 1.25  # the factor beyond which a stated σ is wrong
# What may be said of a shoot without faults. Any other remark on one is a false finding.
TRUE_REMARKS = (
    "is a poor pair",
    "better than the noisy frame",
    "known only to be at least",
    "is clipped on",
    "sigma is uncertain",
    "cover only intensities",
    "cannot be ruled out",
    "counts are too coarse",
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
    mishap: str = ""
    strength: float = 0.0

    @property
    def is_clean(self):
        return not self.mishap and not any(getattr(self, fault) for fault in FAULTS)

    def of(self, mishap, otherwise=0.0):
        return self.strength if mishap == self.mishap else otherwise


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


def with_mishap(shoot):
    """The seeds take the mishaps in turn."""
    mishap, rng = list(MISHAPS)[shoot.seed % len(MISHAPS)], np.random.default_rng([shoot.seed, 2])
    strength = round(float(np.exp(rng.uniform(*np.log(MISHAPS[mishap])))), 2)
    changed = {
        "strong_pattern": {"fixed_offsets": strength, "fixed_gains": strength / 100},
        "repeating_scene": {"scene": "tiles"},
        "wrong_black": {"clips_at_black": False},
    }
    return replace(shoot, mishap=mishap, strength=strength, **changed.get(mishap, {}))


def write(shoot, folder):
    """The frames, of which the first is the noisy one, and its latent image."""
    rng = np.random.default_rng([shoot.seed, 1])
    white = 2**shoot.bits - 1
    black = 0 if shoot.clips_at_black else 2 ** (shoot.bits - 4)
    sensor = Sensor(cfa=shoot.cfa, blur=shoot.blur, binning=4 if shoot.blur < 0.7 else None)
    of_references = Changes(
        reference_blur=shoot.blur * shoot.of("defocus") or None,
        moved_object=shoot.mishap == "moved_object",
        vignetting=shoot.of("vignetting"),
        cloud=shoot.of("cloud"),
    )
    is_drawn = shoot.scene in ("photograph", "tiles")
    scene = shoot.scene if is_drawn else getattr(skimage.data, shoot.scene)()
    camera = SimulatedCamera(scene, SHAPE, sensor, rng, of_references)
    gains = 1 + shoot.fixed_gains * rng.standard_normal(camera.shape)
    offsets = shoot.fixed_offsets * shoot.read_noise * rng.standard_normal(camera.shape)
    # Dark current grows with the time, as the light does, so it is a share of the exposure.
    hot = np.exp(rng.uniform(np.log(0.05), 0, camera.shape))
    hot *= rng.random(camera.shape) < shoot.hot_pixels
    period = rng.uniform(20, 200)
    (folder / "shoot" / "scene").mkdir(parents=True)
    for number in range(shoot.references + 1):
        is_short = number == 0 or shoot.is_burst
        changes = replace(
            of_references,
            shift=tuple(
                rng.normal(0, shoot.shake, 2) + shoot.of("repeating_scene") * (number == 0)
            ),
            gain=1.0 if is_short else rng.normal(1, 0.03),
            flicker=shoot.flicker if is_short else 0.0,
            flicker_period=period,
        )
        if number and of_references != Changes():
            light = camera.reference((0, 0), changes, changes.shift, phase=rng.random()).clip(0)
        else:
            light = camera.latent(changes, rng.random())
        seen = light + specks(shoot, light.shape, number)
        iso_ratio, dimmer = (1, shoot.exposure_ratio) if is_short else (shoot.iso_ratio, 1)
        full = shoot.electrons * iso_ratio
        electrons = rng.poisson((seen * gains + hot) * full / dimmer) + offsets
        electrons += rng.normal(0, shoot.read_noise, camera.shape)
        frame, latent = processed(shoot, electrons / full, light / dimmer, number)
        counts = np.rint(frame * (white - black) + black).clip(0, white)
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
            np.save(folder / "latent.npy", latent)


def specks(shoot, shape, number):
    """Insects, rain or cosmic rays. They are no part of the latent image."""
    rng = np.random.default_rng([shoot.seed, 3, number])
    side = 2 if shoot.cfa == "mono" else 1
    is_hit = rng.random(np.array(shape[1:]) // side) < 5e-4
    return shoot.of("specks") * np.kron(is_hit, np.ones((side, side)))


def processed(shoot, frame, latent, number):
    """Both as the camera leaves them. An offset is no part of the latent image."""
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in frame.shape[1:]))
    gain, gamma = 1 + (shoot.of("baked_shading", 1) - 1) * (y**2 + x**2) / 2, shoot.of("gamma", 1)
    if number == 0 or shoot.is_burst:
        noise = frame - latent
        frame += shoot.of("noise_reduction") * (ndimage.uniform_filter(noise, (1, 3, 3)) - noise)
        offset = shoot.of("wrong_black") + shoot.of("dark_shading") * (1 + x) ** 2 / 4
        frame += offset * shoot.read_noise / shoot.electrons
        gain /= np.where(np.arange(len(y))[:, None] % 2, shoot.of("dual_iso", 1), 1)
    if number:
        gamma *= shoot.of("reference_gamma", 1)
    return (np.sign(each) * np.abs(each * gain) ** (1 / gamma) for each in (frame, latent))


def files_of(shoot, cache):
    folder = cache / f"{shoot.seed}{shoot.mishap}"
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            write(shoot, Path(scratch, "new"))
            Path(scratch, "new").rename(folder)
    return folder


def measure(shoot, cache):
    folder = files_of(shoot, cache)
    options = {"role": "burst"} if shoot.is_burst else {}
    row = judge(folder / "shoot", np.load(folder / "latent.npy"), **options)
    return asdict(shoot) | {"is_clean": shoot.is_clean} | row


def judge(source, latent=None, **options):
    """What dndx says of the first pair of `source` and, given its `latent` image, what is true."""
    log, logger = BufferingHandler(capacity=10_000), logging.getLogger("dndx")
    with tempfile.TemporaryDirectory() as scratch:
        logger.addHandler(log)
        result = dndx.run(source, Path(scratch, "store"), **options)
        logger.removeHandler(log)
        remarks = [record.getMessage() for record in log.buffer if record.levelno > logging.INFO]
        remarks += [str(failure) for failure in result.failures]
        if not result.made:
            return {"verdict": "failed", "remarks": remarks}
        first = min(result.made, key=lambda made: made.label)
        labels = {"scene": first.noisy.scene, "name": first.noisy.name}
        pair, summary = (
            dndx.open_pairs(Path(scratch, "store"), **labels).isel(pair=0),
            first.summary,
        )
        figures = {
            "claim": summary.truth_psnr,
            "low": summary.truth_psnr_low,
            "high": summary.truth_psnr_high,
            "valid": summary.fractions["valid"],
            "excess": summary.residual["excess"],
        }
        if latent is not None:
            figures["real"] = latent_psnr(pair.ground_truth.values, latent, pair.valid.values)
            figures["noisy"] = latent_psnr(pair.noisy.values, latent, pair.valid.values)
            figures["sigma"] = sigma_error(pair, latent)
    row = {name: round(float(value), 2) for name, value in figures.items()}
    return row | {"verdict": summary.verdict, "remarks": [*remarks, *summary.advice]}


def sigma_error(pair, latent):
    """The largest factor between the real and the stated σ: in three ranges of intensity, in the
    middle of the frame and around it. Pixels that may clip are left out."""
    beta1, beta2 = (beta.values[:, None, None] for beta in (pair.beta1, pair.beta2))
    sigma = np.sqrt(beta1 * pair.ground_truth.values.clip(0) + beta2)
    error = np.diff(pair.noisy.values - latent, axis=1, append=0)  # without an offset
    room = np.minimum(1 - latent, latent - pair.clip_low.values[:, None, None])
    is_used = pair.valid.values & (room > 2 * sigma)
    is_used[:, :-1] &= is_used[:, 1:]
    error /= np.hypot(sigma, np.roll(sigma, -1, axis=1))
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in latent.shape[1:]))
    groups = 2 * np.digitize(latent, np.quantile(latent, [1 / 3, 2 / 3])) + (y**2 + x**2 > 0.6)
    scores = (error[is_used & (groups == group)] for group in range(6))
    ratios = [np.std(each[np.abs(each) < 8]) for each in scores if each.size > 1000]
    return np.exp(np.abs(np.log(ratios)).max(initial=0))


def is_wrongly_good(row):
    """Its real PSNR lies below its interval, its σ is wrong, or no one σ can be right for it."""
    if row["verdict"] != "good":
        return False
    breaks_model = row["mishap"] in ("gamma", "dual_iso")
    return row["real"] < row["low"] or row["sigma"] > WRONG_SIGMA or breaks_model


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
        "good, with a wrong sigma": [row for row in good if row["sigma"] > WRONG_SIGMA],
        "wrongly good": [row for row in made if is_wrongly_good(row)],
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


def seed_list(text):
    if ":" in text:
        return range(*map(int, text.split(":")))
    return [int(seed) for seed in text.split(",")]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=seed_list, default="0:100", help="FIRST:END[:STEP] or A,B")
    parser.add_argument("--only", choices=["is_clean", "is_burst", "clips_at_black", *FAULTS])
    parser.add_argument("--mishaps", action="store_true")
    parser.add_argument("--summarise", type=Path, help="the totals of an earlier run's lines")
    arguments = parser.parse_args()
    if arguments.summarise:
        report([json.loads(line) for line in arguments.summarise.read_text().splitlines()])
        return
    arguments.folder.mkdir(parents=True, exist_ok=True)
    dask.config.set(scheduler="sync")
    rows = []
    for shoot in map(draw, arguments.seeds):
        if arguments.only and not getattr(shoot, arguments.only):
            continue
        rows.append(measure(with_mishap(shoot) if arguments.mishaps else shoot, arguments.folder))
        print(json.dumps(rows[-1]), flush=True)
    report(rows)


if __name__ == "__main__":
    main()
