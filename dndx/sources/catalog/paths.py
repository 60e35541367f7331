"""The files that a catalog's path stands for: one file, a folder or a glob."""

import glob
import os
import posixpath
import re
import unicodedata
from contextlib import suppress
from functools import cache
from pathlib import Path

from fsspec.utils import glob_translate

from dndx.sources import urls
from dndx.sources.folder import folder_entries, walk
from dndx.sources.urls import File


class Paths:
    """Relative to `folder`. Windows ignores letter case, and macOS splits accents off."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._names_in, self._walk = cache(_names_in), cache(walk)

    def file(self, path: str) -> File | None:
        literal = urls.find(urls.join(self._folder, path))
        return literal or urls.find(self._as_on_disk(path))

    def frames(self, path: str, *, with_dumps: bool) -> list[File]:
        """Those in a folder and below it, or those that a glob matches, or whose folder it does."""
        parts = path.replace("\\", "/").rstrip("/").split("/")
        plain = len(parts)
        if not urls.is_folder(self._as_on_disk(path)):
            plain = next((n for n, part in enumerate(parts) if glob.has_magic(part)), plain)
        folder, pattern = self._as_on_disk("/".join([*parts[:plain], ""])), "/".join(parts[plain:])
        if not urls.is_folder(folder):
            return []
        files = self._walk(folder)
        if pattern:
            wanted = re.compile("|".join(glob_translate(_folded(pattern + p)) for p in ("", "/**")))
            files = {name: file for name, file in files.items() if wanted.match(_folded(name))}
        if re.fullmatch(r"\.\w+", posixpath.splitext(pattern)[1]):  # which says what a frame is
            return list(files.values())
        return [entry.file for entry in folder_entries(files, with_dumps=with_dumps)]

    def _as_on_disk(self, path: str) -> str:
        url = urls.join(self._folder, path.replace("\\", "/"))
        if urls.is_remote(url):
            return url.rstrip("/")
        found = Path()
        for part in Path(url).parts:
            exists = os.path.exists(found / part)  # noqa: PTH110 (Path's raises for a long name)
            alike = [] if exists else self._names_in(found).get(_folded(part), [])
            found /= alike[0] if len(alike) == 1 else part
        return found.as_posix()


def _names_in(folder: Path) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    with suppress(OSError, ValueError):
        for child in folder.iterdir():
            names.setdefault(_folded(child.name), []).append(child.name)
    return names


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", urls.readable(name)).casefold()
