"""Whole files under a path or an fsspec URL. A file appears complete or not at all."""

import errno
import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import dndx
from dndx.errors import DndxError, UsageError
from dndx.store.systems import Disk, Remote

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class UnusableStoreError(DndxError):
    """No other result could be stored either, so a batch stops at the first of these."""


class Files:
    """The files below one root. Holds only the URL, so that it travels to workers cheaply."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location).removeprefix("file://").removeprefix("local://")
        if not text:
            raise UsageError("The store's name is empty. Give a path or a URL.")
        self.url = text.rstrip("/") if "://" in text else str(Path(text).expanduser().absolute())
        self._version = dndx.__version__

    @property
    def local_path(self) -> Path | None:
        return None if "://" in self.url else Path(self.url)

    def read(self, names: Sequence[str]) -> list[bytes | None]:
        """The content of each file, or None where there is none."""
        with self._reading() as system:
            return system.read(names)

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds; nothing if there is no such folder."""
        with self._reading() as system:
            return sorted(system.names(folder))

    def walk(self, folder: str) -> list[str]:
        """The paths, from the root, of all files below a folder."""
        with self._reading() as system:
            return system.walk(folder)

    def write(self, contents: Mapping[str, bytes]) -> None:
        with self._changing() as system:
            system.write(contents)

    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        with self._changing() as system:
            system.remove(name)

    def unseen(self) -> UnusableStoreError:
        """The error of a task that finds no store where the command found one."""
        return UnusableStoreError(
            f"The worker on {socket.gethostname()} cannot see the store {self.url}. Put the store "
            "on a file system that all workers share, or in an object store."
        )

    def _system(self) -> Disk | Remote:
        return Remote(self.url) if "://" in self.url else Disk(self.url)

    @contextmanager
    def _reading(self) -> Iterator[Disk | Remote]:
        try:
            yield self._system()
        except Exception as error:  # each file system raises its own kinds
            remedy = "Check your right to read there"
            if isinstance(error, ImportError):
                remedy = "For S3, install dndx with its `s3` extra"
            elif self.local_path is None:
                remedy = "Check the URL, the endpoint and the credentials on that machine"
            raise DndxError(
                f"{self.url} cannot be read on {socket.gethostname()}: {_cause(error)}. {remedy}."
            ) from error

    @contextmanager
    def _changing(self) -> Iterator[Disk | Remote]:
        if self._version != dndx.__version__:  # a worker that joined in mid-run
            raise UnusableStoreError(
                f"The worker on {socket.gethostname()} has dndx version {dndx.__version__}, but "
                f"this command is version {self._version}. Install the same on every worker."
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


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
