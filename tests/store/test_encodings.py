"""Stores that zarr-python and xarray have copied, encoded anew or added to."""

import asyncio
import multiprocessing
import shutil

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BytesCodec, GzipCodec, TransposeCodec

import dndx
from dndx.errors import DndxError
from dndx.store.captures import read_captures
from dndx.store.masks import read_mask, write_mask
from dndx.store.store import Store
from tests.store.made_up import add_capture, add_pair

pytestmark = pytest.mark.filterwarnings("ignore:.*([cC]onsolidated metadata|Zarr V3 spec)")

MASK = np.arange(260 * 270).reshape(260, 270) % 9000 == 0


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """One pair, in each of whose arrays some chunks hold only the fill value."""
    store = Store.open(tmp_path_factory.mktemp("original"), create=True)
    counts = np.random.default_rng(0).integers(0, 4000, (4, 260, 270), np.uint16)
    counts[:, 256:, :256] = 0
    noisy, _ = add_capture(store, "noisy", iso=800, counts=counts)
    add_pair(store, noisy, [add_capture(store, "base", size=(260, 270))[0]])
    write_mask(store, noisy, MASK)
    return store.files.local_path


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy.zarr")


def assert_reads_as(path, original):
    xr.testing.assert_identical(dndx.open_pairs(path), dndx.open_pairs(original))
    store = Store.open(path)
    np.testing.assert_array_equal(read_mask(store, read_captures(store)[-1]), MASK)


def encode_anew(store, chunks, shards=None, **options):
    for name in ("counts", "ground_truth", "flags", "mask"):
        for path in store.glob(f"*/*/{name}"):
            old = zarr.open_array(path)
            values, n = old[:], old.ndim
            settings = {
                "fill_value": old.fill_value,
                "dimension_names": old.metadata.dimension_names,
            }
            settings |= {k: v(old) if callable(v) else v for k, v in options.items()}
            grid = {"chunks": chunks[-n:], "shards": shards and shards[-n:]}
            zarr.create_array(path, data=values, overwrite=True, **grid, **settings)


ENCODINGS = {
    "one channel a chunk": {"chunks": (1, 64, 128)},
    "shards": {"chunks": (2, 64, 128), "shards": (4, 256, 256)},
    "other codecs": {
        "chunks": (4, 128, 256),
        "filters": lambda old: [TransposeCodec(order=range(old.ndim)[::-1])],
        "serializer": BytesCodec(endian="big"),
        "compressors": GzipCodec(level=1),
    },
    "the same but for empty chunks": {
        "chunks": (4, 256, 256),
        "compressors": lambda old: old.compressors,
        "chunk_key_encoding": {"name": "default", "separator": "."},
    },
}


@pytest.mark.parametrize("encoding", ENCODINGS.values(), ids=ENCODINGS)
def test_any_encoding_reads_exactly(original, copy, encoding):
    encode_anew(copy, **encoding)
    assert_reads_as(copy, original)


@pytest.mark.parametrize("zarr_format", [3, 2])
def test_a_copy_by_xarray_reads_exactly(original, tmp_path, zarr_format):
    tree = xr.open_datatree(original, engine="zarr", consolidated=False)
    if zarr_format == 2:
        tree = tree.map_over_datasets(xr.Dataset.drop_encoding)
    tree.to_zarr(tmp_path, zarr_format=zarr_format)
    assert_reads_as(tmp_path, original)
    if zarr_format == 2:
        with pytest.raises(DndxError, match="Zarr 2"), Store.open(tmp_path).writing():
            pass


@pytest.mark.parametrize(
    ("array", "variable"),
    [("*noisy*/counts", "noisy"), ("*/ground_truth", "ground_truth"), ("*/flags", "flags")],
)
def test_a_chunk_that_a_copy_has_lost_is_not_taken_for_one_left_out(copy, array, variable):
    encode_anew(copy, (4, 256, 256))
    (chunk,) = copy.glob(f"*/{array}/c/0/0/1")
    chunk.unlink()
    with pytest.raises(DndxError, match=r"c/0/\d/\d .* is missing"):
        dndx.open_pairs(copy)[variable].compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dimension_names": lambda old: old.metadata.dimension_names[::-1]}, "other dimensions"),
        ({"attributes": {"scale_factor": 0.5}}, "rescaled"),
    ],
)
def test_an_array_with_another_meaning_is_refused(copy, options, message):
    encode_anew(copy, (4, 256, 256), **options)
    with pytest.raises(DndxError, match=message):
        dndx.open_pairs(copy).noisy.compute()


@pytest.mark.parametrize("pattern", ["pairs/*-*", "captures/*noisy*", "pairs", "zarr.json/.."])
def test_a_variable_can_be_added_with_xarray(original, copy, pattern):
    group = next(copy.glob(pattern), copy).resolve()
    mine = xr.Dataset({"mine": ("level", [1.0, 2.0])})
    mine.to_zarr(copy, group=group.relative_to(copy).as_posix().strip("."), mode="a")
    assert_reads_as(copy, original)
    store = Store.open(copy)
    with store.writing():
        add_capture(store, "more")
        store.tidy("captures")
        store.tidy("pairs")
    tree = xr.open_datatree(copy, engine="zarr")
    assert tree.attrs["dndx"] == {"format_version": 1}
    assert len(tree["captures"].children) == 3
    assert zarr.open_array(group / "mine")[:].tolist() == [1, 2]


def test_a_record_of_the_first_release_that_xarray_erased_spares_the_rest(copy, caplog):
    (group,) = copy.glob("captures/*noisy*")
    (group / "camera/dndx.json").unlink()  # which that release did not write
    xr.Dataset({"mine": 1}).to_zarr(group, mode="a")
    assert dndx.open_captures(copy)["name"].values.tolist() == ["base"]
    assert f"{group.name} in {copy} lost its attributes" in caplog.text


def test_shards_are_read_in_parts_from_an_object_store(original, copy):
    encode_anew(copy, **ENCODINGS["shards"])
    url = f"memory://{copy.parent.name}"
    fsspec.filesystem("memory").put(str(copy), url, recursive=True)
    assert_reads_as(url, original)


def total(path):
    return dndx.open_pairs(path).noisy.sum().compute(scheduler="synchronous").item()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.parametrize("is_encoded_anew", [False, True])
def test_a_forked_child_reads_after_its_parent(copy, is_encoded_anew):
    if is_encoded_anew:
        encode_anew(copy, **ENCODINGS["shards"])
    expected = total(copy)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(total, [copy]).get(timeout=200) == expected


def test_a_thread_that_runs_an_event_loop_reads_as_in_a_notebook(original):
    async def cell():
        return total(original)

    assert asyncio.run(cell()) == total(original)
