"""One small result for each number in dndx/revisions.py, pinned in revisions.json.

A store keeps a result for as long as its number stands, so a result that changes under an unchanged
number leaves old and new results side by side. The inputs are frames that 649fa52 stored and frames
made here, so they do not depend on the simulator. After raising a number, pin the results:

    python -m tests.test_revisions
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import dndx
from dndx import revisions
from tests.released import record
from tests.released.test_records import SECOND, blur

PINS = Path(__file__).with_name("revisions.json")
# Of the largest value in a list. Processors differ by about a tenth of this.
TOLERANCE = 2e-4
# The results that each is made from. A store makes it again when one of those changes.
INPUTS = {
    "CAPTURES": [],
    "MEASUREMENTS": [],
    "CALIBRATION": ["MEASUREMENTS"],
    "DEFECTS": ["MEASUREMENTS"],
    "DARK_PATTERNS": ["MEASUREMENTS"],
    "TRUTH": ["MEASUREMENTS", "CALIBRATION", "DEFECTS", "DARK_PATTERNS"],
    "SCORES": ["MEASUREMENTS", "CALIBRATION", "DEFECTS", "DARK_PATTERNS", "TRUTH"],
}
COLUMNS = "path,scene,camera,iso,cfa,black_level,white_level"
SONY = "Simulated Sony A7R"
FLAGS = {"clipped": 1, "outside": 2, "moved": 4, "defect": 8}


def values(dataset, names, label):
    return {f"{label} {name}": dataset[name].values for name in names.split()}


def captures(folder, store):
    """Of two raw files, and of a frame that clips below its stated white level."""
    street = dndx.open_captures(store, name="street-reference").intensity.values[0, 1]
    np.save(folder / "raw/clipped.npy", np.rint(512 + 60_000 * street).clip(0, 12_000).astype("u2"))
    rows = [f"{path},phone,,,,," for path in sorted(folder.glob("raw/phone/*.dng"))]
    rows += ["raw/clipped.npy,wall,Owl,100,mono,512,16383"]
    (folder / "catalog.csv").write_text("\n".join([COLUMNS, *rows]), encoding="utf-8")
    assert not dndx.ingest(folder / "catalog.csv", folder / "new.zarr").failures
    found = {}
    for name in ("phone-reference", "phone-iso3200", "clipped"):
        frame = dndx.open_captures(folder / "new.zarr", name=name).isel(capture=0)
        found |= values(frame, "iso exposure_time clip_low clip_high white_balance to_red", name)
        found[f"{name} mean"] = frame.intensity.mean(("y", "x")).values
        found[f"{name} pixels"] = frame.intensity.values[0, ::9, 7]
    return found


def graded_store(folder):
    """Changes and hot pixels of all strengths, so that any threshold has some on either side."""
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy will never change
    y, x = np.mgrid[:256, :384]
    scene = 0.2 + 0.15 * np.sin(x / 23) * np.cos(y / 17) + 0.04 * np.sin(x / 3 + y / 4)
    scene *= np.geomspace(0.02, 2, 384)
    changed, hot = scene.copy(), np.zeros(scene.shape)
    for number, change in enumerate(np.geomspace(0.01, 0.5, 24)):
        top, left = 16 + 60 * (number // 6), 20 + 61 * (number % 6)
        changed[top : top + 20, left : left + 20] *= 1 + change
    hot.flat[rng.choice(hot.size, 150, replace=False)] = np.geomspace(0.002, 0.1, 150)
    frames = {"reference": (100, scene), "noisy": (1600, changed)}
    frames |= {f"dark-{number}": (1600, hot) for number in range(3)}
    rows = [COLUMNS + ",role"]
    for name, (iso, light) in frames.items():
        sigma = np.sqrt(2e-7 * iso * light + 4e-12 * iso**2)
        counts = np.rint(512 + 15871 * rng.normal(light, sigma))
        np.save(folder / f"{name}.npy", counts.astype(np.uint16))
        role = name.split("-")[0]
        rows.append(f"{name}.npy,graded,Heron,{iso},RGGB,512,16383,{role}")
    (folder / "graded.csv").write_text("\n".join(rows), encoding="utf-8")
    assert not dndx.run(
        folder / "graded.csv", folder / "graded.zarr", subtract_darks=False
    ).failures
    return folder / "graded.zarr"


def measurements(store):
    points = dndx.views.noise_points(store).to_dataframe()
    found = {}
    for (camera, iso), rows in points.groupby(["camera", "iso"]):
        label = f"{camera} {iso}"
        found[f"{label} points"] = len(rows)
        for name in ("level", "variance", "error"):
            found[f"{label} {name}"] = rows[name].mean()
    return found


def calibration(store, camera, isos):
    found = {}
    for iso in isos:
        noise = dndx.open_noise(store, camera=camera).sel(iso=iso)
        found |= values(noise, "beta1 beta2 beta1_stderr beta2_stderr", f"{camera} {iso}")
    return found


def defects(store):
    """Only the dark frames have the hot pixels, so these flags come from the map."""
    flags = dndx.open_pairs(store).flags.values
    return {"defects": np.count_nonzero(flags & FLAGS["defect"])}


def dark_patterns(store):
    shot = dndx.open_captures(store, scene="night", iso=1600).intensity.values[0]
    pattern = shot - dndx.open_pairs(store, scene="night").noisy.values[0]
    return {"deviation": pattern.std(axis=(1, 2)), "pixels": pattern[0, ::4, 7]}


def truth_of(pair, label):
    found = values(pair, "alpha1 beta1 beta2 truth_psnr", label)
    # With one pixel beside it, or a shift near 0 would have next to no tolerance.
    found[f"{label} shift"] = [pair.shift_y.item(), pair.shift_x.item(), 1]
    for name, bit in FLAGS.items():
        found[f"{label} {name}"] = np.count_nonzero(pair.flags.values & bit)
    residual = (pair.noisy - pair.ground_truth).values[pair.valid.values]
    found[f"{label} residual"] = residual.std()
    found[f"{label} pixels"] = residual[:: len(residual) // 8]
    return found


def truths(store, scenes, method):
    found = {}
    for scene in scenes:
        pair = dndx.open_pairs(store, scene=scene).isel(pair=0).compute()
        found |= truth_of(pair, f"{method} {scene}")
    return found


def scores(store):
    found = {}
    for convention, spaces in [("dnd", ["raw", "vst", "srgb"]), ("eld", ["raw"])]:
        crops = {"crops": 2, "crop_size": 32} if convention == "dnd" else {}
        options = {"convention": convention, "scene": "street"}
        assert not dndx.benchmark(store, {"blur": blur}, spaces=spaces, **crops, **options).failures
        scored = dndx.open_scores(store, **options).sel(denoiser="blur", applied_on=spaces)
        scored = scored.sel(evaluated_on=["raw", "srgb"]).transpose("applied_on", ..., "crop")
        found[f"{convention} ssim"] = scored.ssim.values
        for name in ("psnr", "psnr_corrected"):  # as errors, or the tolerance would be 0.01 dB
            found[f"{convention} {name}"] = 10 ** (-scored[name].values / 20)
    return found


def make_results(folder):
    store = record.unpack(SECOND, folder)
    for kind in store.iterdir():
        if kind.is_dir() and kind.name != "captures":
            shutil.rmtree(kind)
    found = {"CAPTURES": captures(folder, store)}
    assert not dndx.calibrate(store, isos=[12800]).failures
    graded = graded_store(folder)
    found["MEASUREMENTS"] = measurements(store) | measurements(graded)
    found["CALIBRATION"] = calibration(store, SONY, [100, 800, 3200, 12800])
    found["CALIBRATION"] |= calibration(graded, "Heron", [100, 1600])
    assert not dndx.make_ground_truth(store, subtract_darks=True).failures
    found |= {"DEFECTS": defects(graded), "DARK_PATTERNS": dark_patterns(store)}
    found["TRUTH"] = truths(store, ["street", "desk", "burst", "night"], "matched")
    found["TRUTH"] |= truths(graded, ["graded"], "matched")
    found["SCORES"] = scores(store)
    assert not dndx.make_ground_truth(store, method="paper", subtract_darks=True).failures
    found["TRUTH"] |= truths(store, ["street"], "paper")
    return found


def differences(pinned, found):
    lines = []
    for name in sorted(pinned.keys() | found.keys()):
        then, now = (np.array(each.get(name, []), float).ravel() for each in (pinned, found))
        tolerance = TOLERANCE * np.abs(then[np.isfinite(then)]).max(initial=0)
        if then.shape != now.shape or not np.allclose(now, then, 0, tolerance, equal_nan=True):
            lines.append(f"{name}: was {then}, is {now}")
    return lines


def unannounced_change(name, pins, results):
    """What to tell whoever changed this result and raised no number that makes it again."""
    if any(getattr(revisions, each) != pins[each]["revision"] for each in [name, *INPUTS[name]]):
        return None
    if not (lines := differences(pins[name]["values"], results[name])):
        return None
    advice = (
        f"The result of {name} has changed, but stores would keep the old one. If that is meant, "
        "raise its number in dndx/revisions.py, or that of the earlier stage that changed, and "
        "run `python -m tests.test_revisions`."
    )
    return "\n".join([advice, *lines])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return make_results(tmp_path_factory.mktemp("revisions"))


@pytest.mark.parametrize("name", INPUTS)
def test_a_result_changes_only_with_its_number(name, results):
    advice = unannounced_change(name, record.read(PINS), results)
    assert advice is None, advice


def test_every_number_is_pinned_as_it_stands():
    numbers = {name: number for name, number in vars(revisions).items() if name.isupper()}
    pinned = {name: pin["revision"] for name, pin in record.read(PINS).items()}
    assert numbers == pinned, "Run `python -m tests.test_revisions` to pin the new results."


def write_pins(results):
    """JSON with a line for each list of values, so that a diff shows what has changed."""
    sections = []
    for name in INPUTS:
        lines = []
        for label, array in results[name].items():
            rounded = [float(f"{x:.6g}") if np.isfinite(x) else None for x in np.ravel(array)]
            lines.append(f"  {json.dumps(label)}: {json.dumps(rounded)}")
        head = f'"{name}": {{"revision": {getattr(revisions, name)}, "values": {{\n'
        sections.append(head + ",\n".join(lines) + "\n}}")
    PINS.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        made = make_results(Path(scratch))
    for kind in INPUTS:
        if refusal := unannounced_change(kind, record.read(PINS), made):
            raise SystemExit(refusal)
    write_pins(made)
