"""Files by absolute path or fsspec URL.

A local file is streamed, and its time is known to the nanosecond, which fsspec would round.
"""

import io
import os
import posixpath
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote, urljoin, urlsplit

from fsspec import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from dndx.errors import DndxError, UnusableStoreError

_HEADER_BLOCK = 1 << 18  # bytes
_NOT_THERE = (404, 410)
_VERSION_KEYS = ("ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created")


class MissingFileError(DndxError, FileNotFoundError):
    """A source file that this process cannot see."""


@dataclass(frozen=True)
class File:
    url: str
    size: int
    version: str  # the time of the last change, or an ETag
    # Of a local file, with the time of its last change, which no program can set. It tells apart
    # two files of one size and version.
    inode: str | None = None

    @property
    def stamp(self) -> tuple[int, str]:
        return self.size, self.version

    @property
    def suffix(self) -> str:
        return posixpath.splitext(name_of(self.url))[1].lower()

    @property
    def stem(self) -> str:
        return readable(posixpath.splitext(name_of(self.url))[0])


def is_remote(url: str) -> bool:
    return "://" in url


def is_on_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def locate(source: str | os.PathLike[str]) -> str:
    """An absolute path with forward slashes, or a URL."""
    text = os.fspath(source).removeprefix("file://")
    if is_remote(text):
        return text.rstrip("/")
    return Path(os.path.normpath(Path(text).expanduser().absolute())).as_posix()


def join(folder: str, path: str) -> str:
    if is_remote(path):
        return path
    if not is_remote(folder):
        return locate(Path(folder, path))
    if is_on_web(folder):
        return urljoin(f"{folder}/", path)
    protocol, _, rest = folder.partition("://")
    return f"{protocol}://{posixpath.normpath(posixpath.join(rest, path))}"


def path_of(url: str) -> str:
    """Without what a web address adds to the names of files: escapes, and a query.

    >>> path_of("https://example.org/caf%C3%A9%201/a.dng?raw=1")
    '/café 1/a.dng'
    """
    return unquote(urlsplit(url).path) if is_on_web(url) else url


def name_of(url: str) -> str:
    return path_of(url).rpartition("/")[2]


def parent_of(url: str) -> str:
    return (urljoin(url, ".") if is_on_web(url) else url).rpartition("/")[0] or "/"


def readable(name: str) -> str:
    """A file's name as text that can be stored: bytes that are not UTF-8 are read as Latin-1."""
    name = name.encode(errors="surrogateescape").decode(errors="surrogateescape")  # in any locale
    return "".join(chr(ord(c) - 0xDC00) if "\udc80" <= c <= "\udcff" else c for c in name)


def is_folder(url: str) -> bool:
    if is_on_web(url):  # where a folder is an index page, and fsspec takes every page for one
        info = _info(url) or _info(f"{url}/") or {}
        return info.get("mimetype") == "text/html"
    with file_system(url) as (system, path):
        return bool(system.isdir(path))


def find(url: str) -> File | None:
    """The file at `url`, or None."""
    if not is_remote(url):
        try:
            status = Path(url).stat()
        except (OSError, ValueError):
            return None
        inode = f"{status.st_ino}-{status.st_ctime_ns}"
        file = File(url, status.st_size, str(status.st_mtime_ns), inode)
        return file if stat.S_ISREG(status.st_mode) else None
    info = _info(url)
    return remote_file(url, info) if info and info["type"] == "file" else None


def _info(url: str) -> dict[str, Any] | None:
    with file_system(url) as (system, path):
        try:
            return dict(system.info(path))
        except FileNotFoundError as error:
            # fsspec says this of whatever goes wrong with a web server.
            cause = error.__cause__
            if is_on_web(url) and cause and getattr(cause, "status", None) not in _NOT_THERE:
                raise cause from None
            return None


def list_files(
    system: Any, folder: str, is_ignored: Callable[[str], bool]
) -> Iterator[dict[str, Any]]:
    """All below `folder`. fsspec's `find` would leave out a folder that it fails to list."""
    for info in system.ls(folder, detail=True):
        path = path_of(info["name"]).rstrip("/")
        if not path.startswith(f"{path_of(folder).rstrip('/')}/") or is_ignored(name_of(path)):
            continue
        if info["type"] == "directory":
            yield from list_files(system, info["name"], is_ignored)
        elif info["type"] == "file":
            yield info


def remote_file(url: str, info: dict[str, Any]) -> File:
    version = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")
    return File(url, info.get("size") or 0, version)


@contextmanager
def file_system(url: str) -> Iterator[tuple[Any, str]]:
    try:
        # fsspec would read `::` in a local name as a chain of file systems.
        system, path = url_to_fs(url) if is_remote(url) else (LocalFileSystem(), url)
        system.invalidate_cache()
        yield system, path
    except (FileNotFoundError, DndxError):
        raise
    except Exception as error:  # each file system raises its own kinds
        # A web server may fail for one file, but an object store that fails would for all.
        is_outage = is_remote(url) and not (is_on_web(url) or isinstance(error, PermissionError))
        kind = UnusableStoreError if is_outage else DndxError
        raise kind(f"{url} cannot be reached: {error}") from error


@contextmanager
def open_lazily(url: str) -> Iterator[IO[bytes]]:
    """For a look at a header: of a remote file, only the parts that are read are fetched."""
    with (
        file_system(url) as (system, path),
        system.open(path, "rb", block_size=_HEADER_BLOCK) as file,
    ):
        yield file


def open_file(url: str) -> IO[bytes]:
    """A seekable binary file. A remote one is fetched whole, since decoders jump about in it."""
    try:
        if not is_remote(url):
            return Path(url).open("rb")
        with file_system(url) as (system, path):
            return io.BytesIO(system.cat_file(path))
    except FileNotFoundError:
        raise MissingFileError(
            f"{url} does not exist for the process on {socket.gethostname()} that should read it. "
            "On a cluster every worker must see the files: put them on a shared file system or "
            "in an object store."
        ) from None
    except OSError as error:
        raise DndxError(f"{url} cannot be read: {error.strerror}.") from None
