"""Files with several frames, and stores that an older decoder filled."""

import io
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from astropy.io import fits

import dndx
from dndx.store.captures import update_origin, write_capture
from dndx.store.store import Store
from tests.sources.frames import (
    colour_coded,
    counts_of,
    dng,
    mosaic_in,
    pair,
    picture,
    read,
    stored,
    tiff_dng,
    write_mosaic,
)

LIGHT = picture(shape=(48, 64)) * colour_coded("RGGB", (48, 64)) / 3000
STACK = np.stack([counts_of(LIGHT, 64, 4095, seed=n) for n in range(4)])
LEVELS = {"iso": 100, "cfa": "RGGB", "black_level": 0, "white_level": 4096, "scene": "s"}


def appended(path, stack):
    for frame in stack:
        tifffile.imwrite(path, frame, append=True, compression="lzw")
        tifffile.imwrite(path, frame[::8, ::8], append=True, subfiletype=1)


WRITERS = {
    "pages.tif": lambda p, s: tifffile.imwrite(p, s, photometric="minisblack"),
    "thumbnails.tif": appended,
    "imagej.tif": lambda p, s: tifffile.imwrite(p, s, imagej=True, truncate=True),
    "first.npy": np.save,
    "last.npy": lambda p, s: np.save(p, np.moveaxis(s, 0, 2)),
    "five.mat": lambda p, s: scipy.io.savemat(p, {"x": np.moveaxis(s, 0, 2)}, do_compression=True),
    "seven.mat": lambda p, s: write_mosaic(p, "x", np.moveaxis(s, 0, 2)),
    "cube.fits": lambda p, s: fits.writeto(p, s),
    "frames.dng": lambda p, s: tiff_dng(p, *s),
}


def counts_in(store):
    captures = dndx.open_captures(store).sortby("name")
    return list(captures.name.values), captures.intensity.sel(channel="R").values * 4096


@pytest.mark.parametrize("name", WRITERS)
def test_each_frame_of_a_stack_becomes_a_capture(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    assert not dndx.ingest(tmp_path / name, tmp_path / "store", **LEVELS).failures
    names, red = counts_in(tmp_path / "store")
    assert names == [f"{name.split('.')[0]}-00{n}" for n in range(4)]
    np.testing.assert_array_equal(red, STACK[:, ::2, ::2])


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".mat")])
def test_a_stack_that_was_cut_off_is_refused_in_one_message(tmp_path, name):
    WRITERS[name](path := tmp_path / name, np.tile(STACK, (10, 1, 1)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 8 - 99])
    result = dndx.ingest(path, tmp_path / "store", **LEVELS)
    (failure,) = result.failures
    assert re.search("truncated|cut short", failure.reason)
    assert not result.added
    if name in ("thumbnails.tif", "cube.fits", "frames.dng"):  # whose first frames are whole
        np.testing.assert_array_equal(mosaic_in(path, stack_index=2, **LEVELS), STACK[2])


@pytest.mark.parametrize("name", ["pages.tif", "thumbnails.tif", "frames.dng"])
def test_a_frame_takes_no_more_reads_in_a_longer_stack(tmp_path, name, monkeypatch):
    reads = []

    class Counted(io.FileIO):
        def seek(self, *place):
            reads[-1] += 1
            return super().seek(*place)

    monkeypatch.setattr("dndx.sources.read.open_file", Counted)
    for repeats in (1, 10):
        WRITERS[name](path := tmp_path / f"{repeats}{name}", np.tile(STACK, (repeats, 1, 1)))
        for index in (1, 4 * repeats - 1):
            reads.append(0)
            read(path, stack_index=index, **LEVELS)
    assert 0 < reads[3] <= reads[1]


