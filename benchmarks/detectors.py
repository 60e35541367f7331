"""Switch each detector off in turn, on the sweep's shoots and on real data: what does it earn?

    python benchmarks/detectors.py FOLDER --data ../shared/data > changes.jsonl

FOLDER keeps the shoots, as for sweep.py. Every input runs once with all detectors. A detector is
then switched off on the inputs where it found something: on all real ones, and on up to --most
simulated ones, those with its own fault first. Each such run goes to stdout, and a table to stderr.
"""

import argparse
import json
import pkgutil
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import dask
import numpy as np
import sweep

from dndx.truth.kernels.residual.cell_sums import CellMask

REAL = ("d5000", "bursts/phone", "mono_room", "confocal", "bracket", "scmos")
CASES = ("baked-shading", "stacked-mean", "binned-mode", "dead-pixels", "mains-bands")
MOTION = ("too much motion", "not the same scene")


class Detector(NamedTuple):
    functions: str  # below dndx, as their callers name them
    silenced: Callable | None  # its result if it had found nothing; None if it works in place
    fault: str = ""  # of the sweep, that it is meant for
    words: str = ""  # of its finding. Without them, it found something if its result says so


def instead(value):
    return lambda result: value


def without(**fields):
    return lambda result: result._replace(**fields)


def nothing_moved(mask):
    return CellMask(np.zeros_like(mask.cells), mask.size) if mask.cells.any() else mask


def one_mode(labels):
    return {} if len(set(labels.values())) > 1 else labels


RESIDUAL, MEASURES = "truth.kernels.residual", "truth.kernels.diagnosis"
SMEARS = " ".join(f"{RESIDUAL}.{m}.fit_smear" for m in ("shadows", "change_mask", "illumination"))
CHECK = "truth.quality.check_model"
DETECTORS = {
    "What moved": Detector("truth.matched.change_mask", nothing_moved, "moved_object"),
    "Flicker": Detector("truth.matched.fit_flicker", instead(None), "flicker"),
    "Shadows": Detector("truth.matched.fit_shadows", instead(None), "cloud"),
    "Smear": Detector(SMEARS, instead(None)),
    "Bad pixels": Detector("truth.warp.find_defects", lambda found: found[:0], "hot_pixels"),
    "Outliers": Detector("truth.matched.flag_outliers", None, "specks"),
    "Alternating ISO": Detector(
        "truth.diagnosis._alternating_iso", instead([]), "dual_iso", "alternate in gain"
    ),
    "A curve between the frames": Detector(
        f"{MEASURES}.contrast_exponent", instead(1.0), "reference_gamma", "to the power"
    ),
    "Noise that does not grow": Detector(
        f"{MEASURES}.noise_by_level", lambda noise: noise[:0], "gamma", "linear: their noise"
    ),
    "Blur": Detector(f"{MEASURES}.blur_difference", instead(0.0), "defocus", "more blurred"),
    "A repeating scene": Detector(
        "truth.diagnosis._repeating_scene", instead([]), "repeating_scene", "scene repeats"
    ),
    "Fixed pattern": Detector(
        "truth.quality.estimate_pattern", without(variance=0.0, most=0.0), "strong_pattern"
    ),
    "Unstated noise": Detector(
        f"{RESIDUAL}.truth_error._unstated_noise", instead(0.0), "fixed_gains"
    ),
    "Mean by intensity": Detector(CHECK, without(brightness=1.0), "", "intensities the truth"),
    "σ by intensity": Detector(CHECK, without(sigma=1.0), "gamma", "intensities the noise"),
    "σ by place": Detector(CHECK, without(unevenness=1.0), "baked_shading", "part of the frame"),
    "Clipped share": Detector(CHECK, without(clipping=0.0), "wrong_black", "clipped than"),
    "A mean of frames": Detector("calibration.pooling.stacked_references", instead({})),
    "Scenes that disagree": Detector("calibration.pooling.disagreeing_scenes", instead({})),
    "Read-out modes": Detector("pipeline.calibrate.calibrate.mode_labels", one_mode),
}


