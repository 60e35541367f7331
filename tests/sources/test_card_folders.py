"""Folders as they come off a card."""

import json
import shutil

import numpy as np
import pytest

import dndx
from tests.sources.frames import cli, counts_of, dng, pair, pairs_in, shot, stored


def shoot_flat(folder, seconds, suffix=".DNG", scenes=(0, 0, 1, 1), **tags):
    for n, (scene, second) in enumerate(zip(scenes, seconds, strict=True)):
        shot(folder / f"IMG_{n}{suffix}", scene, (100, 3200)[n % 2], second, **tags)
    return folder


TWO_SCENES = [("IMG_0", "IMG_1", "IMG_0"), ("IMG_2", "IMG_3", "IMG_2")]


def test_twins_sidecars_and_litter_are_passed_over(tmp_path):
    card = shoot_flat(tmp_path / "card/DCIM/100CANON", [0, 2, 40, 42])
    for name in ("IMG_0.JPG", "IMG_0.xmp", "IMG_0.DNG.pp3", "IMG_1.tif", "._IMG_0.DNG", "a.MOV"):
        (card / name).write_bytes(b"litter")
    shot(tmp_path / "card/.Trashes/IMG_9.DNG")
    shot(tmp_path / "card/__MACOSX/IMG_9.DNG")
    result = cli("ingest", tmp_path / "card", tmp_path / "card/store")
    assert (result.exit_code, "Warning" in result.stderr) == (0, False)
    assert "4 added, 0 kept. Pairs in the store: 2." in result.stdout
    assert "0 added, 4 kept" in cli("ingest", tmp_path / "card", tmp_path / "card/store").stdout


@pytest.mark.parametrize("seconds", [(0, 1, 2, 3), (None,) * 4], ids=["quick", "no clock"])
def test_scenes_are_told_apart_by_their_pictures(tmp_path, seconds):
    assert pairs_in(shoot_flat(tmp_path, seconds)) == TWO_SCENES


def test_one_view_an_hour_later_is_another_scene(tmp_path):
    assert pairs_in(shoot_flat(tmp_path, [0, 2, 3600, 3602], scenes=[0] * 4)) == TWO_SCENES


def test_flat_fields_are_told_apart_by_their_brightness(tmp_path):
    for n, level in enumerate([0.1, 0.1, 0.2, 0.2]):
        dng(tmp_path / f"{n}.dng", counts_of(np.full((96, 144), level), seed=n))
    repeats = dndx.preview(tmp_path).pairing.repeats
    assert [[c.name for c in group] for group in repeats] == [["0", "1"], ["2", "3"]]


def test_simulated_photographs_are_grouped_at_any_iso(tmp_path):
    dndx.simulate(tmp_path / "sorted", ["photograph"] * 4, shape=(192, 288), isos=[800, 25600])
    (tmp_path / "flat").mkdir()
    for path in (tmp_path / "sorted").rglob("*.dng"):
        shutil.copy(path, tmp_path / "flat")
    found, expected = pairs_in(tmp_path / "flat"), pairs_in(tmp_path / "sorted")
    assert len(expected) == 8
    assert sorted(pair[1:] for pair in found) == sorted(pair[1:] for pair in expected)


def test_a_folder_of_one_scene_gives_it_its_name(tmp_path):
    assert pairs_in(pair(tmp_path / "street")) == [("street", "high", "low")]


def test_a_sub_folder_is_a_scene_whatever_it_is_called(tmp_path):
    for number, name in enumerate(["001", "20240501", "day 1/desk"]):
        pair(tmp_path / name, number)
    assert [scene for scene, *_ in pairs_in(tmp_path)] == ["001", "20240501", "day 1/desk"]


def test_the_same_file_twice_is_one_frame(tmp_path, caplog):
    scene = pair(tmp_path / "shoot/s")
    shutil.copy(scene / "low.dng", scene / "low (1).dng")
    dndx.ingest(scene.parent, tmp_path / "store")
    assert set(stored(tmp_path / "store")) == {"s/low", "s/high"}
    assert "low (1).dng is a duplicate of" in caplog.text
    assert not dndx.ingest(scene.parent, tmp_path / "store").added
    assert pairs_in(scene.parent) == [("s", "high", "low")]


def test_the_same_name_in_two_folders_is_two_frames(tmp_path):
    shot(tmp_path / "card/DCIM/100NIKON/DSC_1.NEF", 0, 100, 0)
    shot(tmp_path / "card/DCIM/101NIKON/DSC_1.NEF", 0, 800, 5)
    dndx.ingest(tmp_path / "card", tmp_path / "store")
    isos = {c.name: c.iso for c in stored(tmp_path / "store").values()}
    assert isos == {"DSC_1": 100, "DSC_1~2": 800}


