"""A store: opening it, listing its results, and clearing away what they replaced."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dndx.errors import DndxError
from dndx.schema import FORMAT_VERSION, Kind
from dndx.store.filesystem import Files, is_partial
from dndx.store.groups import METADATA, ZARR2_GROUP, group_attributes, group_metadata
from dndx.store.locks import exclusive
from dndx.store.results import Result, ResultWriter

logger = logging.getLogger(__name__)

_ROOT_ATTRIBUTES = {"dndx": {"format_version": FORMAT_VERSION}}
_RESULT_NAME = re.compile(r"\w+-[0-9a-f]{16}")

# What an operating system leaves in a folder that its user takes for empty.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")


class Store:
    """Results by kind. Each fills a slot (what it is about) and has a key (what it was made from).

    The newest result of a slot is the current one.
    """

    def __init__(self, files: Files, *, is_zarr2: bool = False) -> None:
        self.files, self._is_zarr2 = files, is_zarr2
        self._is_locked = False
        self._latest = 0.0  # when the newest result seen was written, by its writer's clock

    def __str__(self) -> str:
        return self.files.url

    @classmethod
    def open(cls, location: "Location", *, create: bool = False) -> "Store":
        if isinstance(location, Store):
            return location
        files = Files(location)
        root = files.read_one(METADATA)
        if root is None:
            names = [n for n in files.names() if not is_partial(n) and n not in _LITTER]
            root = files.read_one(METADATA)  # another command may just have made it
            if root is None and not names:
                if not create:
                    raise DndxError(
                        f"There is no store at {files.url}. Make one with `dndx run SOURCE STORE`."
                    )
                files.write({METADATA: group_metadata(_ROOT_ATTRIBUTES)})
                return cls(files)
        store = cls(files, is_zarr2=root is None)
        store._check_root(root)
        return store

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
            self._restore_root()
            self._is_locked = True
            try:
                yield
            finally:
                self._is_locked = False

    def _check_root(self, root: bytes | None) -> None:
        attributes = group_attributes(self.files, "", root) or {}
        if "dndx" not in attributes and root is not None and self._has_a_capture():
            return  # xarray's `to_zarr(mode="a")` erases a group's attributes
        try:
            version = attributes["dndx"]["format_version"]
            is_newer = version > FORMAT_VERSION
        except (KeyError, TypeError):
            raise DndxError(
                f"{self} is not a dndx store, and was left as it is. Name a store, or a new or "
                "empty folder."
            ) from None
        if is_newer:
            raise DndxError(
                f"{self} has store format version {version}, and this dndx reads up to version "
                f"{FORMAT_VERSION}. Upgrade dndx to open this newer store."
            )

    def _has_a_capture(self) -> bool:
        return any(
            "dndx" in (group_attributes(self.files, path, None) or {})
            or b'"dndx"' in (self.files.read_one(f"{path}/{METADATA}") or b"")
            for path in self._paths("captures")
        )

    def _restore_root(self) -> None:
        if self._is_zarr2:
            raise DndxError(
                f"{self} is a copy in Zarr 2, which dndx reads but cannot add to. Copy it with "
                "`zarr_format=3`, or name the store that it was copied from."
            )
        attributes = group_attributes(self.files, "", self.files.read_one(METADATA)) or {}
        if "dndx" not in attributes:
            self.files.write({METADATA: group_metadata(attributes | _ROOT_ATTRIBUTES)})

    def _remove(self, path: str) -> None:
        # Hidden first, so that an interruption leaves no visible result with holes.
        self.files.remove(f"{path}/{METADATA}")
        self.files.remove(path)

    def _paths(self, kind: Kind) -> list[str]:
        # Whatever else a user has put there is neither read nor removed.
        return [f"{kind}/{n}" for n in self.files.names(kind) if _RESULT_NAME.fullmatch(n)]

    def _scan(self, kind: Kind) -> tuple[list[Result], list[str]]:
        paths = self._paths(kind)
        marker = ZARR2_GROUP if self._is_zarr2 else METADATA
        documents = self.files.read([f"{path}/{marker}" for path in paths])
        finished, unfinished = [], []
        for path, document in zip(paths, documents, strict=True):
            if document is None:
                unfinished.append(path)
            elif result := self._result(path, document):
                finished.append(result)
        self._latest = max([self._latest, *(entry.written for entry in finished)])
        return finished, unfinished

    def _result(self, path: str, document: bytes) -> Result | None:
        attributes: Any = group_attributes(self.files, path, document)
        if attributes is not None and "dndx" not in attributes:
            logger.warning(
                "%s in %s is left out, as another program erased its attributes, as xarray's "
                '`to_zarr(mode="a")` does. Run the command that made it again.',
                *(path, self),
            )
            return None
        try:
            found: Any = attributes
            header = {n: found["dndx"][n] for n in ("slot", "key", "label", "written")}
            return Result(self.files, path, record=found["record"], **header)
        except (KeyError, TypeError):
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