def replacing(detector, replacement):
    """A context in which `replacement(function, ...)` is called for each of its functions."""
    stack = ExitStack()
    for name in detector.functions.split():
        function = pkgutil.resolve_name(f"dndx.{name}")
        stack.enter_context(mock.patch(f"dndx.{name}", partial(replacement, function)))
    return stack


def with_all(run):
    """The result, and the detectors that found something."""
    found = set()

    def watch(name, function, *args, **kwargs):
        result, silenced = function(*args, **kwargs), DETECTORS[name].silenced
        if silenced is None or not np.array_equal(result, silenced(result)):
            found.add(name)
        return result

    with ExitStack() as stack:
        for name, detector in DETECTORS.items():
            if not detector.words:
                stack.enter_context(replacing(detector, partial(watch, name)))
        row = run()
    return row, found | {name for name, d in DETECTORS.items() if d.words and says(row, d.words)}


def switched_off(detector, run):
    def silence(function, *args, **kwargs):
        return detector.silenced and detector.silenced(function(*args, **kwargs))

    with replacing(detector, silence):
        return run()


def says(row, *phrases):
    return any(phrase in remark for remark in row["remarks"] for phrase in phrases)


def harms(on, off):
    """Of a simulated shoot. Each is true if switching off did that harm."""
    return {
        "wrongly good": sweep.is_wrongly_good(off) and not sweep.is_wrongly_good(on),
        "good, 2 dB too much": off["verdict"] == "good" != on["verdict"]
        and off["claim"] > off["real"] + 2,
        "worse truth": off["real"] < on["real"] - 0.5 or off["valid"] < on["valid"] - 0.05,
        "worse claim": abs(off["claim"] - off["real"]) > abs(on["claim"] - on["real"]) + 1,
        "blamed on motion": says(off, *MOTION) and not says(on, *MOTION),
        "rightly good": off["verdict"] == "good" != on["verdict"]
        and not sweep.is_wrongly_good(off),
    }


def differs(on, off):
    limits = {"claim": 1, "valid": 0.02, "excess": 0.1}
    return on["verdict"] != off["verdict"] or any(abs(on[k] - off[k]) > limits[k] for k in limits)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--seeds", type=sweep.seed_list, default="0:40")
    parser.add_argument("--mishaps", type=sweep.seed_list, default="0:84")
    parser.add_argument("--most", type=int, default=8)
    parser.add_argument("--only", choices=DETECTORS, nargs="+", default=DETECTORS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    dask.config.set(scheduler="sync")
    shoots = [*map(sweep.draw, arguments.seeds)]
    shoots += [sweep.with_mishap(sweep.draw(seed)) for seed in arguments.mishaps]
    runs = {shoot: partial(sweep.measure, shoot, arguments.folder) for shoot in shoots}
    real = [*REAL, *(f"cases/{case}" for case in CASES)] if arguments.data else []
    for name in real:
        catalog = arguments.data / name / "catalog.csv"
        runs[name] = partial(sweep.judge, catalog if catalog.exists() else catalog.parent)
    results = {key: with_all(run) for key, run in runs.items()}
    for name in arguments.only:
        detector = DETECTORS[name]
        found = [shoot for shoot in shoots if name in results[shoot][1]]
        found.sort(key=lambda s: not (s.mishap == detector.fault or vars(s).get(detector.fault)))
        counts, changed = {"found": len(found), "tried": min(len(found), arguments.most)}, []
        for key in found[: arguments.most] + [key for key in real if name in results[key][1]]:
            on, off = results[key][0], switched_off(detector, runs[key])
            print(
                json.dumps({"detector": name, "input": str(key), "on": on, "off": off}), flush=True
            )
            if key in real:
                changed += [key] * differs(on, off)
                continue
            for harm, is_done in harms(on, off).items():
                counts[harm] = counts.get(harm, 0) + bool(is_done)
        print(f"{name:28}{counts}; changes {changed}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
