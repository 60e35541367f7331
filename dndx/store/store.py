"""A store: opening it, listing its results, and clearing away what they replaced."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dndx.errors import DndxError
from dndx.schema import FORMAT_VERSION, Kind
from dndx.store.arrays import METADATA
from dndx.store.filesystem import Files, is_partial
from dndx.store.locks import exclusive
from dndx.store.results import Result, ResultWriter, group_metadata

# What an operating system leaves in a folder that its user takes for empty.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")


class Store:
    """Results by kind. Each fills a slot (what it is about) and has a key (what it was made from).

    The newest result of a slot is the current one.
    """

    def __init__(self, files: Files) -> None:
        self.files = files
        self._is_locked = False
        self._latest = 0.0  # when the newest result seen was written, by its writer's clock

    def __str__(self) -> str:
        return self.files.url

    @classmethod
    def open(cls, location: "Location", *, create: bool = False) -> "Store":
        if isinstance(location, Store):
            return location
        files = Files(location)
        root = files.read([METADATA])[0]
        if root is None:
            names = [n for n in files.names() if not is_partial(n) and n not in _LITTER]
            root = files.read([METADATA])[0]  # another command may just have made it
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

    def draft(self, kind: Kind, *, slot: str, key: str, label: str) -> ResultWriter:
        """Begin a result; `label` is what messages call it. Nothing is written yet.

        It will count as newer than all that `entries` has listed, whatever a worker's clock says.
        """
        return ResultWriter(self.files, kind, slot, key, label, after=self._latest)

    def entries(self, kind: Kind) -> dict[str, Result]:
        """The current result of each slot."""
        return _current(self._scan(kind)[0])

    def remove(self, entry: Result) -> None:
        """Empty the result's slot. Those that it replaced go first, or they would show again."""
        for path in (*entry.replaced, entry.path):
            self._remove(path)

    def tidy(self, kind: Kind) -> None:
        """Remove replaced results and, when no one else can be writing, unfinished ones."""
        finished, unfinished = self._scan(kind)
        for entry in _current(finished).values():
            for path in entry.replaced:
                self._remove(path)
        if self._is_locked:
            for path in unfinished:
                self._remove(path)
            for folder in ("", f"{kind}/"):
                for name in filter(is_partial, self.files.names(folder)):
                    self.files.remove(folder + name)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other commands from writing here meanwhile, or raise if one is. It may be nested."""
        if self._is_locked:
            yield
            return
        with exclusive(self.files):
            self._is_locked = True
            try:
                yield
            finally:
                self._is_locked = False

    def _remove(self, path: str) -> None:
        # Hidden first, so that an interruption leaves no visible result with holes.
        self.files.remove(f"{path}/{METADATA}")
        self.files.remove(path)

    def _scan(self, kind: Kind) -> tuple[list[Result], list[str]]:
        # Whatever else a user has put there is neither read nor removed.
        names = [n for n in self.files.names(kind) if re.fullmatch(r"\w+-[0-9a-f]{16}", n)]
        paths = [f"{kind}/{name}" for name in names]
        documents = self.files.read([f"{path}/{METADATA}" for path in paths])
        finished, unfinished = [], []
        for path, document in zip(paths, documents, strict=True):
            if document is None:
                unfinished.append(path)
            else:
                finished.append(self._entry(path, document))
        self._latest = max([self._latest, *(entry.written for entry in finished)])
        return finished, unfinished

    def _entry(self, path: str, document: bytes) -> Result:
        try:
            attributes = json.loads(document)["attributes"]
            header = {n: attributes["dndx"][n] for n in ("slot", "key", "label", "written")}
            return Result(self.files, path, record=attributes["record"], **header)
        except (ValueError, KeyError, TypeError):
            raise DndxError(
                f"The file {path}/{METADATA} in {self} is damaged. Delete the folder {path} "
                "there and run the command that made it again."
            ) from None


Location = str | os.PathLike[str] | Store


def _current(finished: list[Result]) -> dict[str, Result]:
    current: dict[str, Result] = {}
    for entry in sorted(finished, key=lambda e: (e.written, e.path)):
        older = current.get(entry.slot)
        current[entry.slot] = (
            replace(entry, replaced=(*older.replaced, older.path)) if older else entry
        )
    return current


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
