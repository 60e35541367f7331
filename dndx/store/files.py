"""Whole files under a path or an fsspec URL. A file appears complete or not at all."""

import contextlib
import errno
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dndx.errors import DndxError

PARTIAL = ".partial"


class Files:
    """The files below one root. Holds only the URL, so that it travels to workers cheaply."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        self.url = text.rstrip("/") if "://" in text else str(Path(text).expanduser().absolute())

    def _resolve(self) -> tuple[Any, str]:
        if "://" not in self.url:
            return LocalFileSystem(), self.url
        try:
            # Other processes write here too, so a remembered listing would be wrong.
            fs, root = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise DndxError(f"{self.url} cannot be reached: {error}") from error
        return fs, root

    @property
    def local_path(self) -> Path | None:
        fs, root = self._resolve()
        return Path(root) if isinstance(fs, LocalFileSystem) else None

    def read(self, names: Sequence[str]) -> list[bytes | None]:
        """The content of each file, or None where there is none."""
        fs, root = self._resolve()
        paths = [f"{root}/{name}" for name in names]
        if getattr(fs, "async_impl", False):
            ends = [None] * len(paths)
            found = fs.cat_ranges(paths, ends, ends, on_error="return")
        else:
            found = [_attempt(fs, path) for path in paths]
        for item in found:
            if isinstance(item, Exception) and not isinstance(item, _ABSENT):
                raise DndxError(f"{self.url} cannot be read: {item}") from item
        return [None if isinstance(item, Exception) else item for item in found]

    def write(self, contents: Mapping[str, bytes]) -> None:
        fs, root = self._resolve()
        try:
            if isinstance(fs, LocalFileSystem):
                for name, content in contents.items():
                    _replace(Path(root, name), content)
            else:
                fs.pipe({f"{root}/{name}": content for name, content in contents.items()})
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "Free some space" if full else "Check the path and your right to write there"
            raise DndxError(
                f"{self.url} cannot be written: {error.strerror or error}. {remedy}, then run "
                "the same command again; finished results are kept."
            ) from error

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds; nothing if there is no such folder."""
        fs, root = self._resolve()
        path = f"{root}/{folder}".rstrip("/")
        try:
            listed = fs.ls(path, detail=False)
        except FileNotFoundError:
            return []
        return sorted(p.rstrip("/").rpartition("/")[2] for p in listed if p != f"{path}/")

    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        fs, root = self._resolve()
        with contextlib.suppress(FileNotFoundError):
            fs.rm(f"{root}/{name}", recursive=True)


_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


def _attempt(fs: Any, path: str) -> bytes | OSError:
    try:
        return Path(path).read_bytes() if isinstance(fs, LocalFileSystem) else fs.cat_file(path)
    except OSError as error:
        return error


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}{PARTIAL}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
