"""One writing command at a time, with nothing to clear by hand after a crash."""

import contextlib
import itertools
import logging
import os
import random
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterator

from dndx.errors import DndxError
from dndx.store.filesystem import Files

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_RENEWALS = 2
_SECONDS_TO_EXPIRY = 20


@contextlib.contextmanager
def exclusive(files: Files) -> Iterator[None]:
    """The operating system's lock, which ends with the process; where there is none, a lease.

    The lock is on the folder itself, since Zarr's readers warn of a lock file in a group.
    """
    with contextlib.ExitStack() as stack:
        if not _lock_folder(files, stack):
            stack.enter_context(_lease(files))
        yield


def _lock_folder(files: Files, stack: contextlib.ExitStack) -> bool:
    if files.local_path is None or sys.platform == "win32":
        return False
    import fcntl

    descriptor = os.open(files.local_path, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _busy(files) from None
    except OSError:  # some network file systems have no locks
        return False
    return True


@contextlib.contextmanager
def _lease(guarded: Files) -> Iterator[None]:
    """A file that its holder keeps changing. No two machines' clocks need to agree.

    Whoever takes an expired lease over removes it, and `guarded` then refuses every change. A late
    renewal could bring that file back, so there is a second that is written only once.
    """
    files, ended = Files(guarded.url), threading.Event()
    name = f"{uuid.uuid4().hex}.lease"

    def renew() -> None:
        for count in itertools.count(1):
            if ended.wait(_SECONDS_BETWEEN_RENEWALS):
                return
            with contextlib.suppress(DndxError):  # the command's own writes will report it
                guarded.write({name: str(count).encode()})

    with contextlib.ExitStack() as stack:
        _outwait(files)
        stack.callback(_give_up, files, name)
        files.write({name: b"0"})
        while set(_leases(files)) - {name}:  # two came at once: both step back, and one is first
            files.remove(name)
            time.sleep(random.random())
            _outwait(files)
            files.write({name: b"0"})
        files.write({_held(name): b"held"})
        guarded.lease = name, _held(name)
        stack.callback(setattr, guarded, "lease", ())
        renewer = threading.Thread(target=renew, daemon=True)
        renewer.start()
        stack.callback(renewer.join)
        stack.callback(ended.set)
        yield


def announce_deletion(files: Files, path: str) -> None:
    """Under a lease, say which result is about to go.

    A holder that stood still may send the request again after another has taken over. Whoever
    finds the announcement of an earlier holder therefore never uses that path again.
    """
    if files.lease:
        files.write({_deleting(files.lease[0]): path.encode()})


def announced_deletions(files: Files) -> dict[str, str]:
    """The paths that earlier holders may still delete, by the files that say so."""
    names = [name for name in files.names() if name.endswith(".deleting.lease")]
    found = zip(names, files.read(names), strict=True)
    return {name: path.decode(errors="replace") for name, path in found if path is not None}


def _deleting(name: str) -> str:
    return name.replace(".lease", ".deleting.lease")


def _held(name: str) -> str:
    return name.replace(".lease", ".held.lease")


def _give_up(files: Files, name: str) -> None:
    with contextlib.suppress(DndxError):  # it expires anyway
        files.remove(_deleting(name))
        _remove(files, name)


def _remove(files: Files, name: str) -> None:
    files.remove(_held(name))
    files.remove(name)


def _leases(files: Files) -> list[str]:
    return [name for name in files.names() if re.fullmatch(r"[0-9a-f]{32}\.lease", name)]


def _outwait(files: Files) -> None:
    """Return once the present leases are given up or expired. One that is renewed is refused."""
    names = _leases(files)
    if not names:
        return
    logger.info(
        "Another command began writing to %s; waiting up to %d s to see whether it still runs.",
        files.url,
        _SECONDS_TO_EXPIRY,
    )
    first = files.read(names)
    for _ in range(_SECONDS_TO_EXPIRY):
        time.sleep(1)
        now = files.read(names)
        if any(content not in (None, before) for content, before in zip(now, first, strict=True)):
            raise _busy(files)
        if all(content is None for content in now):
            return
    for name in names:
        _remove(files, name)


def _busy(files: Files) -> DndxError:
    return DndxError(
        f"Another dndx command is writing to {files.url}. Run this one again when it has ended."
    )
