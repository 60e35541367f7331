"""A store remembers its options, says what is out of date, and keeps nothing of lost frames."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import dndx
from dndx.calibration.camera import Camera
from dndx.cli.app import main
from dndx.store.captures import read_captures
from dndx.store.masks import read_mask, write_mask
from dndx.store.store import Store
from tests.pipeline.test_equals_fresh import SENSOR, SIDE, benchmark, shoot

FILES = {
    **{f"{scene}/{name}": (scene, name) for scene in "ab" for name in ("long", "short")},
    **{f"dark/{name}": ("dark", name) for name in ("100-1", "800-1", "800-2")},
}
MASK = np.indices((SIDE, SIDE))[0] < 8


def write_catalog(folder, *, without=None, scenes=None):
    rows = ["path,scene,iso,exposure_time,role"]
    for path, (scene, name) in FILES.items():
        if scene != without:
            file, scene = shoot(scene, name, 0), (scenes or {}).get(scene, scene)
            rows.append(f"{path}.npy,{scene},{file.iso},{file.seconds},{file.role}")
    (folder / "catalog.csv").write_text("\n".join(rows))


def write_shoot(folder):
    for number, (path, place) in enumerate(FILES.items()):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / path, shoot(*place, number).counts)
    write_catalog(folder)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two scenes by the paper's method, less their darks, with scores."""
    folder = tmp_path_factory.mktemp("made") / "shoot"
    write_shoot(folder)
    options = {"method": "paper", "subtract_darks": True}
    assert len(dndx.run(folder / "catalog.csv", folder / "s.zarr", **SENSOR, **options).made) == 2
    benchmark(folder / "s.zarr")
    return folder, shutil.copytree(folder, folder.with_name("untouched"))


@pytest.fixture
def own(made):
    """At the same place each time, since a store knows its source by its path."""
    folder, untouched = made
    shutil.rmtree(folder)
    shutil.copytree(untouched, folder)
    return SimpleNamespace(folder=folder, catalog=folder / "catalog.csv", store=folder / "s.zarr")


def noisy_frame(store, scene):
    return next(c for c in read_captures(Store.open(store)) if c.label == f"{scene}/short")


def draw_mask(store, scene="a"):
    write_mask(Store.open(store), noisy_frame(store, scene), MASK)


def give_camera_file(store):
    noise = {100: {"beta1": 9e-5, "beta2": 1e-6}}
    dndx.calibrate(store, camera_files=Camera(name="Camera", cfa="mono", noise=noise))


def remove_a_dark(store):
    dndx.remove(store, name="800-2")


def command(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


def folders(store):
    return {path.relative_to(store).as_posix() for path in store.glob("*/*-*")}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (draw_mask, "the mask changed"),
        (give_camera_file, "the calibration changed"),
        (remove_a_dark, "the dark frames to subtract changed"),
    ],
)
def test_a_pair_is_refused_from_a_change_until_it_is_made_again(own, tmp_path, change, reason):
    change(own.store)
    with Store.open(own.store).writing():  # none of this needs the lock
        pairs = json.loads(command("info", own.store, "--json").stdout)["pairs"]
        assert pairs[0]["outdated"] == reason
        assert f"because {reason}" in command("info", own.store).stderr
        for use in (benchmark, dndx.Patches, lambda store: dndx.export(store, tmp_path / "out")):
            with pytest.raises(dndx.DndxError, match=f"a/short.*because {reason}"):
                use(own.store)
    assert dndx.make_ground_truth(own.store).redone["a/short"] == reason
    assert not dndx.info(own.store)["warnings"]
    assert not [name for name in folders(own.store) if name.startswith("scores/") and "_a_" in name]
    benchmark(own.store)


def test_frames_that_the_calibration_has_not_seen_are_pointed_out(own):
    dndx.remove(own.store, scene="b")
    (warning,) = dndx.info(own.store)["warnings"]
    assert "calibration of Camera is out of date" in warning


@pytest.mark.parametrize("is_of_earlier_release", [False, True])
def test_a_rerun_keeps_the_method_and_the_darks(own, is_of_earlier_release):
    if is_of_earlier_release:
        Store.open(own.store).remember("truth", {})
    before = folders(own.store)
    assert "pairs kept: 2" in command("run", own.catalog, own.store, "--workers=0").stdout
    assert folders(own.store) == before
    command("ground-truth", own.store, "--no-subtract-darks", "--workers=0")
    pairs = dndx.make_ground_truth(own.store).kept
    assert [(pair.method, pair.parameters.darks) for pair in pairs] == [("paper", {})] * 2


def test_an_earlier_release_s_options_outlast_its_last_pair(own):
    Store.open(own.store).remember("truth", {})
    dndx.remove(own.store, name="short")
    pairs = dndx.run(own.catalog, own.store).made
    assert [(pair.method, len(pair.parameters.darks)) for pair in pairs] == [("paper", 2)] * 2


def test_a_pruned_scene_leaves_nothing(own):
    draw_mask(own.store)
    dndx.make_ground_truth(own.store)
    benchmark(own.store)
    dndx.benchmark(own.store, spaces=["raw"], convention="sid")
    of_scene = {name for name in folders(own.store) if "a_short" in name or "a_long" in name}
    kinds = {"captures", "surveys", "masks", "pairs", "crops", "scores"}
    assert {name.partition("/")[0] for name in of_scene} == kinds
    others = folders(own.store) - of_scene
    write_catalog(own.folder, without="a")
    dndx.ingest(own.catalog, own.store, prune=True)
    assert folders(own.store) == others


def test_a_mask_stays_with_relabelled_pixels_and_goes_with_replaced_ones(own, caplog):
    for scene in "ab":
        draw_mask(own.store, scene)
    write_catalog(own.folder, scenes={"a": "c"})
    np.save(own.folder / "b/short", shoot("b", "short", 99).counts)
    dndx.ingest(own.catalog, own.store, prune=True)
    store = Store.open(own.store)
    np.testing.assert_array_equal(read_mask(store, noisy_frame(store, "c")), MASK)
    assert len(store.entries("masks")) == 1
    assert "The mask of b/short went" in caplog.text


def test_a_damaged_capture_costs_no_mask_and_no_score(own):
    draw_mask(own.store)
    before = folders(own.store)
    group = own.store / noisy_frame(own.store, "a").group
    for copy in ("zarr.json", "camera/dndx.json"):
        (group / copy).write_text("{")
    dndx.remove(own.store, name="800-2")
    assert {name.partition("/")[0] for name in before - folders(own.store)} == {"captures"}


def test_results_print_briefly(own):
    results = dndx.run(own.catalog, own.store), dndx.calibrate(own.store), dndx.verify(own.store)
    assert "kept=['a/short', 'b/short']" in repr(results[0])
    assert all(len(repr(each)) < 200 for each in (*results, results[0].kept[0]))
