"""A published data set opens from a static host, and holds nothing that is private."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.pipeline.publish import public_store
from dndx.pipeline.publish.selection import open_and_hidden
from dndx.store.captures import read_captures
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from tests.faults.servers import s3_server, web_server
from tests.pipeline.publish.conftest import CARD, CROPS
from tests.sources.frames import cli


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def check_sums(folder):
    files = contents(folder)
    listed = [line.split("  ") for line in files.pop("SHA256SUMS").decode().splitlines()]
    assert {name: sum for sum, name in listed} == {
        name: hashlib.sha256(content).hexdigest() for name, content in files.items()
    }


def test_it_opens_over_http_and_reads_only_what_is_asked(lab):
    assert (lab.result.pairs, lab.result.test_pairs) == (4, 4)
    with web_server(lab.out) as web:
        pairs = list(dndx.iter_pairs(f"{web.url}/data.zarr"))
        assert not [path for path in web.requests if "/c." in path]
        pairs[0].ground_truth[:, :8, :8].compute()
        assert len([path for path in web.requests if "/c." in path]) == 1
        for theirs, ours in zip(pairs, dndx.iter_pairs(lab.store, split="train"), strict=True):
            xr.testing.assert_equal(theirs.compute(), ours.compute())
        xr.testing.assert_equal(dndx.open_noise(f"{web.url}/data.zarr"), dndx.open_noise(lab.store))
        assert not dndx.info(f"{web.url}/data.zarr")["warnings"]


def test_the_cards_examples_run_against_a_server(lab):
    card = (lab.out / "README.md").read_text()
    with web_server(lab.out) as web:
        for code in re.findall(r"```python\n(.*?)```", card, re.DOTALL):
            exec(code.replace('"data.zarr"', f'"{web.url}/data.zarr"'), names := {})
            expected = [p.noisy.values for p in dndx.iter_pairs(lab.store, split="train")]
            noisy = np.asarray(names["noisy"])
            assert any(
                e.shape == noisy.shape and np.allclose(e, noisy, atol=1e-6) for e in expected
            )
    assert "<b>" not in card
    assert "*desks*" not in card


def test_a_store_that_a_server_cannot_list_says_so(lab):
    with web_server(lab.folder) as web, pytest.raises(dndx.DndxError, match="dndx publish"):
        dndx.open_table(f"{web.url}/shoot.zarr")


def test_no_file_depends_on_what_is_hidden(lab, own):
    """Without the test scenes' truth and references, the very same bytes are published."""
    store = Store.open(own.store)
    for pair in (pair for pair in read_pairs(store) if pair.noisy.scene.startswith("test")):
        arrays = [f"{r.group}/counts" for r in pair.references]
        for array in [*arrays, f"{pair.entry.path}/ground_truth"]:
            shutil.rmtree(own.store / array)
    # All that is left of them is the crops' σ, which is given as in DND.
    dndx.publish(own.store, fresh := own.out.with_name("fresh"), CARD, **CROPS)

    def timeless(folder):
        files = contents(folder)
        del files["SHA256SUMS"]
        return {name: re.sub(rb'"written": [\d.]+', b"", each) for name, each in files.items()}

    assert timeless(fresh) == timeless(lab.out)
    public = Store.open(fresh / "data.zarr")
    names = [c.name for c in read_captures(public) if c.scene.startswith("test")]
    assert [name.endswith("iso3200") for name in names] == [True] * 4
    assert public.files.names() == ["captures", "noise", "pairs", "zarr.json"]


def test_no_file_names_what_is_private(lab):
    hidden = [
        r.digest
        for p in read_pairs(Store.open(lab.store))
        for r in p.references
        if "test" in r.scene
    ]
    private = ["SN778899", "LN445566", "Hiddenville", "2024-05-01", "private-home", *hidden]
    for name, content in contents(lab.out).items():
        assert not [word for word in private if word.encode() in content + name.encode()], name
    check_sums(lab.out)


def test_a_serial_number_leaves_an_old_label(lab):
    first = read_captures(Store.open(lab.store))[0]
    labels = ["X (body SN778899)", "X (body 1)", "Y"]
    found = public_store.public_cameras([replace(first, camera=label) for label in labels])
    assert list(found.values()) == ["X (body 2)", "X (body 1)", "Y"]


