"""The lease is tried on fsspec's memory file system, with the waiting done by the test."""

import pickle
import threading
import uuid
from types import SimpleNamespace

import numpy as np
import pytest

from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.store import locks
from dndx.store.filesystem import Files
from dndx.store.store import Store
from tests.store.made_up import add_capture

OTHER = f"{'a' * 32}.lease"
BUSY = "Another dndx command is writing"


@pytest.fixture
def remote():
    return Store.open(f"memory://{uuid.uuid4().hex}", create=True)


@pytest.fixture
def meanwhile(monkeypatch):
    """Say what happens while a newcomer waits."""
    return lambda act: monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=lambda _: act()))


def write_once(store):
    with Store.open(str(store)).writing():
        return store.files.names()


def test_a_second_writer_is_refused_until_the_first_has_ended(store):
    with store.writing(), store.writing(), pytest.raises(DndxError, match=BUSY):
        write_once(store)
    assert write_once(store) == ["zarr.json"]


def test_a_lease_that_is_renewed_refuses_others_and_is_then_given_up(
    remote, meanwhile, monkeypatch
):
    renewed, write = threading.Semaphore(0), Files.write
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_RENEWALS", 0.01)
    monkeypatch.setattr(Files, "write", lambda *a, **k: (write(*a, **k), renewed.release()))
    monkeypatch.setattr(locks, "_SECONDS_TO_EXPIRY", 1000)
    meanwhile(lambda: renewed.acquire(timeout=0.1))
    with remote.writing(), pytest.raises(DndxError, match=BUSY):
        write_once(remote)
    assert remote.files.names() == ["zarr.json"]


def test_the_lease_of_a_killed_command_expires(remote, meanwhile):
    remote.files.write({OTHER: b"7"})
    meanwhile(lambda: None)
    assert OTHER not in write_once(remote)
    assert remote.files.names() == ["zarr.json"]


def test_of_two_that_come_at_once_one_steps_back(remote, meanwhile, monkeypatch):
    write, beats = Files.write, iter(range(100))

    def rival():
        write(remote.files, {OTHER: b"%d" % next(beats)})

    monkeypatch.setattr(Files, "write", lambda *a, **k: (rival(), write(*a, **k)))
    meanwhile(rival)
    with pytest.raises(DndxError, match=BUSY):
        write_once(remote)
    assert remote.files.names() == [OTHER, "zarr.json"]


def test_a_file_system_without_locks_takes_a_lease(store, monkeypatch):
    def no_locks(*args):
        raise OSError("No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    assert sum(name.endswith(".lease") for name in write_once(store)) == 2


@pytest.mark.parametrize("is_renewed_late", [False, True])
def test_a_writer_whose_lease_was_taken_over_changes_nothing(
    remote, meanwhile, monkeypatch, is_renewed_late
):
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_RENEWALS", 1000)  # it stands still
    meanwhile(lambda: None)
    with remote.writing():
        add_capture(remote, "first")
        first, on_worker = remote.entries("captures"), pickle.loads(pickle.dumps(remote))
        renewal = remote.files.lease[0]
        other = Store.open(str(remote))
        with other.writing():
            writer = other.draft("masks", slot="a", key="a", label="a")
            writer.create_planes("mask", (2, 2), bool, (2, 2)).write(Box(0, 0, 2, 2), np.eye(2))
            if is_renewed_late:
                other.files.write({renewal: b"1"})
            before = other.files.sizes("masks"), other.files.sizes("captures")
            for change in (
                lambda: remote.keep_only("captures", ()),
                lambda: remote.remove(*first.values()),
                lambda: add_capture(on_worker, "second"),
            ):
                with pytest.raises(DndxError, match="has taken over"):
                    change()
            assert (other.files.sizes("masks"), other.files.sizes("captures")) == before
            writer.commit({"masked": 2})
    assert remote.files.names() == ["captures", "masks", "zarr.json"]
