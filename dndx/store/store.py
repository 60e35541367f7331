"""A store: opening it, listing its results, and clearing away what they replaced."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dndx.errors import DndxError
from dndx.store.arrays import METADATA
from dndx.store.files import PARTIAL, Files
from dndx.store.groups import Draft, Entry, group_metadata
from dndx.store.schema import FORMAT_VERSION, Kind


class Store:
    """Results by kind. Each fills a slot (what it is about) and has a key (what it was made from).

    The newest result of a slot is the current one.
    """

    def __init__(self, files: Files) -> None:
        self.files = files
        self._is_locked = False

    def __str__(self) -> str:
        return self.files.url

    @classmethod
    def open(cls, location: "Location", *, create: bool = False) -> "Store":
        if isinstance(location, Store):
            return location
        files = Files(location)
        root = files.read([METADATA])[0]
        if root is None:
            # Another command may be creating it at this moment.
            names = [n for n in files.names() if not n.endswith(PARTIAL)]
            root = files.read([METADATA])[0]
        if root is not None:
            _check_version(files, root)
        elif names:
            raise _foreign(files)
        elif create:
            files.write({METADATA: group_metadata({"dndx": {"format_version": FORMAT_VERSION}})})
        else:
            raise DndxError(
                f"There is no store at {files.url}. Make one with `dndx run SOURCE STORE`."
            )
        return cls(files)

    def draft(self, kind: Kind, *, slot: str, key: str, label: str) -> Draft:
        """Begin a result; `label` is what messages call it. Nothing is written yet."""
        return Draft(self.files, kind, slot, key, label)

    def entries(self, kind: Kind) -> dict[str, Entry]:
        """The current result of each slot."""
        return _current(self._scan(kind)[0])

    def remove(self, entry: Entry) -> None:
        self._remove(entry.path)

    def tidy(self, kind: Kind) -> None:
        """Remove replaced results and, when no one else can be writing, unfinished ones."""
        finished, unfinished = self._scan(kind)
        current = _current(finished)
        for entry in finished:
            if current[entry.slot] is not entry:
                self.remove(entry)
        if self._is_locked:
            for path in unfinished:
                self._remove(path)
            for name in self.files.names():
                if name.endswith(PARTIAL):
                    self.files.remove(name)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other commands from making captures, noise or pairs here meanwhile.

        The lock is the operating system's, so it ends with the process. Where there is none, as
        on an object store, writers do no harm to each other but may repeat each other's work.
        """
        folder = self.files.local_path
        if self._is_locked or folder is None or sys.platform == "win32":
            yield
            return
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            self._is_locked = self._lock(descriptor)
            yield
        finally:
            self._is_locked = False
            os.close(descriptor)

    def _lock(self, descriptor: int) -> bool:
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DndxError(
                f"Another dndx command is writing to {self}. Run this one again when it has ended."
            ) from None
        except OSError:  # some network file systems have no locks
            return False
        return True

    def _remove(self, path: str) -> None:
        # Hidden first, so that an interruption leaves no visible result with holes.
        self.files.remove(f"{path}/{METADATA}")
        self.files.remove(path)

    def _scan(self, kind: Kind) -> tuple[list[Entry], list[str]]:
        names = [n for n in self.files.names(kind) if n != METADATA and not n.startswith(".")]
        paths = [f"{kind}/{name}" for name in names]
        documents = self.files.read([f"{path}/{METADATA}" for path in paths])
        finished, unfinished = [], []
        for path, document in zip(paths, documents, strict=True):
            if document is None:
                unfinished.append(path)
            else:
                finished.append(self._entry(path, document))
        return finished, unfinished

    def _entry(self, path: str, document: bytes) -> Entry:
        try:
            attributes = json.loads(document)["attributes"]
            header = {n: attributes["dndx"][n] for n in ("slot", "key", "label", "written")}
            return Entry(self.files, path, record=attributes["record"], **header)
        except (ValueError, KeyError, TypeError):
            raise DndxError(
                f"The file {path}/{METADATA} in {self} is damaged. Delete the folder {path} "
                "there and run dndx again, which remakes it."
            ) from None


Location = str | os.PathLike[str] | Store


def _current(finished: list[Entry]) -> dict[str, Entry]:
    return {entry.slot: entry for entry in sorted(finished, key=lambda e: (e.written, e.path))}


def _foreign(files: Files) -> DndxError:
    return DndxError(
        f"{files.url} is not a dndx store, and was left as it is. Name a store, or a new or "
        "empty folder."
    )


def _check_version(files: Files, root: bytes) -> None:
    try:
        version: Any = json.loads(root)["attributes"]["dndx"]["format_version"]
        is_newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise _foreign(files) from None
    if is_newer:
        raise DndxError(
            f"{files.url} has store format version {version}, and this dndx reads up to version "
            f"{FORMAT_VERSION}. Upgrade dndx to open this newer store."
        )
