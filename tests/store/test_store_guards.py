"""What the store refuses, and what it never deletes."""

import json
import pickle
import shutil
import time

import numpy as np
import pytest

import dndx
from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.store.captures import read_captures
from dndx.store.store import Store
from tests.store.made_up import add_capture

FOREIGN = {
    "photographs": {"a.dng": "raw"},
    "a download": {"film.partial": "half"},
    "another Zarr store": {"zarr.json": '{"zarr_format": 3, "attributes": {}}'},
    "a Zarr 2 store": {".zgroup": "{}"},
    "no JSON": {"zarr.json": "\0"},
}


@pytest.mark.parametrize("files", FOREIGN.values(), ids=FOREIGN)
def test_a_foreign_folder_or_file_is_left_as_it_is(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    for path in (tmp_path, *tmp_path.iterdir()):
        with pytest.raises(DndxError, match="is not a dndx store"):
            Store.open(path, create=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_opening_makes_nothing_and_an_empty_folder_can_become_a_store(tmp_path):
    with pytest.raises(DndxError, match="There is no store"):
        dndx.open_captures(tmp_path / "typo.zarr")
    assert list(tmp_path.iterdir()) == []
    (tmp_path / ".DS_Store").touch()
    assert read_captures(Store.open(tmp_path, create=True)) == []


def test_a_newer_format_is_refused(store):
    root = store.files.local_path / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    for create in (False, True):
        with pytest.raises(DndxError, match=r"format version 2.*up to version 1. Upgrade dndx"):
            Store.open(str(store), create=create)
    assert json.loads(root.read_text())["attributes"]["dndx"]["format_version"] == 2


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "one bit": lambda path: path.write_bytes(
        bytes(byte ^ 128 * (n == 99) for n, byte in enumerate(path.read_bytes()))
    ),
}


@pytest.mark.parametrize("name", ["counts/c.0.0.0", "counts/zarr.json"])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_names_the_capture_and_spares_the_others(store, name, damage):
    hurt, _ = add_capture(store, "hurt")
    add_capture(store, "sound")
    damage(store.files.local_path / hurt.group / name)
    captures = dndx.open_captures(store).intensity
    with pytest.raises(DndxError, match=f"yard/hurt: .*{name}.* Delete the folder {hurt.group}"):
        captures.sel(name="hurt").compute()
    assert captures.sel(name="sound").std() > 0.2


def test_a_damaged_record_is_named(store):
    hurt, _ = add_capture(store, "hurt")
    (store.files.local_path / hurt.group / "zarr.json").write_text("{")
    with pytest.raises(DndxError, match=f"{hurt.group}/zarr.json .* is damaged"):
        dndx.open_captures(store)


def test_a_dataset_opened_before_its_capture_was_replaced_says_so(store):
    add_capture(store, "a")
    before = dndx.open_captures(store).intensity
    add_capture(store, "a", seed=1)
    store.tidy("captures")
    assert dndx.open_captures(store).intensity.data.name != before.data.name
    with pytest.raises(DndxError, match=r"yard/a: .* was replaced .* Open the store again"):
        before.compute()


def test_a_result_that_lacks_a_chunk_is_never_shown(store):
    draft = store.draft("masks", slot="a", key="a", label="yard/a")
    draft.create_planes("mask", (8, 7), bool, (4, 4)).write(Box(0, 0, 4, 7), np.ones((4, 7)))
    with pytest.raises(DndxError, match=r"yard/a: .* only 2 of its 4 chunks"):
        draft.commit({})
    assert store.entries("masks") == {}


def test_a_worker_with_a_slow_clock_still_replaces_the_older_result(store, monkeypatch):
    add_capture(store, "a")
    read_captures(store)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    newer, _ = add_capture(pickle.loads(pickle.dumps(store)), "a", seed=1)
    assert read_captures(store) == [newer]


def test_a_worker_of_another_version_writes_nothing(store, monkeypatch):
    monkeypatch.setattr(dndx, "__version__", "99.0")
    with pytest.raises(DndxError, match=r"has dndx version 99\.0"):
        add_capture(store, "a")
    assert store.files.names() == ["zarr.json"]


def test_removing_a_result_does_not_bring_back_the_one_it_replaced(store):
    for seed in range(3):
        capture, _ = add_capture(store, "a", seed=seed)
    store.remove(store.entries("captures")[capture.slot])
    assert read_captures(store) == []


def test_tidying_removes_what_is_ours_and_over_and_nothing_else(store):
    old, _ = add_capture(store, "a")
    new, _ = add_capture(store, "a", seed=1)
    unfinished = store.draft("captures", slot="b", key="b", label="b")
    unfinished.create_planes("counts", (4, 2, 2), "u2", (2, 2))
    root = store.files.local_path
    shutil.copytree(root / old.group, root / f"{old.group} backup")
    (root / "captures/notes.txt").touch()
    kept = {"captures/zarr.json", "captures/notes.txt", f"{old.group} backup", new.group}
    store.tidy("captures")
    assert {f"captures/{n}" for n in store.files.names("captures")} == kept | {unfinished.path}
    with store.writing():
        store.tidy("captures")
    assert {f"captures/{n}" for n in store.files.names("captures")} == kept
