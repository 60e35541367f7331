"""`--prune` removes what a source no longer lists, or names what it kept and why."""

import shutil

import pytest
import xarray as xr
import zarr

import dndx
from tests.sources.frames import shot, stored


@pytest.fixture
def shoot(tmp_path):
    for seed, name in enumerate(["a/one", "a/two", "b/three"]):
        shot(tmp_path / f"shoot/{name}.dng", seed, 100, seed)
    dndx.ingest(tmp_path / "shoot", tmp_path / "store")
    return tmp_path / "shoot"


def pruned(source):
    return [c.label for c in dndx.ingest(source, source.parent / "store", prune=True).removed]


@pytest.mark.parametrize("is_ingested_between", [False, True])
def test_after_the_folder_was_moved(shoot, tmp_path, is_ingested_between):
    moved = shoot.rename(tmp_path / "moved")
    (moved / "a/two.dng").unlink()
    if is_ingested_between:
        assert dndx.ingest(moved, tmp_path / "store").removed == []
    assert pruned(moved) == ["a/two"]
    assert list(stored(tmp_path / "store")) == ["a/one", "b/three"]


def test_after_a_copy_it_names_what_the_original_still_has(shoot, tmp_path, caplog):
    copy = shutil.copytree(shoot, tmp_path / "copy")
    (copy / "a/two.dng").unlink()
    assert pruned(copy) == []
    assert f"keeps 1 captures ('a/two') that came from {shoot}," in caplog.text
    assert "`dndx remove`" in caplog.text


def test_a_part_of_a_shoot_that_is_out_of_reach_does_not_stand_for_it(shoot, tmp_path, caplog):
    shutil.copytree(shoot / "b", tmp_path / "part/b")
    shoot.rename(tmp_path / "unplugged")
    assert pruned(tmp_path / "part") == []
    assert "('a/one', 'a/two')" in caplog.text


def test_a_listing_with_failures_prunes_nothing_and_says_so(shoot, tmp_path, caplog):
    catalog = tmp_path / "list.csv"
    catalog.write_text("path,scene\nshoot/a/one.dng,a\nshoot/a/two.dng,a\n")
    dndx.ingest(catalog, tmp_path / "other")
    (shoot / "a/two.dng").unlink()
    assert dndx.ingest(catalog, tmp_path / "other", prune=True).removed == []
    assert "('a/two') that may be among the files that failed" in caplog.text


@pytest.mark.filterwarnings("ignore:.*[cC]onsolidated metadata")
def test_consolidated_metadata_does_not_keep_what_was_pruned(shoot, tmp_path):
    for group in ("captures", ""):
        zarr.consolidate_metadata(tmp_path / "store", path=group)
    (shoot / "a/two.dng").unlink()
    assert pruned(shoot) == ["a/two"]
    assert len(xr.open_datatree(tmp_path / "store", engine="zarr")["captures"].children) == 2
