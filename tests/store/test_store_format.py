"""The store as other software sees it. zarr-python and xarray are the independent readers."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import dndx
from dndx import schema
from dndx.kernels.geometry import Box
from dndx.store import encoding
from dndx.store.arrays import StoredArray
from dndx.store.captures import read_captures, update_origin
from dndx.store.filesystem import Files
from dndx.store.masks import mask_entries, read_mask, write_mask
from dndx.store.noise import read_noise
from dndx.store.store import Store
from tests.released import record
from tests.store.made_up import add_capture, add_noise, intensity

pytestmark = pytest.mark.filterwarnings("ignore:.*[cC]onsolidated metadata")


def groups(path, kind):
    return list(xr.open_datatree(path, engine="zarr")[kind].children.values())


@pytest.mark.filterwarnings("error:.*not recognized as a component")
def test_plain_xarray_reads_every_kind_with_its_coordinates(filled):
    tree = xr.open_datatree(filled.path, engine="zarr")
    assert tree.attrs["dndx"] == {"format_version": 1}
    assert len(tree["captures"].children) == len(filled.counts)
    for capture in tree["captures"].children.values():
        assert {"camera", "iso", "scene", "channel"} <= set(capture.coords)
        counts = filled.counts[capture["scene"].item(), capture["name"].item()]
        assert capture.counts.dtype == np.uint16
        np.testing.assert_array_equal(capture.counts, counts)
        scaled = (capture.counts - capture.black_level) / (
            capture.white_level - capture.black_level
        )
        np.testing.assert_allclose(scaled, intensity(counts))
    for pair in tree["pairs"].children.values():
        truth, flags = filled.truths[pair["scene"].item(), pair["iso"].item()]
        np.testing.assert_array_equal(pair.ground_truth, truth)
        np.testing.assert_array_equal(pair["flags"], flags)
        assert tree[pair.attrs["record"]["noisy"]]["name"].item() == pair["name"].item()
    (noise,) = tree["noise"].children.values()
    assert noise.beta1.sel(iso=800, channel="G1") == pytest.approx(1.6e-3)


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "u4", "f2", "f4", "f8"])
def test_counts_of_any_type_are_kept_exactly(store, dtype):
    native = np.dtype(dtype).newbyteorder("=")
    limits = np.finfo(native) if native.kind == "f" else np.iinfo(native)
    counts = np.random.default_rng(0).choice([0, 1, 77, limits.min, limits.max], (4, 5, 259))
    capture, counts = add_capture(store, "a", counts=counts.astype(dtype))
    stored = zarr.open_array(f"{store}/{capture.group}/counts")[:]
    assert stored.dtype == native
    np.testing.assert_array_equal(stored, counts)


@pytest.mark.parametrize("release", ["format1", "649fa52"])
def test_every_array_of_a_release_is_known_and_would_be_written_again(release, tmp_path):
    root = record.unpack(Path(record.__file__).parent / release, tmp_path)
    folders = [path.parent for path in root.glob("*/*/*/zarr.json")]
    assert {"counts", "ground_truth", "camera", "psnr"} <= {folder.name for folder in folders}
    for folder in folders:
        stored = StoredArray(Files(root), folder.relative_to(root).as_posix(), "")
        assert stored.is_as_written
        assert folder.name in schema.VARIABLES
        theirs, values = zarr.open_array(folder), stored.read_small()
        np.testing.assert_array_equal(values, theirs[...])
        dims = theirs.metadata.dimension_names or ()
        ours = encoding.array_metadata(values.dtype, values.shape, theirs.chunks, dims, {})
        parsed = zarr.Array.from_dict(theirs.store_path, ours | {"attributes": dict(theirs.attrs)})
        assert repr(parsed.metadata) == repr(theirs.metadata)
        files = encoding.encode(values, encoding.whole(values.shape), theirs.chunks)
        assert set(files) == {path.name for path in folder.glob("c*")}
        if theirs.chunks == theirs.shape and values.size:  # no padding, whose values are free
            assert [*files.values()] == [path.read_bytes() for path in folder.glob("c*")]


def test_any_box_reads_as_a_slice_of_the_planes(store):
    capture, counts = add_capture(store, "a", size=(530, 2400))  # more chunks than one batch
    stored, padded = store.entries("captures")[capture.slot].array("counts"), 40
    expected = np.pad(counts, [(0, 0), (padded, padded), (padded, padded)])
    outer, random = Box.whole(counts.shape).grown(padded), np.random.default_rng(0)
    rows, columns = (np.sort(random.integers(-padded, n + padded, (20, 2))) for n in (530, 2400))
    boxes = [Box(y[0], x[0], y[1], x[1]) for y, x in zip(rows, columns, strict=True)]
    for box in (outer, *boxes):
        np.testing.assert_array_equal(stored.read(box), expected[box.within(outer)])


def test_odd_names_stay_text_and_stay_inside(tmp_path):
    names = ["../../up", "a/b", "a_b", "A_B", "夜景 ☃", "zarr.json", "..", "007", "x" * 400, "*\n"]
    path = tmp_path / "a [1]::b *.zarr"
    store = Store.open(path, create=True)
    for name in names:
        add_capture(store, name, scene=name, camera=name)
    store.tidy("captures")
    assert [child.name for child in tmp_path.iterdir()] == [path.name]
    captures = dndx.open_captures(path)
    assert all(captures.sel(scene=name).camera == name for name in names)
    moved = path.rename(tmp_path / "moved.zarr")
    assert {group["scene"].item() for group in groups(moved, "captures")} == set(names)
    assert dndx.open_captures(f"file://{moved}").intensity.notnull().all()


def test_consolidating_does_not_hide_later_results(store):
    add_capture(store, "first")
    zarr.consolidate_metadata(str(store))
    add_capture(store, "second")
    assert len(groups(str(store), "captures")) == 2
    assert dndx.open_captures(str(store)).sizes["capture"] == 2


def test_fields_and_kinds_that_a_later_release_adds_are_passed_over_and_kept(store):
    capture, _ = add_capture(store, "a")
    add_noise(store, "Alpha", [100])
    root = store.files.local_path
    shutil.copytree(root / "noise", root / "lenses")
    for path in root.glob("*/*/zarr.json"):
        document = json.loads(path.read_text())
        document["attributes"]["record"]["new"] = document["attributes"]["dndx"]["new"] = 1
        path.write_text(json.dumps(document))
    assert read_noise(store)["Alpha"].isos == [100]
    update_origin(store, replace(capture, source="/moved/a.dng"))
    assert read_captures(store) == [replace(capture, source="/moved/a.dng")]
    assert store.entries("captures")[capture.slot].record["new"] == 1


def test_a_mask_replaces_the_last_and_an_empty_one_is_none(store):
    capture, _ = add_capture(store, "a", size=(40, 1100))
    for seed in (0, 1, 0):
        mask = np.random.default_rng(seed).random((40, 1100)) < 0.3
        write_mask(store, capture, mask)
        np.testing.assert_array_equal(read_mask(store, capture), mask)
    (group,) = groups(str(store), "masks")
    np.testing.assert_array_equal(group["mask"], mask)
    write_mask(store, capture, np.zeros_like(mask))
    assert mask_entries(store) == {}


def test_a_write_that_would_share_a_chunk_is_refused(store):
    draft = store.draft("masks", slot="a", key="a", label="a")
    with pytest.raises(ValueError, match="only a part"):
        draft.create_planes("mask", (8, 8), bool, (4, 4)).write(Box(0, 0, 6, 8), np.ones((6, 8)))
