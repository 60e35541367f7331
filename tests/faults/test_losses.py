"""Faults of disks, servers and neighbours, after which no finished work may be gone unseen."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dndx
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import UnusableStoreError
from dndx.graphs.tasks import task
from dndx.store import locks
from dndx.store.captures import read_captures
from dndx.store.masks import read_mask, write_mask
from dndx.store.store import Store
from dndx.views.editor.edits import Edits
from tests.faults.commands import PATIENCE
from tests.faults.servers import s3_server
from tests.store.made_up import add_capture, intensity


@pytest.fixture
def s3(monkeypatch):
    with s3_server() as server, ExitStack() as stack:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            monkeypatch.delenv(name)
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        options = {"endpoint_url": server.environment["AWS_ENDPOINT_URL"]}
        options["config_kwargs"] = {"retries": {"max_attempts": 0}}
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        bucket = fsspec.filesystem("s3")
        stack.callback(bucket.clear_instance_cache)
        name = f"b{os.urandom(4).hex()}"
        bucket.mkdir(name)
        yield SimpleNamespace(server=server, bucket=bucket, url=f"s3://{name}/store.zarr")


def test_a_deletion_sent_again_after_a_takeover_spares_the_new_holders_result(s3, monkeypatch):
    first = Store.open(s3.url, create=True)
    capture, counts = add_capture(first, "a")
    doomed = s3.bucket.find(f"{s3.url}/{capture.group}")
    # The first holder deletes, and stands still before it has heard the answer.
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_RENEWALS", PATIENCE)
    monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=lambda _: None))
    with first.writing():
        first.remove(first.entries("captures")[capture.slot])
        with (second := Store.open(s3.url)).writing():
            pass
        with (third := Store.open(s3.url)).writing():
            add_capture(pickle.loads(pickle.dumps(third)), "a")  # as a worker does
        s3.bucket.rm(doomed)
    assert dndx.verify(second).damaged == []
    np.testing.assert_allclose(
        dndx.open_captures(s3.url).intensity[0], intensity(counts), atol=1e-6
    )


def test_a_refused_deletion_is_an_error_and_no_command_waits_for_ever(s3, monkeypatch):
    add_capture(Store.open(s3.url, create=True), "a")
    s3.server.refuse_deletions.set()
    monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=lambda _: None))
    for _ in range(2):
        with pytest.raises(dndx.DndxError, match=r"deletion of .* was refused"):
            dndx.remove(s3.url, name="a")
    assert len(read_captures(Store.open(s3.url))) == 1


def test_a_read_outage_stops_the_batch(s3):
    store, built = Store.open(s3.url, create=True), []

    def build():
        built.append(None)
        return task("read", store.files.read_one, "zarr.json")

    s3.server.is_down.set()
    with pytest.raises(UnusableStoreError, match="cannot be read"):
        run_jobs("stage", [Job("pair", build)] * (os.cpu_count() + 50))
    assert len(built) <= os.cpu_count()


def test_a_folder_that_cannot_be_listed_is_not_pruned(undisturbed, tmp_path, monkeypatch):
    class Flaky(MemoryFileSystem):
        protocol, root_marker, failing = "flaky", "/", None
        find = fsspec.AbstractFileSystem.find  # as FTP and SFTP have it

        @classmethod
        def _strip_protocol(cls, path):
            return "/" + str(path).removeprefix("flaky://").strip("/")

        def ls(self, path, **options):
            if Flaky.failing and path.endswith(Flaky.failing):
                raise ConnectionResetError("reset by peer")
            return super().ls(path, **options)

    fsspec.register_implementation("flaky", Flaky, clobber=True)
    source = f"flaky://{tmp_path.name}"
    for file in undisturbed.source.glob("*/*"):
        Flaky().pipe(f"{source}/{file.parent.name}/{file.name}", file.read_bytes())
    assert len(dndx.ingest(source, tmp_path).added) == 4
    Flaky.failing = "scene800"
    with pytest.raises(dndx.DndxError, match="reset by peer"):
        dndx.ingest(source, tmp_path, prune=True)
    assert len(read_captures(Store.open(tmp_path))) == 4


def test_two_writers_of_one_result_do_not_fail_each_other(tmp_path, monkeypatch):
    store, replace = Store.open(tmp_path, create=True), Path.replace
    capture, _ = add_capture(store, "a")
    mask = np.eye(*capture.shape[1:], dtype=bool)

    def overtaken(partial, target):
        if target.parent.name == "mask" and target.name.startswith("c"):
            monkeypatch.undo()
            write_mask(Store.open(tmp_path), capture, mask)  # which clears the partial file away
            assert not partial.exists()
        return replace(partial, target)

    monkeypatch.setattr(Path, "replace", overtaken)
    write_mask(store, capture, mask)
    np.testing.assert_array_equal(read_mask(store, capture), mask)


def test_an_editor_that_has_been_open_keeps_a_newer_mask(tmp_path):
    store = Store.open(tmp_path, create=True)
    capture, _ = add_capture(store, "a")
    old, newer = np.zeros((2, *capture.shape[1:]), bool)
    old[7], newer[:, 11] = True, True
    write_mask(store, capture, old)
    edits = Edits(store)
    edits.of(capture).paint(np.array([[0, 0], [0, 2], [2, 2], [2, 0]]), "Draw")
    write_mask(Store.open(tmp_path), capture, newer)
    edits.save()
    newer[:3, :3] = True
    np.testing.assert_array_equal(read_mask(store, capture), newer)
    assert not edits.unsaved()


@pytest.mark.parametrize("lost", ["pairs/*/alpha1", "captures/*/black_level", "noise/*/beta2"])
def test_verify_names_a_lost_array(undisturbed, tmp_path, lost):
    store = shutil.copytree(undisturbed.store, tmp_path / "store")
    shutil.rmtree(folder := next(store.glob(lost)))
    (damage,) = dndx.verify(store).damaged
    assert store / damage.path == folder.parent
    assert damage.faults[0].startswith(folder.name)


def test_a_mask_whose_record_is_lost_is_named_and_stays_in_force(finished):
    store = Store.open(finished.store)
    noisy = next(c for c in read_captures(store) if c.name == "noisy")
    write_mask(store, noisy, np.eye(*noisy.shape[1:], dtype=bool))
    dndx.run(finished.source, finished.store)
    (record,) = finished.store.glob("masks/*/zarr.json")
    record.unlink()
    (damage,) = dndx.verify(finished.store).damaged
    assert finished.store / damage.path == record.parent
    assert not dndx.run(finished.source, finished.store).made
    assert not dndx.open_pairs(finished.store, scene=noisy.scene).valid[0, :, 50, 50].any()


BUSY = """
import time
from dndx.cluster.jobs import Job, run_jobs
from dndx.graphs.tasks import task

def busy():
    print("busy", flush=True)
    time.sleep(10_000)

run_jobs("stage", [Job("crop", lambda: task("denoise", busy))])
"""


def test_one_ctrl_c_ends_a_busy_denoiser_on_threads():
    popen = partial(subprocess.Popen, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    with popen([sys.executable, "-c", BUSY]) as process:
        try:
            assert process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == -signal.SIGINT
        finally:
            process.kill()
