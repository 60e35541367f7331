"""A store: opening it, listing its results, and clearing away what they replaced."""

import logging
import os
import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from dndx.errors import DndxError
from dndx.schema import FORMAT_VERSION, KINDS, Kind
from dndx.store.filesystem import Files, is_partial
from dndx.store.groups import (
    METADATA,
    PUBLISHED,
    SECOND_COPY,
    ZARR2_GROUP,
    consolidated_paths,
    group_attributes,
    group_metadata,
    parse_object,
    renew_metadata,
    write_second_copy,
)
from dndx.store.locks import announce_deletion, announced_deletions, exclusive
from dndx.store.records import record_fault
from dndx.store.results import Result, ResultWriter, mark_damaged

logger = logging.getLogger(__name__)

_ROOT_ATTRIBUTES = {"dndx": {"format_version": FORMAT_VERSION}}
_RESULT_NAME = re.compile(r"\w+-[0-9a-f]{16}")
_ARRAY_FILE = re.compile(r"(?P<result>[^/]+/[^/]+)/[^/]+/(zarr\.json|c[./\d]*)")

# What an operating system leaves in a folder that its user takes for empty.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")

# A damaged result is passed over by the command that makes its kind, which thus makes it anew.
# Captures and masks cannot be made from the store, and stay in view so that none drops out unseen.
_MADE_UNDER_LOCK: tuple[Kind, ...] = ("surveys", "noise", "darks", "pairs", "variants")
_MADE_WITHOUT_LOCK: tuple[Kind, ...] = ("crops", "scores", "exports")


@dataclass
class Contents:
    """The folders of one kind."""

    results: list[Result] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    erased: list[str] = field(default_factory=list)  # whose attributes another program dropped
    # Why each record cannot be read. Where its second copy can, that is among `results`.
    unreadable: dict[str, str] = field(default_factory=dict)

    @property
    def current(self) -> dict[str, Result]:
        """The newest result of each slot."""
        current: dict[str, Result] = {}
        for result in sorted(self.results, key=lambda r: (r.written, r.path)):
            older = current.get(result.slot)
            if older:
                result = replace(result, replaced=(*older.replaced, older.path))
            current[result.slot] = result
        return current


