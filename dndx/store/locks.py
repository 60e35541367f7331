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
    """The operating system's lock, which ends with the process; where there is none, a lease."""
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
def _lease(files: Files) -> Iterator[None]:
    """A file that its holder keeps changing. No two machines' clocks need to agree."""
    name, ended = f"{uuid.uuid4().hex}.lease", threading.Event()

    def renew() -> None:
        for count in itertools.count(1):
            if ended.wait(_SECONDS_BETWEEN_RENEWALS):
                return
            with contextlib.suppress(DndxError):  # the command's own writes will report it
                files.write({name: str(count).encode()})

    with contextlib.ExitStack() as stack:
        _outwait(files)
        stack.callback(_give_up, files, name)
        files.write({name: b"0"})
        while set(_leases(files)) - {name}:  # two came at once: both step back, and one is first
            files.remove(name)
            time.sleep(random.random())
            _outwait(files)
            files.write({name: b"0"})
        renewer = threading.Thread(target=renew, daemon=True)
        renewer.start()
        stack.callback(renewer.join)
        stack.callback(ended.set)
        yield


def _give_up(files: Files, name: str) -> None:
    with contextlib.suppress(DndxError):  # it expires anyway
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
        *(files.url, _SECONDS_TO_EXPIRY),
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
        files.remove(name)


def _busy(files: Files) -> DndxError:
    return DndxError(
        f"Another dndx command is writing to {files.url}. Run this one again when it has ended."
    )
