"""A second ingest reads only what has changed; pixels stay on the workers."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import dask
import fsspec
import numpy as np
import pytest
import rawpy

import dndx
from dndx.sources import read as reading
from dndx.store.captures import read_captures, update_origin
from dndx.store.store import Store
from tests.faults.servers import s3_server
from tests.sources.frames import cli, counts_of, dng, pair, picture, shot, stored, tiff_dng

WEEK = 7 * 24 * 3600


@pytest.fixture
def shoot(tmp_path):
    pair(tmp_path / "shoot/a")
    dndx.ingest(tmp_path / "shoot", tmp_path / "store")
    return tmp_path / "shoot"


def again(source, **options):
    result = dndx.ingest(source, source.parent / "store", **options)
    assert not result.failures
    return [capture.label for capture in result.added]


def forbid(monkeypatch, *names):
    for name in names:
        monkeypatch.setattr(name, lambda *args: pytest.fail("a file was read"))


def test_unchanged_files_are_not_opened(shoot, monkeypatch):
    forbid(monkeypatch, "dndx.sources.read.open_file", "dndx.sources.stacks.open_lazily")
    assert again(shoot) == []


def test_touched_and_moved_files_are_not_decoded(shoot, monkeypatch):
    before = {label: c.group for label, c in stored(shoot.parent / "store").items()}
    monkeypatch.setattr(reading, "decode_raw", None)
    os.utime(shoot / "a/low.dng", (0, 0))
    assert again(shoot) == []
    assert again(shoot.rename(shoot.parent / "moved")) == []
    after = stored(shoot.parent / "store")
    assert {label: c.group for label, c in after.items()} == before
    assert "/moved/" in after["a/low"].source


def test_a_changed_file_replaces_its_capture(shoot):
    shot(shoot / "a/high.dng", iso=6400)
    assert again(shoot) == ["a/high"]
    assert sorted(c.iso for c in stored(shoot.parent / "store").values()) == [100, 6400]


def test_a_new_option_is_a_change(shoot):
    assert len(again(shoot, black_level=500)) == 2
    assert {c.black_level[0] for c in stored(shoot.parent / "store").values()} == {500}


def test_a_renamed_scene_is_not_kept_twice(shoot):
    (shoot / "a").rename(shoot / "b")
    again(shoot)
    assert set(stored(shoot.parent / "store")) == {"b/low", "b/high"}


def test_cameras_of_different_sizes_share_a_store(shoot):
    pair(shoot / "b", model="Small", shape=(48, 64))
    assert sorted(again(shoot)) == ["b/high", "b/low"]
    small = dndx.open_captures(shoot.parent / "store", camera="dndx Small")
    assert small.intensity.shape == (2, 4, 24, 32)


def test_another_shoot_with_the_same_names_displaces_nothing(shoot):
    other = pair(shoot.parent / "other/a", scene=1).parent
    assert again(other) == ["a~2/high", "a~2/low"]
    assert again(other) == again(shoot) == []
    assert len(stored(shoot.parent / "store")) == 4


def test_a_second_source_continues_a_scene_that_it_shows_or_states(shoot):
    shot(shoot.parent / "more/a/middle.dng", iso=400)
    assert again(shoot.parent / "more") == ["a/middle"]
    shot(shoot.parent / "stated/else.dng", scene=1)
    assert again(shoot.parent / "stated", scene="a") == ["a/else"]


@pytest.mark.parametrize("scene", [0, 1])
@pytest.mark.parametrize(
    ("folder", "options"), [("", {}), ("desk", {}), ("", {"scene": "desk"})], ids=str
)
def test_names_that_are_used_again_lose_nothing(tmp_path, folder, options, scene):
    source, store = tmp_path / "tether", tmp_path / "store"
    pair(source / folder, second=0)
    again(source, **options)
    before = stored(store)
    pair(source / folder, scene, second=WEEK)
    new = again(source)
    assert len({label.partition("/")[0] for label in [*before, *new]}) == 2
    assert again(source) == []
    assert {label: stored(store)[label].group for label in before} == {
        label: capture.group for label, capture in before.items()
    }
    shot(source / folder / "high.dng", scene, 3200, second=WEEK)  # a correction of the newer
    assert again(source) == new[:1]
    again(source, prune=True)
    assert sorted(stored(store)) == new


def test_a_frame_that_is_shot_again_joins_its_scene_and_the_old_one_stays(tmp_path, caplog):
    source = pair(tmp_path / "shoot/a", second=0).parent
    again(source)
    shot(source / "a/low.dng", second=60)
    assert again(source) == ["a/low~2"]
    assert "now hold other photographs" in caplog.text
    assert len(stored(tmp_path / "store")) == 3


def test_pruning_at_once_gives_the_new_photographs_the_old_names(tmp_path):
    again(source := pair(tmp_path / "shoot/a", second=0).parent)
    pair(source / "a", 1, second=WEEK)
    assert again(source, prune=True) == ["a/high", "a/low"]
    as_fresh(source)


def test_replaced_captures_go_as_the_new_ones_come(tmp_path, monkeypatch):
    for n in range(12):
        shot(tmp_path / f"shoot/{n}/low.dng", n)
    again(tmp_path / "shoot")
    held, write = [], dndx.pipeline.ingest.ingest.write_capture

    def counting(*arguments, **options):
        held.append(len(list(tmp_path.glob("store/captures/*/counts"))))
        return write(*arguments, **options)

    monkeypatch.setattr("dndx.pipeline.ingest.ingest.write_capture", counting)
    with dask.config.set(num_workers=1):
        again(tmp_path / "shoot", black_level=500)
    assert 12 <= max(held) <= 16


@pytest.mark.parametrize("is_same_file", [True, False])
def test_a_damaged_capture_is_rebuilt_from_a_copy(shoot, is_same_file):
    store = shoot.parent / "store"
    content = (shoot / "a/high.dng").read_bytes()
    (shoot / "a/high copy.dng").write_bytes(content if is_same_file else content + bytes(2))
    again(shoot)
    (shoot / "a/high.dng").unlink()
    shutil.rmtree(store / stored(store)["a/high"].group / "counts")
    (damage,) = dndx.verify(store).damaged
    assert "high copy.dng" in damage.note
    assert cli(*shlex.split(damage.command)[1:]).exit_code == 0
    assert not dndx.verify(store).damaged
    assert len(stored(store)) == 2


def test_deleted_files_stay_in_the_store_until_it_is_pruned(shoot):
    (shoot / "a/high.dng").unlink()
    again(shoot)
    assert len(stored(shoot.parent / "store")) == 2
    again(shoot, prune=True)
    assert list(stored(shoot.parent / "store")) == ["a/low"]


def test_a_later_frame_joins_its_scene_in_a_flat_folder(tmp_path):
    for name, scene, iso, second in [("1", 0, 100, 0), ("2", 1, 100, 20), ("3", 0, 800, 40)]:
        shot(tmp_path / f"flat/{name}.dng", scene, iso, second)
        again(tmp_path / "flat")
    scenes = {c.name: c.scene for c in stored(tmp_path / "store").values()}
    assert scenes["1"] == scenes["3"] != scenes["2"]


@pytest.mark.parametrize("name", ["", "/list.csv"])
def test_a_source_may_be_a_url(shoot, tmp_path, name):
    (shoot / "list.csv").write_text("path,scene\na\\low.dng,a\na/high.dng,a\n")
    url = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(str(shoot), url, recursive=True)
    expected = {label: c.digest for label, c in stored(tmp_path / "store").items()}
    shutil.rmtree(shoot)
    added = dndx.ingest(url + name, tmp_path / "remote").added
    assert {c.label: c.digest for c in added} == expected
    assert len(dndx.ingest(url + name, tmp_path / "remote").kept) == 2


_FROM_S3 = """
import sys, fsspec, dndx
s3 = fsspec.filesystem("s3")
s3.mkdir("bucket")
s3.put(sys.argv[1], "bucket/a shoot", recursive=True)
for _ in range(2):
    result = dndx.ingest("s3://bucket/a shoot/", sys.argv[2])
    print(len(result.added), len(result.kept), len(result.failures))
