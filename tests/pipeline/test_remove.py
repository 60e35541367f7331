"""`dndx remove`, on the first release's store, which has every kind of result."""

import json

import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.errors import DndxError
from dndx.store.store import Store
from tests.released import record
from tests.released.test_records import FIRST, contents
from tests.store.made_up import add_capture, add_pair


@pytest.fixture
def old(tmp_path):
    return record.unpack(FIRST, tmp_path)


@pytest.fixture
def two_pairs(tmp_path):
    store = Store.open(tmp_path, create=True)
    base, _ = add_capture(store, "base")
    for iso, method in ((800, "paper"), (3200, "matched")):
        noisy, _ = add_capture(store, f"iso{iso}", iso=iso, exposure_time=1 / iso, seed=iso)
        add_pair(store, noisy, [base], method=method)
    return tmp_path


def command(*words, **options):
    return CliRunner().invoke(main, ["remove", *map(str, words)], **options)


def folders(store):
    return {path.relative_to(store).as_posix() for path in store.glob("*/*-*")}


def test_a_scene_goes_with_all_that_was_made_from_it_and_nothing_else(old):
    before, scores = contents(old), dndx.open_scores(old)
    others = scores.sel(crop=scores.scene != "desk").compute()
    would = command(old, "--scene=desk", "--dry-run")
    assert "Would remove masks (1):\n  desk/desk-iso6400" in would.stdout
    assert contents(old) == before
    everything = folders(old)
    assert command(old, "--scene=desk").stdout == would.stdout.replace("Would remove", "Removed")
    # The store's DND export held this scene alone.
    assert folders(old) == {n for n in everything if "desk_" not in n and "exports/" not in n}
    after = dndx.open_scores(old)
    xr.testing.assert_identical(after, others.sel(denoiser=after.denoiser))


def test_a_calibration_goes_with_the_camera_s_last_frame(old):
    camera = dndx.open_pairs(old, scene="mono").camera.item()
    assert dndx.remove(old, scene="mono", iso=3200).noise == []
    assert dndx.remove(old, camera=camera).noise == [camera]
    assert camera not in dndx.open_noise(old).camera


def test_a_denoiser_s_scores_go_alone(old):
    everything = folders(old)
    removed = json.loads(command(old, "--denoiser=blur", "--scene=mono", "--json").stdout)
    assert [kind for kind, labels in removed.items() if labels] == ["scores"]
    assert folders(old) == {n for n in everything if not ("/blur_" in n and "_mono_" in n)}


@pytest.mark.parametrize(
    ("option", "captures", "pairs"),
    [
        ("--name=base", ["yard/base"], ["yard/iso3200", "yard/iso800"]),
        ("--method=paper", ["yard/iso800"], ["yard/iso800"]),
        ("--exposure-time=1/3200", ["yard/iso3200"], ["yard/iso3200"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*[cC]onsolidated metadata")
def test_other_readers_no_longer_see_what_went(two_pairs, option, captures, pairs):
    zarr.consolidate_metadata(two_pairs)
    removed = json.loads(command(two_pairs, option, "--json").stdout)
    assert (removed["captures"], removed["pairs"]) == (captures, pairs)
    tree = xr.open_datatree(two_pairs, engine="zarr")
    assert (len(tree["captures"].children), len(tree["pairs"].children)) == (2, 2 - len(pairs))


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ([], 2),
        (["--name=base", "--name=bsae"], 1),
        (["--exposure-time=1/0"], 2),
        (["--denoiser=x"], 1),
    ],
)
def test_a_wrong_call_removes_nothing(two_pairs, options, status):
    before = contents(two_pairs)
    result = command(two_pairs, *options)
    assert (result.exit_code, result.stdout) == (status, "")
    assert "Error" in result.stderr
    assert contents(two_pairs) == before


def test_nothing_is_removed_while_another_command_writes(two_pairs):
    with Store.open(two_pairs).writing(), pytest.raises(DndxError, match="Another dndx command"):
        dndx.remove(two_pairs, name="base")


@pytest.mark.parametrize(("answer", "left"), [("n\n", 5), ("y\n", 2)])
def test_at_a_terminal_it_asks_first(two_pairs, monkeypatch, answer, left):
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda self: True)
    assert "Would remove pairs (2)" in command(two_pairs, "--name=base", input=answer).stderr
    assert len(folders(two_pairs)) == left
