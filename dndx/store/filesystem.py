"""Whole files under a path or an fsspec URL. A file appears complete or not at all."""

import contextlib
import errno
import glob
import os
import re
import socket
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import fsspec

import dndx
from dndx.errors import DndxError, UsageError
from dndx.errors import UnusableStoreError as UnusableStoreError
from dndx.writing import flush, make_folders

Content = bytes | memoryview

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ATTEMPTS = 5  # to write a file: its folder may be new, and another command may clear it away
_FLUSHES_AT_ONCE = 16  # those that wait together share one write of the file system's journal


def is_partial(name: str) -> bool:
    """Whether this is a file that is being written, or whose writer was killed."""
    return re.fullmatch(r"(.*/)?[0-9a-f]{32}\.partial", name) is not None


class Files:
    """The files below one root. Holds only the URL, so that it travels to workers cheaply."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location).removeprefix("file://").removeprefix("local://")
        if not text:
            raise UsageError("The store's name is empty. Give a path or a URL.")
        self.url = text.rstrip("/") if "://" in text else str(Path(text).expanduser().absolute())
        self._version = dndx.__version__
        self.lease: tuple[str, ...] = ()  # files that must be there for anything to be changed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Files) and other.url == self.url

    def __hash__(self) -> int:
        return hash(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_on_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def local_path(self) -> Path | None:
        return Path(self.url) if self.is_local else None

    def read(self, names: Sequence[str]) -> list[bytes | None]:
        """The content of each file, or None where there is none."""
        self._check_inside(names)
        with self._reading() as (system, root):
            paths, ends = [f"{root}/{name}" for name in names], [None] * len(names)
            found = system.cat_ranges(paths, ends, ends, on_error="return") if paths else []
            for item in found:
                if isinstance(item, Exception) and not isinstance(item, _ABSENT):
                    raise item
        return [None if isinstance(item, Exception) else item for item in found]

    def read_one(self, name: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file or a part of it, or None. A negative `start` counts from the end."""
        self._check_inside([name])
        with self._reading() as (system, root), contextlib.suppress(*_ABSENT):
            return bytes(system.cat_file(f"{root}/{name}", start=start, end=end))
        return None

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds; nothing if there is no such folder."""
        self._check_inside([folder])
        with self._reading() as (system, root), contextlib.suppress(*_ABSENT):
            path = f"{root}/{folder}".rstrip("/")
            listed = [each for each in system.ls(path, detail=False) if each != f"{path}/"]
            return sorted(each.rstrip("/").rpartition("/")[2] for each in listed)
        return []

    def sizes(self, folder: str) -> dict[str, int]:
        """The bytes of all files below a folder, by their paths from the root."""
        self._check_inside([folder])
        with self._reading() as (system, root):
            found = system.find(f"{root}/{folder}", detail=True)
        return {path.removeprefix(f"{root}/"): info["size"] for path, info in found.items()}

    def write(self, contents: Mapping[str, Content], *, durable: bool = False) -> None:
        """A file outlasts a power cut only if it is `durable`, or after `flush`."""
        self._check_inside(map(os.path.dirname, contents))  # a link that is replaced leads nowhere
        with self._changing() as (system, root):
            if self.is_local:
                if durable:
                    make_folders(Path(root))
                for name, content in contents.items():
                    _write_atomically(Path(root, name), content, durable=durable)
            elif contents:  # an upload shows whole or not at all
                system.pipe({f"{root}/{name}": bytes(data) for name, data in contents.items()})
        if durable:
            self.flush([name.rpartition("/")[0] for name in contents])

    def flush(self, names: Sequence[str]) -> None:
        """Wait until these files, and the folders that lead to them, are on the disk."""
        if self.is_local:  # an upload is safe once it has ended
            folders = set(map(Path, set(map(os.path.dirname, names))))
            parts = {*names, *(str(part) for f in folders for part in (f, *f.parents))}
            paths = [Path(self.url, part) for part in parts]
            shares = [paths[i::_FLUSHES_AT_ONCE] for i in range(min(len(paths), _FLUSHES_AT_ONCE))]
            with self._changing(), ThreadPoolExecutor(_FLUSHES_AT_ONCE) as threads:
                list(threads.map(lambda share: list(map(flush, share)), shares))

    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        self._check_inside([name.rpartition("/")[0]])
        with self._changing() as (system, root), contextlib.suppress(FileNotFoundError):
            path = f"{root}/{name}"
            if self.is_local and Path(path).is_symlink():
                Path(path).unlink()
            elif glob.has_magic(path) and not self.is_local:
                # An object store's `rm` would take it for a pattern, and match other stores.
                for found in system.find(path):
                    system.rm_file(found)
            else:
                system.rm(path, recursive=True)
            # S3 answers a refused deletion with success, and s3fs does not pass on the rest.
            if not self.is_local and system.find(path):
                raise PermissionError(f"the deletion of {name} was refused")

    def unseen(self) -> UnusableStoreError:
        """The error of a task that finds no store where the command found one."""
        return UnusableStoreError(
            f"The worker on {socket.gethostname()} cannot see the store {self.url}. Put the store "
            "on a file system that all workers share, or in an object store."
        )

    def _check_inside(self, names: Iterable[str]) -> None:
        """A store may come from someone else, with links or records that lead to other files."""
        if not self.is_local:
            return
        root, steps = f"{os.path.realpath(self.url)}{os.sep}", set[str]()
        for name in names:
            steps.update(accumulate(name.split("/"), "{}/{}".format))
        # Each step on the way is looked at once, and resolved only if it can lead elsewhere.
        for name in (s for s in steps if ".." in s or os.path.islink(root + s)):  # noqa: PTH114
            if not f"{os.path.realpath(root + name)}{os.sep}".startswith(root):
                raise UnusableStoreError(
                    f"{name} in {self.url} leads out of the store by a link, which dndx does not "
                    "follow. Replace the link by a copy of what it points to."
                )

    def _system(self) -> tuple[Any, str]:
        """fsspec's file system, and the root's path in it."""
        if self.is_local:  # in a URL, `::` would chain file systems
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        # Other processes write here too, so a remembered listing would be wrong.
        system, root = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        return system, root

    @contextmanager
    def _reading(self) -> Iterator[tuple[Any, str]]:
        try:
            yield self._system()
        except Exception as error:  # each file system raises its own kinds
            remedy = "Check your right to read there"
            if isinstance(error, ImportError):
                remedy = "For S3, install dndx with its `s3` extra"
            elif self.is_on_web:
                remedy = "Check the URL"
            elif not self.is_local:
                remedy = "Check the URL, the endpoint and the credentials on that machine"
            is_outage = not (self.is_local or isinstance(error, PermissionError))
            raise (UnusableStoreError if is_outage else DndxError)(
                f"{self.url} cannot be read on {socket.gethostname()}: {_cause(error)}. {remedy}."
            ) from error

    @contextmanager
    def _changing(self) -> Iterator[tuple[Any, str]]:
        if self.is_on_web:
            raise UnusableStoreError(f"{self.url} can only be read. Download it to change it.")
        if self._version != dndx.__version__:  # a worker that joined in mid-run
            raise UnusableStoreError(
                f"The worker on {socket.gethostname()} has dndx version {dndx.__version__}, but "
                f"this command is version {self._version}. Install the same on every worker."
            )
        if self.lease and None in self.read(self.lease):
            if not self.names():
                raise self.unseen()
            raise UnusableStoreError(
                f"Another dndx command has taken over {self.url}, as this one stood still or was "
                "cut off for too long. This one has stopped; run it again when the other has ended."
            )
        try:
            yield self._system()
        except Exception as error:
            is_full = getattr(error, "errno", None) in _FULL
            remedy = "Free some space" if is_full else "Check the path and your right to write"
            raise UnusableStoreError(
                f"{self.url} cannot be written: {_cause(error)}. {remedy}, then run the same "
                "command again; finished results are kept."
            ) from error


def _write_atomically(path: Path, content: Content, *, durable: bool) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            if attempt > 1:
                path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                if sys.platform == "linux" and not durable:
                    # This starts writing to the disk at once, which halves the wait at the commit.
                    with contextlib.suppress(OSError):
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if durable:
                flush(partial)
            partial.replace(path)
            return
        except FileNotFoundError:
            if attempt == _ATTEMPTS:
                raise
        except BaseException:
            partial.unlink(missing_ok=True)
            raise


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