"""


def test_an_object_store_is_asked_for_each_frame_once(shoot, tmp_path):
    call = [sys.executable, "-c", _FROM_S3, shoot, tmp_path / "remote"]
    with s3_server() as server:
        done = subprocess.run(call, env=server.environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["2 0 0", "0 2 0"], done.stderr
    fetched = [path for _, verb, path in server.requests if verb == "GET" and ".dng" in path]
    assert sorted(fetched) == ["/bucket/a shoot/a/high.dng", "/bucket/a shoot/a/low.dng"]


def test_only_workers_decode_even_after_the_client_has_used_openmp(tmp_path, client, monkeypatch):
    path = dng(tmp_path / "flat/a.dng", counts_of(picture(shape=(600, 800))))
    with rawpy.imread(str(path)) as raw:
        red = raw.raw_image[::2, ::2].copy()
        raw.postprocess()  # a forked worker would hang after this
    monkeypatch.setattr(rawpy, "imread", None)
    assert again(path.parent) == ["flat/a"]
    found = dndx.open_captures(tmp_path / "store").intensity[0, 0]
    np.testing.assert_allclose(found, (red - 512) / 15871, rtol=1e-6)


def as_fresh(source, **options):
    """Asserts that the store holds what a new one gets from the source with these options."""
    fresh = source.parent / "fresh"
    shutil.rmtree(fresh, ignore_errors=True)
    assert not dndx.ingest(source, fresh, **options).failures
    kept, made = (stored(source.parent / name) for name in ("store", "fresh"))
    assert kept == made
    assert [c.details.warnings for c in kept.values()] == [
        c.details.warnings for c in made.values()
    ]


OPTIONS = [
    {"role": "burst"},
    {"iso": 800, "exposure_time": np.float32(0.1)},
    {"black_level": np.array([500, 501, 502, 503]), "scene": "desk"},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("move", [None, shutil.move, shutil.copytree])
def test_a_source_keeps_its_options_wherever_it_goes(shoot, options, move):
    assert len(again(shoot, **options)) == 2
    if move:
        move(shoot, shoot := shoot.with_name("moved"))
    assert again(shoot) == []
    shot(shoot / "a/later.dng", second=5)
    assert len(again(shoot)) == 1
    as_fresh(shoot, **options)
    again(shoot, forget=list(options))
    again(shoot)
    as_fresh(shoot)


def test_the_command_changes_forgets_and_previews_options(shoot):
    store = shoot.parent / "store"
    cli("ingest", shoot, store, "--role", "burst", "--black-level", 500)
    cli("ingest", shoot, store, "--role", "calibration")
    as_fresh(shoot, role="calibration", black_level=500)
    assert '"calibration"' in cli("ingest", shoot, store, "--dry-run", "--json").stdout
    assert cli("ingest", shoot, store, "--forget", "colour").exit_code == 2
    cli("ingest", shoot, store, "--forget", "black-level")
    as_fresh(shoot, role="calibration")


def test_options_that_fit_no_file_are_not_remembered(shoot):
    assert dndx.ingest(shoot, shoot.parent / "store", black_level=[1, 2, 3]).failures
    assert again(shoot) == []


def test_loose_frames_are_grouped_again_when_their_scene_is_forgotten(tmp_path):
    folder = pair(tmp_path / "desk")
    again(folder, scene="other")
    again(folder, forget="scene")
    as_fresh(folder)


def test_a_moved_catalog_keeps_its_encoding(tmp_path):
    pair(tmp_path / "shoot")
    (tmp_path / "shoot/catalog.csv").write_bytes("path,scene\nlow.dng,стол".encode("cp1251"))
    assert again(tmp_path / "shoot", encoding="cp1251") == ["стол/low"]
    assert again((tmp_path / "shoot").rename(tmp_path / "moved")) == []
    (tmp_path / "moved/catalog.csv").write_bytes("path,scene\nlow.dng,стол".encode())
    with pytest.raises(dndx.DndxError, match="is UTF-8, and not cp1251"):
        again(tmp_path / "moved")
    assert again(tmp_path / "moved", encoding="utf-8") == []


@pytest.mark.parametrize("other", ["alike", "all", "list.csv"])
def test_other_sources_do_not_take_over_the_options(shoot, tmp_path, other):
    again(shoot, iso=123)
    pair(tmp_path / "alike/a", scene=1)  # its files have the same names and sizes
    pair(tmp_path / "all/b", scene=2)
    shoot.rename(tmp_path / "all/shoot")
    (tmp_path / "list.csv").write_text("path,scene\nall/shoot/a/low.dng,a\nall/shoot/a/high.dng,a")
    added = dndx.ingest(tmp_path / other, tmp_path / "store").added
    assert {capture.iso for capture in added} == {100, 1600}


def test_a_file_that_changed_as_its_source_moved_replaces_its_capture(shoot):
    moved = shoot.rename(shoot.with_name("moved"))
    shot(moved / "a/high.dng", iso=6400)
    assert again(moved) == ["a/high"]
    as_fresh(moved)


@pytest.mark.parametrize("knows_inodes", [True, False])
@pytest.mark.parametrize("other", ["a/high.dng", "b/low.dng"])
def test_files_of_one_size_and_time_exchange_places(shoot, monkeypatch, other, knows_inodes):
    pair(shoot / "b", scene=1)
    first, second = shoot / "a/low.dng", shoot / other
    assert first.stat().st_size == second.stat().st_size
    for path in (first, second):
        os.utime(path, (1e9, 1e9))
    again(shoot)
    store = Store.open(shoot.parent / "store")
    for capture in [] if knows_inodes else read_captures(store):
        update_origin(store, capture.with_details(inode=None))
    first.rename(shoot / "aside"), second.rename(first), (shoot / "aside").rename(second)
    assert len(again(shoot)) == 2
    as_fresh(shoot)
    forbid(monkeypatch, "dndx.sources.read.open_file")
    assert again(shoot) == []


def test_a_file_that_is_renamed_over_another_takes_its_place(shoot):
    shot(shoot / "a/better.dng", iso=6400)
    again(shoot)
    (shoot / "a/better.dng").replace(shoot / "a/high.dng")
    assert again(shoot) == ["a/high"]
    as_fresh(shoot)


def test_the_photographs_of_a_formatted_card_stay_through_every_rerun(tmp_path):
    path = tmp_path / "card/DCIM/100CANON/IMG_1.DNG"
    for scene, second in enumerate([0, 3600]):
        shot(path, scene, 100, second)
        again(tmp_path / "card")
    assert again(tmp_path / "card") == []
    assert len(read_captures(Store.open(tmp_path / "store"))) == 2


@pytest.mark.parametrize("length", [1, 2])
def test_a_shorter_stack_leaves_none_of_the_old_frames(shoot, length):
    frames = [counts_of(picture(), seed=seed) for seed in range(6)]
    tiff_dng(shoot / "a/stack.dng", *frames[:4])
    again(shoot)
    tiff_dng(shoot / "a/stack.dng", *frames[-length:])
    again(shoot)
    as_fresh(shoot)


def test_amending_a_record_keeps_the_details_of_a_later_release(shoot):
    path = next(shoot.parent.glob("store/captures/*/zarr.json"))
    path.write_text(path.read_text().replace('"details": {', '"details": {"later": [1],'))
    again(shoot.rename(shoot.with_name("moved")))
    record = json.loads(path.read_text())["attributes"]["record"]
    assert "/moved/" in record["source"]
    assert record["details"]["later"] == [1]


def test_results_print_as_one_line(shoot):
    result = dndx.ingest(shoot, shoot.parent / "store")
    assert (
        repr(result) == "IngestResult(added=[], kept=['a/high', 'a/low'], removed=[], failures=[])"
    )
    assert repr(dndx.preview(shoot)) == "<Preview: 2 captures in 1 scene, 1 pair, 0 failures>"
    assert repr(result.kept[1]).endswith("ISO 100, 0.25 s, 144 x 96 RGGB, role auto>")
