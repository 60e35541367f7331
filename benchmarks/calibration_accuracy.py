"""How close the calibration comes to a known noise level function, and whether its intervals cover.

    python benchmarks/calibration_accuracy.py [--trials 16] [WORD ...]

Each case is one simulated pair or frame of 512 by 768 pixels, calibrated by itself. Words choose
the cases whose names contain them.
"""

import argparse
from dataclasses import dataclass, field
from functools import cache

import dask
import numpy as np
import skimage.data

from dndx.calibration.black_level import above_true_black, black_offsets
from dndx.calibration.dark_warnings import black_warnings
from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.kernels.fit import relative_sigma_error
from dndx.calibration.measurement import measurement_graph
from dndx.calibration.pooling import pool
from dndx.capture import Capture
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.registration.align import align_coarsely
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor

SHAPE, SPAN = (512, 768), 15871
SMOOTH = ("astronaut", "camera", "chelsea", "coffee", "rocket", "coins", "moon", "brick")
ROUGH = ("grass", "gravel")


@dataclass(frozen=True)
class Case:
    name: str
    scenes: tuple[str, ...]
    iso: int
    reference_iso: int | None = 100  # None for a lone frame
    ratio: float = 1  # by which the noisy frame is darker
    shift: float = 0.5  # standard deviation, in sensor pixels
    sensor: dict = field(default_factory=dict)


CHART, DRAWN = ("chart",), ("photograph",)
CASES = [
    *(Case(f"chart, ISO {iso}", CHART, iso) for iso in (100, 800, 6400, 25600)),
    Case("chart, clipped at black", CHART, 25600, sensor={"clip_at_black": True}),
    Case("chart, X-Trans", CHART, 3200, sensor={"cfa": "xtrans"}),
    Case("chart, monochrome", CHART, 3200, sensor={"cfa": "mono"}),
    Case("chart, lone frame", CHART, 3200, None),
    *(Case(f"photographs, ISO {iso}", SMOOTH, iso) for iso in (100, 800, 6400, 25600)),
    Case("photographs, sharp lens", SMOOTH, 1600, sensor={"blur": 0.5}),
    Case("photographs, hand-held", SMOOTH, 1600, shift=8),
    Case("photographs, clipped at black", SMOOTH, 25600, sensor={"clip_at_black": True}),
    Case("photographs, X-Trans", SMOOTH, 3200, sensor={"cfa": "xtrans"}),
    Case("photographs, monochrome", SMOOTH, 3200, sensor={"cfa": "mono"}),
    Case("photographs, exposure ratio 10", SMOOTH, 400, 400, ratio=10),
    Case("photographs, exposure ratio 300", SMOOTH, 400, 400, ratio=300),
    Case("photographs, lone frame", SMOOTH, 3200, None),
    *(Case(f"procedural, ISO {iso}", DRAWN, iso) for iso in (100, 800, 6400)),
    Case("procedural, exposure ratio 100", DRAWN, 400, 400, ratio=100),
    *(Case(f"all texture, ISO {iso}", ROUGH, iso) for iso in (800, 6400)),
]


def true_noise(iso):
    """A full-frame sensor: 50,000 electrons at ISO 100, and 2.5 to 5.5 of read noise."""
    beta1 = 2e-7 * iso
    return np.array([beta1, (2.5 * beta1) ** 2 + 1e-8])


@cache
def set_up(name, sensor):
    scene = name if name in CHART + DRAWN else getattr(skimage.data, name)()
    return SimulatedCamera(scene, SHAPE, sensor, np.random.default_rng(list(name.encode())))


def calibrate(case, camera, rng):
    """The result for each ISO of one new shot, and whether a false alarm was raised."""
    changes = Changes(
        gain=rng.normal(1, 0.03),
        shift=tuple(rng.normal(0, case.shift, 2)),
        exposure_ratio=case.ratio,
        lighting=0.005,
    )
    isos = [iso for iso in (case.reference_iso, case.iso) if iso]
    frames = [camera.reference(true_noise(iso), changes) for iso in isos[:-1]]
    frames.append(camera.record(camera.latent(changes), true_noise(case.iso)))
    cfa = camera.sensor.colour_filter
    clip = np.tile(np.float32(camera.sensor.clip), (len(cfa.sites), 1))
    pair = FramePair(ArrayFrame(frames[0]), ArrayFrame(frames[-1]), cfa, clip, clip)
    if len(frames) == 1:
        graph = measurement_graph(pair, lone=True)
    else:
        graph = measurement_graph(align_coarsely(pair), iso_ratio=isos[1] / isos[0])
    captures = [capture(str(i), iso, cfa, frames[-1].shape) for i, iso in enumerate(isos)]
    *first, last = graph.compute()
    measured = [FrameMeasurement(captures[0], "pairs", found, is_reference=True) for found in first]
    measured.append(FrameMeasurement(captures[-1], "pairs", last, captures[0] if first else None))
    results, own = pool(list(above_true_black(measured)), isos, len(cfa.sites))
    offsets = black_offsets(measured)
    by_name, is_alarmed = {c.name: offsets[c.digest] for c in captures}, bool(own)
    for result in results.values():
        found = result.findings
        is_alarmed |= bool(black_warnings(result, by_name, 1 / SPAN))
        is_alarmed |= found.row_sigma > 0 or found.column_sigma > 0 or found.corner_sigma > 1.15
    return results, is_alarmed


def capture(name, iso, cfa, shape):
    levels = dict.fromkeys(("black_level", "clip_low"), (0,) * shape[0])
    levels |= {"clip_high": (SPAN,) * shape[0], "white_level": SPAN}
    labels = {"name": name, "digest": name, "scene": "", "camera": "", "iso": iso, "cfa": str(cfa)}
    return Capture(**labels, **levels, exposure_time=None, shape=shape)


def judge(results, iso):
    """Mean and worst Φ, and how often the true β1 and β2 lie within two standard errors."""
    beta, stderr = (np.array([getattr(r[iso], n) for r in results]) for n in ("beta", "stderr"))
    phi = relative_sigma_error(beta, true_noise(iso)).mean(axis=1)
    covered = (np.abs(beta - true_noise(iso)) <= 2 * stderr).mean(axis=(0, 1))
    return f"{phi.mean():.2%} | {phi.max():.2%} | {covered[0]:.0%}, {covered[1]:.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--trials", type=int, default=16)
    options = parser.parse_args()
    dask.config.set(scheduler="sync")
    print(
        "| Case | Φ | worst | covered | Reference: Φ | worst | covered | Φ to Foi | False alarms |"
    )
    print("|---" * 9 + "|")
    for seed, case in enumerate(CASES):
        if not any(word in case.name for word in options.words):
            continue
        rng, results, alarms = np.random.default_rng(seed), [], 0
        for trial in range(options.trials):
            camera = set_up(case.scenes[trial % len(case.scenes)], Sensor(**case.sensor))
            result, is_alarmed = calibrate(case, camera, rng)
            results.append(result)
            alarms += is_alarmed
        has_own = case.reference_iso not in (None, case.iso)
        reference = judge(results, case.reference_iso) if has_own else " | | "
        foi = np.nanmean([r[case.iso].findings.phi for r in results])
        figures = f"{judge(results, case.iso)} | {reference} | {foi:.2%} | {alarms}"
        print(f"| {case.name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
