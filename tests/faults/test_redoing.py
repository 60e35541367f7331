"""A change redoes what depends on it and nothing else, and ends as a fresh run would."""

import os
import re
import shutil

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.store.captures import read_captures
from dndx.store.masks import write_mask
from dndx.store.store import Store
from tests.faults.commands import assert_same, contents, file_names

PAIRS = {"pairs/scene800_noisy", "pairs/scene6400_noisy"}


def redone(shoot, **options):
    """The results of which the next run writes an array."""

    def stamps():
        return {(p, p.stat().st_ino, p.stat().st_mtime_ns) for p in shoot.store.glob("*/*/*/c*")}

    before = stamps()
    assert dndx.run(shoot.source, shoot.store, **options).failures == []
    groups = {path.parents[1].relative_to(shoot.store) for path, *_ in stamps() - before}
    return {group.as_posix().rpartition("-")[0] for group in groups}


def test_touched_or_moved_files_redo_nothing(finished, tmp_path):
    assert redone(finished) == set()
    os.utime(finished.source / "scene800/base.dng", (0, 0))
    assert redone(finished) == set()
    finished.source = finished.source.rename(tmp_path / "moved shoot")
    finished.store = finished.store.rename(tmp_path / "moved.zarr")
    assert redone(finished) == set()


def test_a_changed_reference_redoes_its_pair(finished, tmp_path):
    # A calibration from the frames would move too, and by chance far enough to redo other results.
    camera = tmp_path / "camera.yaml"
    dndx.calibrate(finished.store, export=camera)
    redone(finished, camera_files=[camera])
    options = {"isos": [800], "shape": (192, 576), "seed": 800, "references": 2}
    dndx.simulate(tmp_path / "again", ["photograph"], **options)
    (other,), base = (tmp_path / "again").glob("*/*-2.dng"), finished.source / "scene800/base.dng"
    # With its own time, it would be another photograph and no correction.
    moment = re.compile(rb"\d{4}:\d\d:\d\d \d\d:\d\d:\d\d")
    base.write_bytes(moment.sub(moment.search(base.read_bytes())[0], other.read_bytes()))
    changed = {name for name in redone(finished) if not name.startswith("noise/")}
    # The search for defects in that reference writes an array only if it happens to find one.
    assert changed - {"surveys/scene800_base"} == {"captures/scene800_base", "pairs/scene800_noisy"}
    dndx.run(finished.source, tmp_path / "fresh.zarr", camera_files=[camera])
    made, fresh = (dndx.open_pairs(s, iso=800) for s in (finished.store, tmp_path / "fresh.zarr"))
    assert made.identical(fresh)
    assert len(file_names(finished.store)) == len(file_names(tmp_path / "fresh.zarr"))


def test_a_mask_redoes_its_pair_and_so_does_its_removal(finished, undisturbed):
    store = Store.open(finished.store)
    (noisy,) = [capture for capture in read_captures(store) if capture.iso == 6400]
    mask = np.zeros(noisy.shape[1:], bool)
    mask[20:50, 100:180] = True
    write_mask(store, noisy, mask)
    assert redone(finished) == {"pairs/scene6400_noisy"}
    assert not dndx.open_pairs(store, iso=6400).valid.values[..., mask].any()
    assert redone(finished) == set()
    write_mask(store, noisy, ~np.ones_like(mask))
    assert redone(finished) == {"pairs/scene6400_noisy"}
    assert_same(store, undisturbed.contents)


def test_a_calibration_changed_at_one_iso_redoes_the_pairs_at_that_iso(finished, tmp_path):
    file = tmp_path / "camera.yaml"
    dndx.calibrate(finished.store, export=file)
    camera = yaml.safe_load(file.read_text())
    camera["noise"][800]["beta1"] = np.multiply(camera["noise"][800]["beta1"], 1.5).tolist()
    file.write_text(yaml.safe_dump(camera))
    changed = {
        name.partition("/")[0] if "noise/" in name else name
        for name in redone(finished, camera_files=file)
    }
    assert changed == {"noise", "pairs/scene800_noisy"}


def test_another_method_redoes_the_pairs_only(finished, undisturbed):
    assert redone(finished, method="paper") == PAIRS
    assert redone(finished) == set()
    assert redone(finished, method="matched") == PAIRS
    assert_same(finished.store, undisturbed.contents)


@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 100)])
def test_a_bad_chunk_fails_its_pair_by_name_and_the_remedy_works(finished, undisturbed, damage):
    (group,) = finished.store.glob("captures/scene800_base-*")
    damage(group / "counts/c.0.0.1")
    command = ["ground-truth", str(finished.store), "--method", "paper", "--workers", "0"]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 1
    assert "scene800/base: the file" in result.stderr
    assert f"Delete the folder captures/{group.name}" in result.stderr
    assert dndx.open_pairs(finished.store).sel(iso=6400).method == "paper"
    shutil.rmtree(group)
    again = redone(finished, method="matched")
    assert again == {"captures/scene800_base", "pairs/scene6400_noisy"}
    assert_same(finished.store, contents(undisturbed.store))


def test_no_command_touches_a_newer_store(finished):
    root = finished.store / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    names = file_names(finished.store)
    for command in (["run", finished.source], ["calibrate"], ["ground-truth"], ["info"]):
        threads = ["--workers", "0"] * (command != ["info"])
        result = CliRunner().invoke(main, [*map(str, command), str(finished.store), *threads])
        assert result.exit_code == 1
        assert "Upgrade dndx" in result.stderr
    assert file_names(finished.store) == names