def test_frames_that_would_give_the_truth_away_stay_out():
    def frame(digest, scene, split):
        details = SimpleNamespace(stated={}, split=split)
        return SimpleNamespace(digest=digest, scene=scene, details=details)

    a, b, c = (frame(digest, "burst", "test") for digest in "abc")
    beside, again = frame("d", "burst", "train"), frame("c", "other", "train")
    e, f = (frame(digest, "other", "train") for digest in "ef")
    frames = [(a, b, c), (b, a, c), (beside, f), (e, again), (e, f)]
    pairs = [
        SimpleNamespace(noisy=noisy, references=rest, label=n, entry=SimpleNamespace(slot=n))
        for n, (noisy, *rest) in enumerate(frames)
    ]
    assert open_and_hidden(pairs, [a, b, c, beside, again, e, f]) == ([pairs[4]], [pairs[0]])


def test_a_version_is_replaced_whole_or_not_at_all(own, monkeypatch):
    before = contents(own.out)
    dndx.publish(own.store, own.out, CARD, **CROPS)
    assert contents(own.out) == before
    dndx.publish(own.store, own.out, CARD | {"version": "2"}, scene=["train 0", "test 0"], **CROPS)
    before = contents(own.out)
    with pytest.raises(dndx.DndxError, match="Raise `version`"):
        dndx.publish(own.store, own.out, CARD | {"version": "2"}, **CROPS)
    with monkeypatch.context() as patch:
        patch.setattr(public_store, "_copy_truth", lambda *args: 1 / 0)
        with pytest.raises(dndx.DndxError, match="Nothing new"):
            dndx.publish(own.store, own.out, CARD | {"version": "3"}, **CROPS)
    assert before.items() <= contents(own.out).items()
    assert dndx.open_table(own.out / "data.zarr").sizes["pair"] == 1
    monkeypatch.setattr(public_store, "_copy", None)  # the frames are there already
    dndx.publish(own.store, own.out, CARD | {"version": "3"}, **CROPS)
    assert dndx.open_table(own.out / "data.zarr").sizes["pair"] == 4
    check_sums(own.out)


@pytest.mark.parametrize("name", ["README.md", "SHA256SUMS", "data.zarr/zarr.json"])
def test_a_file_of_the_users_stays(own, name):
    (own.out / name).write_text("mine")
    before = contents(own.out)
    with pytest.raises(dndx.DndxError, match="left as it is"):
        dndx.publish(own.store, own.out, CARD | {"version": "2"}, **CROPS)
    assert contents(own.out) == before


def test_a_download_can_be_scored_but_not_changed(own):
    data = own.out / "data.zarr"
    root = (data / "zarr.json").read_bytes()
    assert dndx.benchmark(data, lambda noisy, nlf: noisy, spaces="raw", **CROPS).computed
    assert (data / "zarr.json").read_bytes() == root
    assert not dndx.verify(data).damaged
    with pytest.raises(dndx.DndxError, match="published store"):
        dndx.make_ground_truth(data)


def test_the_card_is_text(own, tmp_path):
    card = tmp_path / "card.yaml"
    card.write_text("title: 2024\nauthors: [A lab, No]\nlicence: MIT\nversion: 1.10\n")
    call = "publish", own.store, tmp_path / "out", "--card", card, "--scene=train 0", "--workers=0"
    assert "Version 1.10 " in cli(*call).stdout
    card.write_text("title: Desks\nversion: 2\n")
    assert "`authors`" in cli(*call).stderr


def test_croissant_is_accepted_by_its_validator(lab):
    mlcroissant = pytest.importorskip("mlcroissant", reason="`.ci/run` installs it by itself")
    dataset = mlcroissant.Dataset(lab.out / "croissant.json")
    assert len(list(dataset.records("pairs"))) == 8


def test_it_goes_to_an_object_store(own):
    script = f"""
import sys, fsspec, dndx
fsspec.filesystem("s3").mkdir("bucket")
for version, scene in ("1", "train 0"), ("2", "train 1"):
    card = {json.dumps(CARD)} | dict(version=version)
    dndx.publish(sys.argv[1], "s3://bucket/v", card, scene=scene)
print(*dndx.open_pairs("s3://bucket/v/data.zarr").compute().scene.values)
fsspec.filesystem("s3").get("bucket/v", sys.argv[2], recursive=True)
"""
    with s3_server() as s3:
        call = [sys.executable, "-c", script, own.store, copy := own.out.with_name("copy")]
        done = subprocess.run(call, env=os.environ | s3.environment, capture_output=True, text=True)
    assert done.stdout == "train 1\n", done.stderr
    check_sums(copy)
