"""The lease is tried on fsspec's memory file system, with the waiting done by the test."""

import threading
import uuid
from types import SimpleNamespace

import pytest

from dndx.errors import DndxError
from dndx.store import locks
from dndx.store.filesystem import Files
from dndx.store.store import Store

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
    monkeypatch.setattr(Files, "write", lambda *args: (write(*args), renewed.release()))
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

    monkeypatch.setattr(Files, "write", lambda *args: (rival(), write(*args)))
    meanwhile(rival)
    with pytest.raises(DndxError, match=BUSY):
        write_once(remote)
    assert remote.files.names() == [OTHER, "zarr.json"]


def test_a_file_system_without_locks_takes_a_lease(store, monkeypatch):
    def no_locks(*args):
        raise OSError("No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    assert sum(name.endswith(".lease") for name in write_once(store)) == 1