class Store:
    """Results by kind. Each fills a slot (what it is about) and has a key (what it was made from).

    The newest result of a slot is the current one.
    """

    def __init__(self, files: Files, *, is_zarr2: bool = False) -> None:
        self.files, self.is_zarr2 = files, is_zarr2
        self.publication: dict[str, Any] | None = None  # its record, if `publish` wrote the store
        self._listed: dict[Kind, list[str]] = {}  # the results of kinds whose folder is not listed
        self._is_locked = False
        self._latest = 0.0  # when the newest result seen was written, by its writer's clock
        self._retired: list[str] = []  # paths that no result may take
        self._warned: set[str] = set()
        self._parsed: dict[str, tuple[bytes, Result]] = {}  # sound records, with their files' bytes

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_parsed": {}}  # it travels to workers with every task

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
                files.write({METADATA: group_metadata(_ROOT_ATTRIBUTES)}, durable=True)
                return cls(files)
        store = cls(files, is_zarr2=root is None and ZARR2_GROUP in files.names())
        store._check_root(root)
        store._read_index(parse_object(root) or {})
        return store

    def draft(self, kind: Kind, *, slot: str, key: str, label: str) -> ResultWriter:
        """Begin a result; `label` is what messages call it. Nothing is written yet.

        It will count as newer than all that `entries` has listed, whatever a worker's clock says.
        """
        self._check_writable(kind)
        return ResultWriter(
            self.files, kind, slot, key, label, after=self._latest, retired=self._retired
        )

    def entries(self, kind: Kind) -> dict[str, Result]:
        """The current result of each slot.

        To a reader a damaged result shows, so that it fails by name. To the command that makes
        its kind the slot is empty, so that it is made again.
        """
        contents = self.scan(kind)
        for path in contents.erased:
            self._warn(path, 'lost its attributes, as it does by xarray\'s `to_zarr(mode="a")`')
        known = {result.path for result in contents.results}
        may_pass_over = self._is_locked or kind in _MADE_WITHOUT_LOCK
        for path, fault in contents.unreadable.items():
            if not (path in known if kind == "masks" else may_pass_over):
                raise DndxError(
                    f"The file {path}/{METADATA} in {self} is damaged ({fault}). `dndx verify` "
                    "says how to rebuild it."
                )
            if path not in known:
                self._warn(path, "has a damaged record")
        current = contents.current
        if kind in _MADE_WITHOUT_LOCK or (kind in _MADE_UNDER_LOCK and self._is_locked):
            for result in [r for r in current.values() if r.is_damaged]:
                self._warn(current.pop(result.slot).path, "is damaged")
        return current

    def scan(self, kind: Kind) -> Contents:
        """All folders of a kind, in whatever state. Anything else that lies there is not ours."""
        names = self._listed[kind] if kind in self._listed else self.files.names(kind)
        paths = [f"{kind}/{n}" for n in names if _RESULT_NAME.fullmatch(n)]
        name = ZARR2_GROUP if self.is_zarr2 else METADATA
        contents = Contents()
        for path, metadata in zip(
            paths, self.files.read([f"{p}/{name}" for p in paths]), strict=True
        ):
            if path in self._parsed and self._parsed[path][0] == metadata:
                contents.results.append(self._parsed[path][1])
                continue
            # The second copy is written after the record and removed before it.
            if metadata is None and not self.files.read_one(f"{path}/{SECOND_COPY}"):
                contents.unfinished.append(path)
                continue
            metadata = metadata or self.files.read_one(f"{path}/{name}")  # it may just have come
            attributes = group_attributes(self.files, path, metadata or b"")
            if attributes is not None and not attributes.keys() & {"dndx", "record"}:
                contents.erased.append(path)
                continue
            fault = "it is no JSON object" if attributes is None else record_fault(kind, attributes)
            if fault:
                contents.unreadable[path] = fault if metadata else "it is empty or missing"
                attributes = group_attributes(self.files, path, None)
            if attributes and not (fault and record_fault(kind, attributes)):
                result = Result.from_attributes(self.files, path, attributes)
                contents.results.append(replace(result, is_damaged=True) if fault else result)
                if metadata and not fault and b'"dndx"' in metadata:  # and not in a second copy
                    self._parsed[path] = metadata, result
        self._latest = max([self._latest, *(result.written for result in contents.results)])
        return contents

    def missing(self, kind: Kind, wanted: Mapping[str, str]) -> list[str]:
        """Those of the `wanted` slots that are empty, or hold a result with another key."""
        stored = {slot: result.key for slot, result in self.entries(kind).items()}
        return [slot for slot, key in wanted.items() if stored.get(slot) != key]

    def keep_only(self, kind: Kind, slots: Container[str]) -> None:
        """Empty every other slot of this kind, and clear away what was replaced."""
        for slot, result in self.entries(kind).items():
            if slot not in slots:
                self.remove(result)
        self.tidy(kind)

    def remove(self, result: Result) -> None:
        """Empty the result's slot. Those that it replaced go first, or they would show again."""
        for path in (*result.replaced, result.path):
            self._remove(path)

    def tidy(self, kind: Kind) -> None:
        """Remove replaced results, and damaged ones that are of no more use.

        When no one else can be writing, unfinished ones go too.
        """
        contents = self.scan(kind)
        current = contents.current.values()
        paths = [path for result in current for path in result.replaced]
        labels = {result.path.rpartition("-")[0] for result in current}
        for path in contents.unreadable.keys() - {result.path for result in contents.results}:
            if kind not in ("captures", "masks") or path.rpartition("-")[0] in labels:
                paths.append(path)
        if self._is_locked and kind in ("captures", *_MADE_UNDER_LOCK):
            paths += contents.unfinished
        for path in paths:
            self._remove(path)

    def remembered(self, stage: str) -> dict[str, Any]:
        """The options that earlier calls of a stage stated, as JSON."""
        options = self._root_attributes().get(f"{stage}_options")
        return options if isinstance(options, dict) else {}

    def remember(self, stage: str, options: Mapping[str, Any]) -> None:
        """Keep a stage's options for its later calls. The caller holds the lock."""
        if options != self.remembered(stage):
            self._update_root({f"{stage}_options": options})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other commands from writing here meanwhile, or raise if one is. It may be nested."""
        if self._is_locked:
            yield
            return
        self._check_writable("captures")
        with exclusive(self.files):
            self._is_locked = True
            try:
                self._recover()
                yield
            finally:
                self._is_locked = False

    def _root_attributes(self) -> dict[str, Any]:
        return group_attributes(self.files, "", self.files.read_one(METADATA)) or {}

    def _update_root(self, attributes: Mapping[str, Any]) -> None:
        root = group_metadata({**self._root_attributes(), **attributes})
        self.files.write({METADATA: root}, durable=True)

    def _check_root(self, root: bytes | None) -> None:
        attributes = group_attributes(self.files, "", root) or {}
        if "dndx" not in attributes and root is not None:
            # xarray's `to_zarr(mode="a")` erases attributes, and a power cut may empty the file.
            is_new = root == b"" and set(self.files.names()) <= {METADATA, *_LITTER}
            if is_new or self.scan("captures").results:
                return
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

    def _read_index(self, root: Mapping[str, Any]) -> None:
        """A web server need not list folders, and a published store is just what its root lists."""
        attributes, paths = root.get("attributes"), consolidated_paths(root)
        if isinstance(attributes, dict) and PUBLISHED in attributes:
            if paths is None or not isinstance(attributes[PUBLISHED], dict):
                raise DndxError(f"{self} is not published whole. Run `dndx publish` again.")
            self.publication = attributes[PUBLISHED]
        if paths is not None and (self.publication or self.files.is_on_web):
            parts = [path.partition("/") for path in paths if path.count("/") == 1]
            for kind in KINDS:
                if self.files.is_on_web or kind not in _MADE_WITHOUT_LOCK:
                    self._listed[kind] = sorted(name for group, _, name in parts if group == kind)
        elif self.files.is_on_web and not self.is_zarr2 and METADATA not in self.files.names():
            raise DndxError(
                f"The server of {self} lists no folders, so the store's results cannot be found. "
                "Put it there with `dndx publish`, which adds a list of them."
            )

    def _check_writable(self, kind: Kind) -> None:
        if self.publication and kind not in _MADE_WITHOUT_LOCK:
            raise DndxError(
                f"{self} is a published store, whose frames and truth stay as they are. Name the "
                "store that it was published from."
            )
        if self.is_zarr2:
            raise DndxError(
                f"{self} is a copy in Zarr 2, which dndx reads but cannot change. Copy it with "
                "`zarr_format=3`, or name the store that it was copied from."
            )

    def _recover(self) -> None:
        """Clear up after a command that was killed, or a power cut.

        The latter leaves empty files where they were not flushed, whose results are marked.
        """
        if "dndx" not in self._root_attributes():
            self._update_root(_ROOT_ATTRIBUTES)
        for name in filter(is_partial, self.files.names()):
            self.files.remove(name)
        self._retired = self.remembered("lease").get("retired", [])
        for name, path in announced_deletions(self.files).items():
            self._retired = [*self._retired, path]
            self.remember("lease", {"retired": self._retired})
            self.files.remove(name)
        for kind in KINDS:
            sizes = self.files.sizes(kind)
            for name in filter(is_partial, sizes):
                self.files.remove(name)
            self._renew_second_copies(sizes)
            if sizes and parse_object(self.files.read_one(f"{kind}/{METADATA}")) is None:
                renew_metadata(self.files, kind)
            empty = (_ARRAY_FILE.fullmatch(path) for path, size in sizes.items() if not size)
            damaged = {file["result"] for file in empty if file}
            if not damaged:
                continue
            for result in self.scan(kind).results:
                if result.path in damaged:
                    mark_damaged(result, is_damaged=True)

    def _renew_second_copies(self, sizes: Mapping[str, int]) -> None:
        """Those that a writer was killed before writing."""
        folder = SECOND_COPY.partition("/")[0]
        for name in sizes:
            path = name.removesuffix(f"/{folder}/{METADATA}")
            if sizes.get(f"{path}/{METADATA}") and not sizes.get(f"{path}/{SECOND_COPY}"):
                metadata = self.files.read_one(f"{path}/{METADATA}")
                if "dndx" in (attributes := group_attributes(self.files, path, metadata) or {}):
                    write_second_copy(self.files, path, attributes)

    def _remove(self, path: str) -> None:
        announce_deletion(self.files, path)
        renew_metadata(self.files, path.partition("/")[0])
        # Hidden first, so that an interruption leaves no visible result with holes.
        self.files.remove(f"{path}/{SECOND_COPY}")
        self.files.flush([f"{path}/{SECOND_COPY}"])
        self.files.remove(f"{path}/{METADATA}")
        self.files.flush([path])
        self.files.remove(path)

    def _warn(self, path: str, fault: str) -> None:
        if path not in self._warned:
            self._warned.add(path)
            logger.warning(
                "%s in %s %s, and is passed over until it is made again. See `dndx verify`.",
                *(path, self, fault),
            )


Location = str | os.PathLike[str] | Store
