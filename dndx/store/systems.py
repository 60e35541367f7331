"""The few file operations that a store needs, on a local disk and through fsspec."""

import contextlib
import glob
import os
import re
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


def is_partial(name: str) -> bool:
    """Whether this is a file that is being written, or whose writer was killed."""
    return re.fullmatch(r"(.*/)?[0-9a-f]{32}\.partial", name) is not None


class Disk:
    """Bypasses fsspec, which is slower and reads `::` and `*` in a name."""

    def __init__(self, root: str) -> None:
        self.root = Path(root)

    def read(self, names: Sequence[str]) -> list[bytes | None]:
        return [self._read(name) for name in names]

    def _read(self, name: str) -> bytes | None:
        try:
            return (self.root / name).read_bytes()
        except _ABSENT:
            return None

    def write(self, contents: Mapping[str, bytes]) -> None:
        paths = {self.root / name: content for name, content in contents.items()}
        for folder in dict.fromkeys(path.parent for path in paths):
            folder.mkdir(parents=True, exist_ok=True)
        for path, content in paths.items():
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(content)
                partial.replace(path)
            except BaseException:
                partial.unlink(missing_ok=True)
                raise

    def names(self, folder: str) -> list[str]:
        path = self.root / folder
        if path.is_dir():
            return [child.name for child in path.iterdir()]
        return [path.name] if path.exists() else []

    def walk(self, folder: str) -> list[str]:
        found = []
        for parent, _, names in os.walk(self.root / folder):
            relative = Path(parent).relative_to(self.root).as_posix()
            found += [f"{relative}/{name}" for name in names]
        return found

    def remove(self, name: str) -> None:
        path = self.root / name
        with contextlib.suppress(FileNotFoundError):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()


class Remote:
    """An object store, where an upload shows whole or not at all."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.system: Any
        # Other processes write here too, so a remembered listing would be wrong.
        self.system, self.root = fsspec.core.url_to_fs(url, use_listings_cache=False)

    def read(self, names: Sequence[str]) -> list[bytes | None]:
        paths, ends = [f"{self.root}/{name}" for name in names], [None] * len(names)
        found = self.system.cat_ranges(paths, ends, ends, on_error="return") if paths else []
        for item in found:
            if isinstance(item, Exception) and not isinstance(item, _ABSENT):
                raise item
        return [None if isinstance(item, Exception) else item for item in found]

    def write(self, contents: Mapping[str, bytes]) -> None:
        if contents:
            self.system.pipe({f"{self.root}/{name}": data for name, data in contents.items()})

    def names(self, folder: str) -> list[str]:
        path = f"{self.root}/{folder}".rstrip("/")
        try:
            listed = self.system.ls(path, detail=False)
        except FileNotFoundError:
            return []
        return [p.rstrip("/").rpartition("/")[2] for p in listed if p != f"{path}/"]

    def walk(self, folder: str) -> list[str]:
        found = self.system.find(f"{self.root}/{folder}")
        return [path.removeprefix(f"{self.root}/") for path in found]

    def remove(self, name: str) -> None:
        path = f"{self.root}/{name}"
        with contextlib.suppress(FileNotFoundError):
            if glob.has_magic(path):  # `rm` would take it for a pattern, and match other stores
                for found in self.system.find(path):
                    self.system.rm_file(found)
            else:
                self.system.rm(path, recursive=True)
