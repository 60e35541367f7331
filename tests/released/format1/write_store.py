"""Write store.zip: a small store with every kind of result, and a submission made for it.

    python write_store.py /tmp/shoot store.zip

Captures note where their files lay, so give a new folder with a neutral name. This ran once, under
commit 619ec8f. A later release runs a copy in a folder of its own.
"""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image

import dndx

STORE = "store.zarr"
RECIPE = """
shape: [80, 112]
isos: [3200]
scenes:
  - {name: desk, isos: [800, 6400], references: 2, hot_pixels: 0.001, shift: [1.4, -2.2]}
  - {name: street, moved_object: true, shape: [96, 144]}
  - {name: flat, scene: flat, isos: [800], references: 2, shape: [48, 48]}
  - {name: dark, scene: dark, isos: [800], references: 2, shape: [64, 64]}
  - {name: phone, camera: nexus-6p}
  - {name: mono, camera: olympus-e-m10, cfa: mono, shape: [64, 96]}
  - {name: xtrans, camera: sony-rx100-iv, cfa: xtrans, shape: [108, 108], shift: [0.2, 0.1]}
"""


def shoot():
    """Simulate the frames, and list them with their roles."""
    Path("recipe.yaml").write_text(RECIPE)
    frames = dndx.simulate("raw", recipe="recipe.yaml").frames
    rows = ["path,scene,role,camera,iso,cfa,black_level,white_level"]
    for name in (frame["name"] for frame in frames):
        scene = name.split("-")[0]
        role = {"flat": "calibration", "dark": "dark"}.get(scene, "auto")
        camera = "Huawei Nexus 6P" if scene == "phone" else ""  # as its camera file names it
        rows.append(f"raw/{scene}/{name}.dng,{scene},{role},{camera},,,,")

    # A data set's own truth, in floats, with labels that are not ASCII.
    y, x = np.mgrid[:64, :96]
    truth = (0.45 + 0.4 * np.sin(x / 19) * np.cos(y / 13)).astype(np.float32)
    noisy = dndx.add_noise(truth, (2e-3, 2e-5), seed=1, clip=True)
    for role, mosaic in {"truth": truth, "noisy": noisy}.items():
        np.save(f"raw/given-{role}.npy", mosaic)
        rows.append(f"raw/given-{role}.npy,café/桌,{role},Données,1600,BGGR,0,1")
    Path("catalog.csv").write_text("\n".join(rows), encoding="utf-8")


def paint_mask():
    (path,) = dndx.export_masks(STORE, "masks", scene="desk", iso=6400)
    with Image.open(path) as image:
        image.paste("white", (4, 8, 28, 24))
        image.save(path)
    assert dndx.import_masks(STORE, "masks").changed


def redo_by_the_paper(scene):
    """Leave what an interrupted change of method leaves: a newer pair beside the one it ends."""
    shutil.copytree(STORE, "paper.zarr")
    assert not dndx.make_ground_truth("paper.zarr", method="paper").failures
    (pair,) = Path("paper.zarr/pairs").glob(f"*{scene}*")
    shutil.copytree(pair, Path(STORE, "pairs", pair.name))


def blur(noisy, nlf):
    return (noisy + np.roll(noisy, 1, axis=0) + np.roll(noisy, 1, axis=1)) / 3


def fill_store():
    shoot()
    assert not dndx.ingest("catalog.csv", STORE).failures
    paint_mask()
    assert not dndx.calibrate(STORE, camera_files=["nexus-6p"], isos=[12800]).failures
    assert not dndx.make_ground_truth(STORE).failures
    redo_by_the_paper("phone")
    scenes = ["desk", "phone", "mono", "xtrans", "café/桌"]  # The street stays unscored.
    options = {"crops": 2, "crop_size": 32, "spaces": ["raw"], "scene": scenes}
    assert not dndx.benchmark(STORE, {"blur": blur}, **options).failures
    assert not dndx.benchmark(STORE, "bm3d", spaces=["vst", "srgb"], iso=6400).failures
    assert not dndx.export(STORE, "public", truth=False, scene="desk").failures
    assert not dndx.bundle("public", "submission", blur).failures
    assert not dndx.score(STORE, "submission", name="team 1").failures


if __name__ == "__main__":
    folder, archive = (Path(word).absolute() for word in sys.argv[1:])
    folder.mkdir()
    os.chdir(folder)
    fill_store()
    with zipfile.ZipFile(archive, "w") as zipped:
        for path in sorted([*Path(STORE).rglob("*"), *Path("submission").glob("*.mat")]):
            if path.is_file():
                zipped.writestr(zipfile.ZipInfo(str(path)), path.read_bytes(), zipfile.ZIP_DEFLATED)
