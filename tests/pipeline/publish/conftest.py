import shutil
from types import SimpleNamespace

import pytest

import dndx
from dndx.store.captures import read_captures, update_origin
from dndx.store.store import Store

CAMERAS = ["sony-a7r", "olympus-e-m10", "sony-rx100-iv", "nexus-6p"]
CARD = {"title": "Lamps <b>&</b> *desks*", "authors": "A lab", "license": "CC0-1.0", "version": "1"}
CROPS = {"crops": 2, "crop_size": 64}


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """Four cameras of four sizes, each with a scene to train on and one to test on."""
    folder, rows = tmp_path_factory.mktemp("private-home"), ["path,scene,split"]
    for n, camera in enumerate(CAMERAS):
        shape = (192 + 16 * n, 288)
        options = {"camera": camera, "isos": [3200], "references": 2, "shape": shape, "seed": n}
        dndx.simulate(folder / camera, ["photograph"] * 2, **options)
        scenes = sorted(path for path in (folder / camera).glob("[!.]*"))
        for scene, split in zip(scenes, ["train", "test"], strict=True):
            rows += [f"{file},{split} {n},{split}" for file in sorted(scene.glob("*.dng"))]
    (folder / "shoot.csv").write_text("\n".join(rows))
    store, out = folder / "shoot.zarr", folder / "public"
    assert not dndx.run(folder / "shoot.csv", store).failures
    opened = Store.open(store)
    for capture in read_captures(opened, as_stated=True):
        private = {"body": "SN778899", "lens_serial": "LN445566", "taken_at": "2024-05-01T12:00:00"}
        stated = capture.details.stated | {"place": "Hiddenville"}
        update_origin(opened, capture.with_details(**private, stated=stated))
    result = dndx.publish(store, out, CARD, **CROPS)
    return SimpleNamespace(folder=folder, store=store, out=out, result=result)


@pytest.fixture
def own(lab, tmp_path):
    """A copy of the store and its publication, to change."""
    store, out = (shutil.copytree(path, tmp_path / path.name) for path in (lab.store, lab.out))
    return SimpleNamespace(store=store, out=out)
