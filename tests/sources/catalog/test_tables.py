"""Folders and globs as paths, workbooks, lists and data frames, and a user's own columns."""

import datetime
import shutil
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dndx
from dndx.errors import UsageError
from dndx.sources.listing import list_source
from tests.evaluation.known_pairs import blur
from tests.sources.frames import cli, pair, stored


@pytest.fixture
def shoot(tmp_path):
    for name in ("iso100/a.tif", "iso100/b.TIF", "iso100/notes.txt", "iso800/x/a.tif", "[1]/c.tif"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    return tmp_path


def listed(source):
    listing = list_source(source)
    assert not listing.failures
    return sorted((e.scene, e.name, *e.overrides.values()) for e in listing.entries)


@pytest.mark.parametrize(
    ("rows", "frames"),
    [
        (["iso100,s,1", "ISO800\\,t,8"], [("s", "a", 1), ("s", "b", 1), ("t", "a", 8)]),
        (["iso100/*.tif,s,1"], [("s", "a", 1), ("s", "b", 1)]),
        (["iso*,,1"], [("iso100", "a", 1), ("iso100", "b", 1), ("iso800/x", "a", 1)]),
        (["**/a.*,,1"], [("iso100", "a", 1), ("iso800/x", "a", 1)]),
        (["[1],s,1"], [("s", "c", 1)]),
        (["iso100/b.tif,,2", "iso100/*,s,1"], [("s", "a", 1), ("s", "b", 2)]),
    ],
)
def test_a_path_may_be_a_folder_or_a_glob(shoot, rows, frames):
    (shoot / "list.csv").write_text("\n".join(["path,scene,iso", *rows]))
    assert listed(shoot / "list.csv") == frames


def test_a_glob_that_matches_nothing_fails_and_two_that_disagree_are_refused(shoot):
    (catalog := shoot / "list.yaml").write_text("- {path: iso100, iso: 1}\n- {path: '*.nef'}")
    (failure,) = list_source(catalog).failures
    assert "line 2: *.nef does not exist" in failure.reason
    catalog.write_text("- {path: iso100, iso: 1}\n- {path: iso*, iso: 2}")
    with pytest.raises(dndx.DndxError, match="line 2: line 1 lists"):
        list_source(catalog)


def test_folders_that_differ_in_case_are_two_scenes_and_say_so(tmp_path, caplog):
    for name in ("Desk", "desk"):
        pair(tmp_path / "shoot" / name, len(list(tmp_path.rglob("*.dng"))))
    if len(list((tmp_path / "shoot").iterdir())) == 1:
        pytest.skip("this file system ignores letter case")
    dndx.preview(tmp_path / "shoot").write_catalog(tmp_path / "list.csv")
    assert "Desk and desk are two scenes" in caplog.text
    assert {frame[0] for frame in listed(tmp_path / "list.csv")} == {"Desk", "desk"}


def workbook(path, *rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the shoot"])
    sheet = book.create_sheet("Frames")
    for row in (["A title"], [], ["File", "Scene", "ISO", "Exposure time (ms)"], *rows):
        sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_a_catalog(shoot):
    workbook(
        shoot / "catalog.xlsx", ["iso100/a.tif", 7, 1600.0, 1.023], [], ["iso800", "007", "800"]
    )
    assert listed(shoot) == [("007", "a", 800), ("7", "a", 1600, 0.001023)]


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        (datetime.datetime(2024, 1, 30), "line 4: iso .* looks like a date"),
        ("=2*400", "C4 was never"),
    ],
)
def test_a_cell_that_is_not_what_was_typed_is_refused(shoot, cell, fault):
    with pytest.raises(dndx.DndxError, match=fault):
        list_source(workbook(shoot / "list.xlsx", ["iso100", "s", cell]))


def test_a_number_typed_as_text_is_not_guessed(shoot):
    with pytest.raises(dndx.DndxError, match="could mean"):
        list_source(workbook(shoot / "list.xlsx", ["iso100", "s", 100, "2.500"]))


def test_a_workbook_that_unpacks_to_too_much_is_refused(shoot):
    with zipfile.ZipFile(workbook(shoot / "list.xlsx"), "a") as archive:
        archive.writestr("large", "")
        archive.filelist[-1].file_size = 10**9
    with pytest.raises(dndx.DndxError, match="limit of 64 MB"):
        list_source(shoot / "list.xlsx")


