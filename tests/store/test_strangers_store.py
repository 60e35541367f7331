"""A store from someone else is data: it runs no code, and leads no write outside itself."""

import json
import shutil

import numpy as np
import pytest

import dndx
from dndx.store.store import Store
from tests.store.made_up import add_capture

PICKLE = {"name": "numcodecs.pickle", "configuration": {}}
BYTES = {"name": "bytes", "configuration": {"endian": "little"}}


def sharded(metadata):
    inner = {"chunk_shape": metadata["shape"], "codecs": [BYTES, PICKLE], "index_codecs": [BYTES]}
    return metadata | {"codecs": [{"name": "sharding_indexed", "configuration": inner}]}


def zarr2(metadata):
    shape = {"shape": metadata["shape"], "chunks": metadata["shape"], "dtype": "<u2", "order": "C"}
    return shape | {"zarr_format": 2, "fill_value": 0, "filters": [{"id": "pickle"}]}


@pytest.mark.parametrize("change", [lambda m: m | {"codecs": [BYTES, PICKLE]}, sharded, zarr2])
def test_a_codec_that_could_run_code_is_refused_by_name(tmp_path, change):
    capture, _ = add_capture(Store.open(tmp_path, create=True), "a")
    path = tmp_path / capture.group / "counts" / "zarr.json"
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(dndx.DndxError, match=r"names the codec '.*pickle'"):
        np.asarray(dndx.open_captures(tmp_path).intensity)


@pytest.mark.parametrize("linked", ["kind", "result", "array"])
def test_a_link_leads_no_change_outside(tmp_path, linked):
    root, outside = tmp_path / "store", tmp_path / "outside"
    capture, _ = add_capture(Store.open(root, create=True), "a")
    link = root / {"kind": "captures", "result": capture.group}.get(
        linked, f"{capture.group}/camera"
    )
    shutil.move(link, outside)
    link.symlink_to(outside)

    def contents():
        return {
            p: (p.read_bytes(), p.stat().st_mtime_ns) for p in outside.rglob("*") if p.is_file()
        }

    before = contents()
    with pytest.raises(dndx.DndxError, match="leads out of the store"):
        add_capture(Store.open(root), "a")
    with pytest.raises(dndx.DndxError, match="leads out of the store"):
        dndx.remove(root, name="a")
    assert contents() == before


@pytest.mark.parametrize("linked", ["", "/zarr.json", "/counts", "/counts/c.0.0.0"])
def test_a_link_leads_no_reader_outside(tmp_path, linked):
    capture, _ = add_capture(Store.open(tmp_path / "store", create=True), "a")
    link = tmp_path / "store" / (capture.group + linked)
    link.symlink_to(shutil.move(link, tmp_path / "outside"))
    with pytest.raises(dndx.DndxError, match="leads out of the store"):
        np.asarray(dndx.open_captures(tmp_path / "store").intensity)


def test_a_store_that_is_itself_behind_a_link_works(tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "disk")
    add_capture(Store.open(tmp_path / "link", create=True), "a")
    assert dndx.open_captures(tmp_path / "disk").sizes["capture"] == 1