def test_a_second_run_opens_no_stack(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", STACK)
    dndx.ingest(tmp_path / "a.npy", tmp_path / "store", **LEVELS)
    for name in ("dndx.sources.read.open_file", "dndx.sources.stacks.open_lazily"):
        monkeypatch.setattr(name, lambda *args: pytest.fail("a file was opened"))
    assert len(dndx.ingest(tmp_path / "a.npy", tmp_path / "store", **LEVELS).kept) == 4


def test_a_moved_stack_is_kept_whole_even_when_pruning(tmp_path):
    (tmp_path / "shoot").mkdir()
    tiff_dng(tmp_path / "shoot/a.dng", *STACK)
    dng(tmp_path / "shoot/b.dng")
    first = dndx.ingest(tmp_path / "shoot", tmp_path / "store", scene="s")
    moved = (tmp_path / "shoot").rename(tmp_path / "moved")
    second = dndx.ingest(moved, tmp_path / "store", scene="s", prune=True)
    counts = [[len(part) for part in vars(result).values()] for result in (first, second)]
    assert counts == [[5, 0, 0, 0], [0, 5, 0, 0]]


def test_a_catalog_and_the_engine_choose_frames(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    rows = "path,scene,stack_index,role\na.npy,s,2,noisy\na.npy,s,0,reference\n"
    (tmp_path / "list.csv").write_text(rows)
    (found,) = dndx.preview(tmp_path / "list.csv", **LEVELS).pairing.pairs
    assert (found.noisy.name, found.references[0].name) == ("a-002", "a-000")
    with pytest.raises(dndx.DndxError, match="holds 4 frames"):
        xr.open_dataset(tmp_path / "a.npy", engine="dndx", **LEVELS)
    with xr.open_dataset(tmp_path / "a.npy", engine="dndx", stack_index=3, **LEVELS) as frame:
        np.testing.assert_array_equal(frame.intensity[0] * 4096, STACK[3, ::2, ::2])


def test_four_frames_without_a_mosaic_can_be_declared_frames(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([counts_of(0 * LIGHT, seed=n) for n in range(4)]))
    assert "third_axis RGGB" in read(tmp_path / "a.npy", **LEVELS)[0].details.warnings[0]
    assert len(dndx.preview(tmp_path / "a.npy", third_axis="frames", **LEVELS).captures) == 4


def as_an_older_decoder_left_it(store, label, counts=None):
    capture = stored(store)[label]
    capture = capture.with_details(decoder_revision=None, bit_depth=None)
    if counts is None:
        return update_origin(Store.open(store), capture)
    with (opened := Store.open(store)).writing():
        write_capture(opened, replace(capture, digest="misread"), counts, slot=capture.slot)
        opened.tidy("captures")


def test_a_rerun_corrects_what_an_older_decoder_misread_and_keeps_the_rest(tmp_path):
    shoot, store = pair(tmp_path / "shoot/s").parent, tmp_path / "store"
    dndx.ingest(shoot, store)
    right = stored(store)
    as_an_older_decoder_left_it(store, "s/low")
    as_an_older_decoder_left_it(store, "s/high", np.ones((4, 48, 72), "u2"))
    assert stored(store)["s/high"].digest == "misread"

    result = dndx.ingest(shoot, store)

    assert [[c.name for c in captures] for captures in (result.added, result.kept)] == [
        ["high"],
        ["low"],
    ]
    assert stored(store) == right
    assert stored(store)["s/low"].details.bit_depth == 16


def test_a_rerun_removes_what_is_refused_now_but_not_for_a_mistyped_option(tmp_path, monkeypatch):
    path, store = dng(tmp_path / "a.dng", extra={50707: ("byte", (2, 0, 0, 0))}), tmp_path / "store"
    with monkeypatch.context() as older:
        older.setattr("dndx.sources.decoders.dng_tags._check_version", lambda page: None)
        older.setattr("dndx.revisions.CAPTURES", 1)
        dndx.ingest(path, store)
    assert not dndx.ingest(path, store, black_level=[1, 2, 3]).removed
    result = dndx.ingest(path, store)
    assert (len(result.removed), len(result.failures), stored(store)) == (1, 1, {})
