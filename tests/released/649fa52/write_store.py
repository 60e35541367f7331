"""Write store.tar.xz: a small store with every kind of result, and a submission made for it.

    python write_store.py /tmp/shoot store.tar.xz

Captures note where their files lay, so give a new folder with a neutral name. This ran once, under
commit 649fa52. A later release runs a copy in a folder of its own.
"""

import os
import sys
import tarfile
from pathlib import Path

import numpy as np
from PIL import Image

import dndx
from dndx.simulation.pair import Changes, Sensor, simulate_pair
from dndx.store.captures import read_captures
from dndx.store.masks import write_mask
from dndx.store.store import Store

STORE = "store.zarr"
RECIPE = """
shape: [48, 64]
isos: [3200]
scenes:
  - {name: desk, isos: [6400], references: 3, hot_pixels: 0.001, shift: [1.4, -2.2],
     shape: [64, 96]}
  - {name: street, moved_object: true, shape: [96, 144]}
  - {name: burst, burst: 4}
  - {name: flat, scene: flat, isos: [800], references: 2, shape: [48, 48]}
  - {name: phone, camera: nexus-6p}
"""
COLUMNS = "path,scene,role,camera,iso,exposure_time,cfa,black_level,white_level"


def simulated_frames():
    Path("recipe.yaml").write_text(RECIPE)
    for frame in dndx.simulate("raw", recipe="recipe.yaml").frames:
        scene, name = frame["scene"], frame["name"]
        role = {"flat": "calibration", "burst": "burst"}.get(scene, "auto")
        camera = "Huawei Nexus 6P" if scene == "phone" else ""  # as its camera file names it
        yield f"raw/{scene}/{name}.dng,{scene},{role},{camera},,,,,"


def frames_with_a_dark_pattern():
    """A pair and dark frames of a sensor with fixed columns, shading and hot pixels."""
    rng, shape = np.random.default_rng(2), (64, 96)
    sensor = Sensor(cfa="GBRG", black_level=256, white_level=4095)
    pattern = rng.normal(0, 8, shape[1]) + rng.normal(0, 5, shape)
    pattern += np.linspace(-6, 6, shape[0])[:, None]
    pattern.flat[rng.choice(pattern.size, 12, replace=False)] += np.geomspace(40, 900, 12)
    pair = simulate_pair(
        shape=shape, noise=(1e-3, 1e-5), sensor=sensor, changes=Changes(shift=(0.3, 0.6)), seed=3
    )
    frames = {
        "reference": ("night", "reference", 100, 1.6, sensor.counts(pair.reference)),
        "noisy": ("night", "noisy", 1600, 0.1, sensor.counts(pair.noisy) + pattern),
    }
    for number in range(4):
        dark = rng.normal(sensor.black_level, 12, shape) + pattern
        frames[f"dark-{number}"] = ("darks", "dark", 1600, 0.1, dark)
    for name, (scene, role, iso, seconds, counts) in frames.items():
        np.save(f"raw/{name}.npy", np.rint(counts).clip(0, 4095).astype(np.uint16))
        yield f"raw/{name}.npy,{scene},{role},Owl,{iso},{seconds},GBRG,256,4095"


def frames_with_a_given_truth():
    """A data set's own truth, in floats, with labels that are not ASCII."""
    y, x = np.mgrid[:48, :64]
    truth = (0.45 + 0.4 * np.sin(x / 19) * np.cos(y / 13)).astype(np.float32)
    noisy = dndx.add_noise(truth, (2e-3, 2e-5), seed=1, clip=True)
    for role, mosaic in {"truth": truth, "noisy": noisy}.items():
        np.save(f"raw/given-{role}.npy", mosaic)
        yield f"raw/given-{role}.npy,café/桌,{role},Données,1600,,BGGR,0,1"


def paint_masks():
    (path,) = dndx.export_masks(STORE, "masks", scene="desk")
    with Image.open(path) as image:
        image.paste("white", (4, 8, 20, 16))
        image.save(path)
    assert dndx.import_masks(STORE, "masks").changed

    # Only the editor lifts a mask. This is what it saves.
    store = Store.open(STORE)
    (noisy,) = (each for each in read_captures(store) if each.name == "street-iso3200")
    mask, lifted = np.zeros((2, *noisy.shape[1:]), bool)
    mask[2:6, 60:70], lifted[:, :30] = True, True
    with store.writing():
        write_mask(store, noisy, mask, lifted)


def blur(noisy, nlf):
    return (noisy + np.roll(noisy, 1, axis=0) + np.roll(noisy, 1, axis=1)) / 3


def fill_store():
    rows = [*simulated_frames(), *frames_with_a_dark_pattern(), *frames_with_a_given_truth()]
    Path("catalog.csv").write_text("\n".join([COLUMNS, *rows]), encoding="utf-8")
    assert not dndx.ingest("catalog.csv", STORE).failures
    paint_masks()
    assert not dndx.calibrate(STORE, camera_files=["nexus-6p"], isos=[12800]).failures
    assert not dndx.make_ground_truth(STORE, subtract_darks=True).failures
    scenes = ["desk", "night", "phone", "café/桌"]  # The street and the burst stay unscored.
    options = {"crops": 2, "crop_size": 32, "spaces": ["raw"], "scene": scenes}
    assert not dndx.benchmark(STORE, {"blur": blur}, **options).failures
    assert not dndx.benchmark(STORE, "bm3d", spaces=["vst", "srgb"], scene="desk").failures
    options = {"convention": "sid", "spaces": ["raw"], "scene": "night"}
    assert not dndx.benchmark(STORE, {"blur": blur}, **options).failures
    assert not dndx.export(STORE, "public", truth=False, scene="desk").failures
    assert not dndx.bundle("public", "submission", blur).failures
    assert not dndx.score(STORE, "submission", name="team 1").failures


if __name__ == "__main__":
    folder, archive = (Path(word).absolute() for word in sys.argv[1:])
    folder.mkdir()
    os.chdir(folder)
    fill_store()
    with tarfile.open(archive, "w:xz", format=tarfile.GNU_FORMAT) as packed:
        for path in [STORE, "submission", *sorted(Path("raw/phone").glob("*.dng"))]:
            packed.add(path)