def test_a_reused_card_adds_to_the_store(tmp_path):
    card = tmp_path / "card/DCIM/100CANON"
    for day in (0, 1):
        shoot_flat(card, [86400 * day, 86400 * day + 2], scenes=[day] * 2)
        dndx.ingest(tmp_path / "card", tmp_path / "store")
    captures = stored(tmp_path / "store").values()
    assert (len(captures), len({c.scene for c in captures})) == (4, 2)


@pytest.mark.parametrize("other", [{"serial": "2"}, {"model": "B"}, {"shape": (64, 96)}])
@pytest.mark.parametrize("folder", ["", "scene"])
def test_two_bodies_or_cameras_never_share_a_pair(tmp_path, folder, other):
    for name, tags in [("a", {"serial": "1"}), ("b", {"serial": "1"} | other)]:
        shot(tmp_path / folder / f"{name}-low.dng", 0, 100, 0, **tags)
        shot(tmp_path / folder / f"{name}-high.dng", 0, 800, 1, **tags)
    found = sorted(pair[1:] for pair in pairs_in(tmp_path))
    assert found == [("a-high", "a-low"), ("b-high", "b-low")]


def test_a_folder_of_jpegs_says_what_to_do(tmp_path):
    (tmp_path / "IMG_1.JPG").write_bytes(b"\xff\xd8")
    with pytest.raises(dndx.DndxError, match=r"only \.jpg files.*record raw"):
        dndx.preview(tmp_path)


def test_a_dry_run_shows_the_pairs_and_stores_nothing(tmp_path):
    card = shoot_flat(tmp_path / "card", [0, 2, 40, 42])
    result = cli("ingest", card, tmp_path / "store", "--dry-run")
    assert "noisy, with IMG_2 at gain 1" in result.stdout
    assert not (tmp_path / "store").exists()
    pairs = json.loads(cli("ingest", card, "--dry-run", "--json").stdout)["pairs"]
    assert [(p["scene"], p["noisy"], *p["references"]) for p in pairs] == TWO_SCENES


@pytest.mark.parametrize("suffix", [".csv", ".yaml"])
def test_a_dry_run_writes_a_catalog_to_edit(tmp_path, suffix):
    card, catalog = shoot_flat(tmp_path / "card", [0, 2, 40, 42]), tmp_path / f"list{suffix}"
    assert cli("ingest", card, "--dry-run", "--write-catalog", catalog).exit_code == 0
    assert pairs_in(catalog) == TWO_SCENES
    text = catalog.read_text().replace(",IMG_2,", ",desk,").replace("scene: IMG_2", "scene: desk")
    catalog.write_text(text)
    assert pairs_in(catalog)[1] == ("desk", "IMG_3", "IMG_2")
    again = cli("ingest", card, "--dry-run", "--write-catalog", catalog)
    assert (again.exit_code, catalog.read_text()) == (1, text)


def test_the_written_catalog_has_rows_for_files_that_lack_an_iso(tmp_path):
    shot(tmp_path / "shoot/s/low.dng")
    dng(tmp_path / "shoot/s/high.dng", iso=None)
    dndx.preview(tmp_path / "shoot").write_catalog(tmp_path / "list.csv")
    text = (tmp_path / "list.csv").read_text()
    (tmp_path / "list.csv").write_text(text.replace("high.dng,s,,", "high.dng,s,,2500"))
    assert pairs_in(tmp_path / "list.csv") == [("s", "high", "low")]


def test_a_scene_that_holds_several_pictures_is_doubted(tmp_path):
    shoot_flat(tmp_path / "day one", [0, 2, 40, 42])
    (warning,) = dndx.preview(tmp_path).pairing.warnings
    assert "IMG_0 is unlike IMG_2, IMG_3" in warning


@pytest.mark.parametrize(
    ("reference", "noisy", "scene"),
    [
        ("{}/gt/low", "{}/high", "{}"),
        ("{}/Ground Truth/low", "{}/noisy/high", "{}"),
        ("train/clean/{}", "train/noisy/{}", "train/{}"),
    ],
)
def test_references_may_have_a_folder_of_their_own(tmp_path, reference, noisy, scene):
    for number, name in enumerate("ab"):
        shot(tmp_path / f"{reference.format(name)}.dng", number, 100)
        shot(tmp_path / f"{noisy.format(name)}.dng", number, 1600)
    pairs = dndx.preview(tmp_path).pairing.pairs
    found = sorted((p.noisy.scene, p.noisy.iso, *(r.iso for r in p.references)) for p in pairs)
    assert found == [(scene.format(name), 1600, 100) for name in "ab"]


def test_a_scene_may_be_called_reference(tmp_path):
    pair(tmp_path / "reference")
    pair(tmp_path / "desk", 1)
    assert pairs_in(tmp_path) == [("desk", "high", "low"), ("reference", "high", "low")]
