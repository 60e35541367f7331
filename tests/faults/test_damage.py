"""`dndx verify` names damage, and the commands that it prints rebuild it. So with power cuts."""

import json
import os
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dndx
from dndx.capture import counts_digest
from dndx.cli.app import main
from dndx.records.captures import Details
from dndx.store.captures import read_captures, write_capture
from dndx.store.masks import read_mask, write_mask
from dndx.store.store import Store
from tests.faults.commands import assert_same, file_names
from tests.faults.commands import contents as contents_of
from tests.released import record
from tests.released.test_records import FIRST, contents
from tests.store.made_up import add_capture


@pytest.fixture
def copy(undisturbed, tmp_path):
    return shutil.copytree(undisturbed.store, tmp_path / "it's a store.zarr")


def command(*words):
    return CliRunner().invoke(main, [*map(str, words), "--workers", "0"])


def rebuild(store):
    """Runs what `dndx verify` prints, and returns that."""
    told = command("verify", store)
    assert told.exit_code == 1
    for line in told.stdout.partition("run:\n")[2].splitlines():
        done = command(*shlex.split(line, comments=True)[1:])
        assert done.exit_code == 0, done.stderr
    assert dndx.verify(store).damaged == []
    return told.stdout


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def empty(path):
    path.write_bytes(b"")


def change_a_level(path):
    path.write_text(path.read_text().replace('"white_level": ', '"white_level": 1'))


def slot(metadata):
    return json.loads(metadata.read_text())["attributes"]["dndx"]["slot"]


def test_the_first_release_s_store_is_sound_and_left_as_it_is(tmp_path):
    store = record.unpack(FIRST, tmp_path)
    before = contents(store)
    result = command("verify", store, "--json")
    assert result.exit_code == 0
    checked = len({(p.parts[-3], slot(p)) for p in store.glob("*/*/zarr.json")})
    assert json.loads(result.stdout) == {"checked": checked, "damaged": [], "failures": []}
    assert contents(store) == before


def test_a_copy_of_a_real_run_by_xarray_is_sound(undisturbed, tmp_path):
    tree = xr.open_datatree(undisturbed.store, engine="zarr", consolidated=False)
    tree.map_over_datasets(xr.Dataset.drop_encoding).to_zarr(tmp_path, consolidated=False)
    assert dndx.verify(tmp_path).damaged == []
    assert_same(tmp_path, undisturbed.contents)


@pytest.mark.parametrize(
    "damages",
    [
        {
            "captures/scene800_base-*/counts/c.0.0.1": flip_a_bit,
            "captures/scene6400_base-*/zarr.json": change_a_level,
            "captures/scene6400_noisy-*/iso": shutil.rmtree,
            "pairs/scene800_noisy-*/ground_truth/c.0.0.0": Path.unlink,
            "noise/*/beta1/c.0.0": flip_a_bit,
        },
        {
            "captures/scene800_noisy-*/counts/c.0.0.0": lambda p: shutil.copy(
                p, p.with_suffix(".1")
            ),
            "captures/scene800_base-*/zarr.json": lambda path: os.truncate(path, 99),
            "pairs/scene6400_noisy-*/flags/zarr.json": empty,
            "surveys/scene800_noisy-*/zarr.json": empty,
            "pairs/zarr.json": empty,
        },
    ],
)
def test_the_commands_that_verify_prints_rebuild_the_damage(undisturbed, copy, damages):
    groups = set()
    for pattern, damage in damages.items():
        (path,) = copy.glob(pattern)
        damage(path)
        groups.add("/".join(path.relative_to(copy).parts[:2]).removesuffix("/zarr.json"))
    assert set(re.findall(r", in (.*):$", rebuild(copy), re.MULTILINE)) == groups
    assert_same(copy, undisturbed.contents)
    assert file_names(copy) == file_names(undisturbed.store)


def test_the_command_repeats_the_options_of_the_ingest(undisturbed, tmp_path):
    dndx.ingest(undisturbed.source / "scene800", tmp_path, scene="-a b", black_level=[1, 2, 3, 4])
    before = read_captures(Store.open(tmp_path))
    flip_a_bit(next(tmp_path.glob("captures/*/counts/c.0.0.0")))
    rebuild(tmp_path)
    assert read_captures(Store.open(tmp_path)) == before


