"""How often calibration finds a fault in a shoot that has none.

    python benchmarks/calibration_findings.py [--shoots 100] [--first 0]

Each shoot draws its scenes, sensor, size, ISOs and references at random. Its noise is white, its
black level is right, and every frame is a single exposure.
"""

import argparse
from collections import Counter

import dask
import numpy as np
import skimage.data

from dndx.calibration.camera_noise import camera_noise
from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.kernels.fit import relative_sigma_error
from dndx.calibration.measurement import measurement_graph
from dndx.calibration.records import CalibrationDetails
from dndx.capture import Capture
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.pipeline.calibrate.inputs import calibration_inputs
from dndx.registration.align import align_coarsely
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor

PICTURES = ("astronaut", "camera", "chelsea", "coffee", "rocket", "coins", "moon", "brick")
SCENES = (*PICTURES, "photograph", "photograph", "photograph", "tiles", "grass", "chart")
SHAPES = ((192, 264), (264, 384), (408, 516))
# These warnings ask for more frames, and are true of a clean shoot too.
REQUESTS = ("sigma is uncertain", "the frames cover only")


def draw_shoot(seed):
    """The planes of each capture, the true β at each ISO, and the shoot in words."""
    rng = np.random.default_rng(seed)
    sensor = Sensor(
        cfa=str(rng.choice(["RGGB", "RGGB", "GBRG", "mono", "xtrans"])),
        white_level=int(rng.choice([4095, 16383])),
        blur=float(rng.choice([0.55, 0.7, 0.9, 1.5])),
        clip_at_black=bool(rng.random() < 0.25),
    )
    shape, iso = SHAPES[rng.integers(len(SHAPES))], int(rng.choice([400, 1600, 6400]))
    kind, references = rng.choice(["ISOs", "ISOs", "times", "burst"]), int(rng.choice([1, 2, 4]))
    electrons, read = np.exp(rng.uniform(np.log([8000, 1.5]), np.log([50000, 6])))
    true = {
        k: np.array([k / 100 / electrons, (read * k / 100 / electrons) ** 2 + sensor.span**-2.0])
        for k in ((100, iso) if kind == "ISOs" else (iso,))
    }
    names, frames = rng.choice(SCENES, rng.integers(1, 4)).tolist(), {}
    for index, name in enumerate(names):
        scene = getattr(skimage.data, name)() if name in PICTURES else name
        camera, shake = SimulatedCamera(scene, shape, sensor, rng), rng.choice([0, 0.5, 3])
        changes = Changes(
            gain=1 if kind == "burst" else rng.normal(1, 0.03),
            shift=tuple(rng.normal(0, shake, 2)),
            exposure_ratio=float(rng.choice([4, 30])) if kind == "times" else 1,
        )
        shots = [(camera.record(camera.latent(changes), true[iso]), iso, changes.exposure_ratio)]
        for _ in range(references):
            planes = camera.reference(true[min(true)], changes, tuple(rng.normal(0, shake, 2)))
            shots.append((planes, min(true), 1))
        role = "burst" if kind == "burst" else "auto"
        for number, (planes, own_iso, ratio) in enumerate(shots):
            labels = {"scene": f"{name}{index}", "role": role, "iso": own_iso}
            labels |= {"name": str(number), "exposure_time": 100 / own_iso / ratio}
            frames[capture(sensor, planes, labels)] = planes
    words = f"{names}, {kind}, ISO {iso}, {references} references, {sensor.cfa}, {shape}"
    return frames, true, f"{words}, blur {sensor.blur}"


def capture(sensor, planes, labels):
    lowest = sensor.black_level if sensor.clip_at_black else 0
    levels = {"black_level": sensor.black_level, "clip_low": lowest}
    levels["clip_high"] = sensor.white_level
    return Capture(
        camera="Camera",
        digest=labels["scene"] + labels["name"],
        cfa=str(sensor.colour_filter),
        shape=planes.shape,
        white_level=sensor.white_level,
        **{name: (level,) * len(planes) for name, level in levels.items()},
        **labels,
    )


def measure(frames):
    """As `dndx.calibrate` does, but without a store."""
    measured = []
    for source in calibration_inputs(list(frames)):
        first, last = source.frames[0], source.frames[-1]
        clip = last.normalise(np.array([last.clip_low, last.clip_high], float).T[:, None])[:, 0]
        both = ArrayFrame(frames[first]), ArrayFrame(frames[last])
        pair = align_coarsely(FramePair(*both, last.colour_filter, clip, clip))
        found = measurement_graph(pair, iso_ratio=last.iso / first.iso).compute()
        for frame, own, other in ((first, found[0], None), (last, found[1], first)):
            is_reference = frame in source.references
            measured.append(FrameMeasurement(frame, source.setting, own, other, is_reference))
    return measured


def judge(frames, true):
    """The false findings; and for each ISO, Φ and whether β1 and β2 lie within two errors."""
    noise = camera_noise("Camera", list(frames), measure(frames), CalibrationDetails())
    remarks = [remark for iso in true for remark in noise.findings_at(iso).remarks]
    figures = []
    for row, (iso, beta) in enumerate(true.items()):
        errors = np.stack([noise.beta1_stderr[row], noise.beta2_stderr[row]], axis=1)
        covered = np.abs(noise.at(iso) - beta) <= 2 * errors
        figures.append([relative_sigma_error(noise.at(iso), beta).mean(), *covered.mean(axis=0)])
    return [remark for remark in remarks if not remark.startswith(REQUESTS)], figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shoots", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    dask.config.set(scheduler="sync")
    alarms, figures = Counter(), []
    for seed in range(options.first, options.first + options.shoots):
        frames, true, words = draw_shoot(seed)
        findings, own = judge(frames, true)
        figures += own
        alarms[bool(findings)] += 1
        for finding in findings:
            print(f"Seed {seed} ({words}): {finding}", flush=True)
    phi, *covered = np.transpose(figures)
    print(f"{alarms[True]} of {options.shoots} shoots have a false finding.")
    print(f"Φ is {np.median(phi):.1%} in the median, and {np.quantile(phi, 0.9):.1%} at 90%.")
    print("The intervals hold β1 {:.0%} and β2 {:.0%} of the time.".format(*np.mean(covered, 1)))


if __name__ == "__main__":
    main()