def test_a_data_frame_and_a_list_are_catalogs(shoot, monkeypatch):
    monkeypatch.chdir(shoot)
    table = pd.DataFrame(
        {"path": [shoot / "iso100/a.tif", "iso800"], "scene": [1, 2], "ISO": [100, np.nan]}
    )
    assert listed(table) == listed(table.set_index("path")) == [("1", "a", 100), ("2", "a")]
    assert listed(shoot.glob("iso*/**/a.tif")) == [("iso100", "a"), ("iso800/x", "a")]
    assert listed(["iso100/a.tif"]) == [(None, "a")]
    with pytest.raises(dndx.DndxError, match="row 1: iso 'high'"):
        list_source(table.assign(ISO=[100, "high"]))
    with pytest.raises(UsageError, match="lists no frames"):
        list_source([])


def test_a_rerun_with_a_list_does_only_what_changed(tmp_path):
    files = [f for n in range(3) for f in sorted(pair(tmp_path / f"s{n}", n).iterdir())]

    def ingested(paths, **options):
        result = dndx.ingest(paths, tmp_path / "store", **options)
        assert not result.failures
        return len(result.added), len(result.kept), len(result.removed)

    assert ingested(files[:4], f_number=2) == (4, 0, 0)
    assert ingested(files[3::-1]) == (0, 4, 0)  # the same list, whose option is remembered
    assert ingested(files, f_number=2) == (2, 4, 0)
    assert ingested(files[:5], f_number=2) == (0, 5, 0)
    assert ingested(files[:5], prune=True) == (0, 5, 1)
    assert ingested([*files[:4], files[5]], f_number=2) == (1, 4, 0)


def test_the_options_of_a_list_do_not_spread_to_another(tmp_path):
    files = [f for n in range(2) for f in sorted(pair(tmp_path / f"s{n}", n).iterdir())]
    dndx.ingest(files[1:3], tmp_path / "store", iso=7)
    dndx.ingest(files, tmp_path / "store")
    assert sorted(c.iso for c in stored(tmp_path / "store").values()) == [100, 100, 1600, 1600]


@pytest.fixture
def with_lux(tmp_path):
    for n in range(3):
        pair(tmp_path / f"s{n}", n)
    (tmp_path / "list.csv").write_text(
        "path;scene;lux;Lamp type;noisy;x-weight\n"
        "s0;a;0,5;LED;yes;007\ns1;b;20;;no;7\ns2;c;;sun;no;\n"
    )
    return tmp_path / "list.csv", tmp_path / "store"


def test_own_columns_become_coordinates_and_filters(with_lux, tmp_path):
    catalog, store = with_lux
    dndx.ingest(catalog, store)
    frames = dndx.open_captures(store, name="high")
    np.testing.assert_array_equal(frames.lux, [0.5, 20, np.nan])
    assert frames["Lamp type"].values.tolist() == ["LED", "", "sun"]
    assert frames.x_noisy.values.tolist() == ["yes", "no", "no"]
    assert frames.weight.values.tolist() == ["007", "7", ""]

    def scenes(**filters):
        return "".join(dndx.open_captures(store, name="high", **filters).scene.values)

    assert (scenes(lux=20), scenes(lux=[0.5, 20.0]), scenes(weight="007")) == ("b", "ab", "a")
    assert scenes(where={"noisy": "no", "Lamp type": "sun"}) == "c"
    for wrong in ({"lx": 1}, {}, "lux"):
        with pytest.raises(UsageError):
            dndx.remove(store, where=wrong)
    done = cli("remove", store, "--where", "lux=20.0", "--where", "lux=0.5", "--where", "noisy=no")
    assert (done.exit_code, {c.scene for c in stored(store).values()}) == (0, {"a", "c"})


@pytest.mark.parametrize("suffix", [".csv", ".yaml"])
def test_a_written_catalog_keeps_them(with_lux, suffix):
    first = dndx.preview(with_lux[0])
    first.write_catalog(written := with_lux[0].with_name(f"written{suffix}"))
    again = dndx.preview(written)
    assert [c.details.columns for c in again.captures] == [
        c.details.columns for c in first.captures
    ]


def test_a_column_reaches_pairs_and_scores_without_a_new_truth(demo_folder, tmp_path):
    shutil.copytree(demo_folder / "shoot/phone", tmp_path / "phone")
    table, store = (
        pd.DataFrame({"path": [tmp_path / "phone"], "scene": "phone"}),
        tmp_path / "store",
    )
    dndx.run(table.assign(lux=3), store)
    dndx.benchmark(store, [blur], crops=1, crop_size=64)
    written = {path: path.stat().st_mtime_ns for path in (store / "pairs").rglob("*")}
    dndx.run(table.assign(lux=4), store)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    for opened in (dndx.open_pairs, dndx.open_table, dndx.open_scores):
        assert set(opened(store, lux=4).lux.values) == {4}