def test_crops_and_scores_are_made_again(copy):
    dndx.benchmark(copy, ["bm3d"], spaces=["raw"], crops=1, crop_size=32, iso=800, amplify=True)
    before = dndx.open_scores(copy, convention="dnd+amplify").psnr.compute()
    flip_a_bit(*copy.glob("crops/*/top/c.0"))
    flip_a_bit(*copy.glob("scores/bm3d*/psnr/c.0.0"))
    empty(*copy.glob("scores/noisy*/zarr.json"))
    rebuild(copy)
    xr.testing.assert_identical(dndx.open_scores(copy, convention="dnd+amplify").psnr, before)


def test_a_dark_pattern_is_made_again(copy):
    store = Store.open(copy)
    noisy = next(capture for capture in read_captures(store) if capture.iso == 800)
    for seed in range(3):
        counts = np.random.default_rng(seed).normal(noisy.black_level[0], 3, noisy.shape)
        counts = counts.round().astype(np.uint16)
        labels = {"name": f"dark{seed}", "role": "dark", "details": Details(), "source": ""}
        write_capture(store, replace(noisy, digest=counts_digest(counts), **labels), counts)
    assert dndx.calibrate(copy).failures == []
    assert dndx.make_ground_truth(copy, subtract_darks=True).failures == []
    before = contents_of(copy)
    flip_a_bit(*copy.glob("darks/*/dark_pattern/c.0.0.0"))
    rebuild(copy)
    assert_same(copy, before)


def test_a_damaged_mask_stops_its_pair_until_it_is_given_again(copy):
    store = Store.open(copy)
    noisy = next(capture for capture in read_captures(store) if capture.iso == 800)
    mask = np.eye(*noisy.shape[1:], dtype=bool)
    write_mask(store, noisy, mask)
    flip_a_bit(*copy.glob("masks/*/mask/c.0.0"))
    (damage,) = dndx.verify(copy).damaged
    assert damage.command.startswith("dndx mask ")
    (failure,) = dndx.make_ground_truth(copy).failures
    assert "mask/c.0.0" in failure.reason
    write_mask(store, noisy, mask)
    np.testing.assert_array_equal(read_mask(store, noisy), mask)
    assert dndx.verify(copy).damaged == []


def test_a_result_that_was_restored_from_a_backup_loses_its_mark(undisturbed, copy):
    (chunk,) = copy.glob("pairs/scene800*/flags/c.0.0.0")
    chunk.unlink()
    assert len(dndx.verify(copy).damaged) == 1
    shutil.copy(undisturbed.store / chunk.relative_to(copy), chunk)
    assert dndx.verify(copy).damaged == []
    assert dndx.make_ground_truth(copy).made == []


@pytest.mark.parametrize("is_of_first_release", [False, True])
def test_a_run_makes_again_what_a_power_cut_left_empty(undisturbed, copy, is_of_first_release):
    for second_copy in copy.glob("*/*/camera/dndx.json") if is_of_first_release else ():
        second_copy.unlink()
    for pattern in (
        "zarr.json",
        "captures/zarr.json",
        "captures/scene800_base-*/zarr.json",
        "captures/scene6400_base-*/counts/c.0.0.1",
        "noise/*/zarr.json",
        "pairs/scene800_noisy-*/zarr.json",
        "pairs/scene6400_noisy-*/ground_truth/c.0.0.0",
    ):
        empty(*copy.glob(pattern))
    assert dndx.run(undisturbed.source, copy).failures == []
    assert_same(copy, undisturbed.contents)
    assert dndx.verify(copy).damaged == []


def test_a_store_whose_first_file_was_left_empty_is_taken_up(tmp_path):
    (tmp_path / "zarr.json").touch()
    with Store.open(tmp_path, create=True).writing():
        assert "format_version" in (tmp_path / "zarr.json").read_text()


def test_all_of_a_result_is_on_the_disk_before_it_shows(tmp_path, monkeypatch):
    """What a power cut would keep is what was flushed since its last change."""
    store, flushed, shown = Store.open(tmp_path, create=True), set(), []
    rename = os.replace

    def state(status):
        return status.st_ino, status.st_size, status.st_mtime_ns

    def watched(source, target):
        if Path(target).match("captures/*-*/zarr.json"):
            group = Path(target).parent
            needed = [*group.rglob("*"), group.parent, tmp_path]
            shown.append([path for path in needed if state(path.stat()) not in flushed])
            flushed.clear()
        rename(source, target)

    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.add(state(os.fstat(descriptor))))
    monkeypatch.setattr(os, "replace", watched)
    capture, _ = add_capture(store, "a", size=(8, 300))
    assert shown == [[]]
    assert state((tmp_path / capture.group).stat()) in flushed
