"""Files that dndx writes outside a store, and their names.

A file is written whole or not at all, and it replaces only what dndx wrote and nobody has changed
since. To know that, a hidden folder beside it keeps its checksum.
"""

import errno
import hashlib
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dndx.errors import DndxError

PARTIAL = ".dndx-partial"  # ends the name of a file that is still being written
_CHECKSUMS = ".dndx"
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP)  # of some network file systems, for a folder
_LONGEST_NAME = 200  # bytes, which leaves room for a suffix

# What some file system forbids or reads as a path, what would hide a folder from ingest, and the
# sign that escapes them.
_UNSAFE = re.compile(r'[%<>:"/\\|?*\x00-\x1f\x7f]|^[. ]|[. ]$|\.(?=zarr$)')


def write_whole(
    path: Path, write: Callable[[Path], object], *, make_folder: bool = False, force: bool = False
) -> None:
    """Let `write` fill a file beside `path`, put it on the disk, and rename it.

    A task leaves `make_folder` off: a folder that its worker cannot see is not a shared one.
    `force` keeps no checksum, for a caller that has its own way to know that nothing is lost.
    """
    if not make_folder and not path.parent.is_dir():
        raise DndxError(f"A worker cannot see {path.parent}. Name a folder that all workers share.")
    try:
        make_folders(path.parent)
        with _beside(path) as partial:
            write(partial)
            if not force:
                _claim(path, _checksum(partial))
            flush(partial)
            partial.replace(path)
        flush(path.parent)
    except OSError as error:
        raise DndxError(
            f"{path} cannot be written: {error.strerror or error}. Free some space or check your "
            "rights, then run the same command again; finished files are kept."
        ) from error


def write_text(path: Path, text: str) -> None:
    """`write_whole` for the command's own files, in UTF-8."""
    write_whole(path, lambda partial: partial.write_bytes(text.encode()), make_folder=True)


def check_replaceable(path: Path) -> None:
    """Raise if `path` holds anything but what dndx wrote. Call it before work that takes long."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    noted = _noted(path)
    if not (path.is_file() and noted and _checksum(path) in noted):
        why = "was changed after dndx wrote it" if noted else "is not known to be from dndx"
        raise DndxError(
            f"{path} {why}, and was left as it is. Move or delete it, or give another name."
        )


def check_folder_replaceable(folder: Path) -> None:
    """Raise if `folder` holds anything but files that dndx wrote."""
    for path in sorted(folder.iterdir()) if folder.is_dir() else [folder]:
        if path.name != _CHECKSUMS:
            check_replaceable(path)


def remove_own(path: Path) -> None:
    """Delete a file that is known to be from dndx, and its checksum."""
    path.unlink(missing_ok=True)
    _note_of(path).unlink(missing_ok=True)
    with suppress(OSError):  # it holds those of other files
        _note_of(path).parent.rmdir()


def make_folders(folder: Path) -> None:
    """A new folder outlasts a power cut only once the one that holds it is flushed."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in missing:
        flush(each.parent)


def flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk."""
    is_windows = sys.platform == "win32"  # which flushes no folder, and no file opened to read
    if is_windows and path.is_dir():
        return
    try:
        descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
    except (FileNotFoundError, PermissionError):  # removed meanwhile, or a folder not to be listed
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _note_of(path: Path) -> Path:
    return path.parent / _CHECKSUMS / f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:32]}"


def _noted(path: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return _note_of(path).read_text("ascii").split()
    return []


def _claim(path: Path, checksum: str) -> None:
    """Note the checksum of the file that is about to take the place of `path`, if it may."""
    before = _checksum(path) if path.is_file() else None
    if before != checksum:
        check_replaceable(path)
    checksums = {checksum, before or checksum}  # after a crash, either file may be there
    note = _note_of(path)
    make_folders(note.parent)
    with _beside(path) as partial:
        partial.write_text("\n".join(sorted(checksums)), "ascii")
        flush(partial)
        partial.replace(note)
    flush(note.parent)


def escaped_name(text: str) -> str:
    """A file name that different texts never share. Of a very long one, the end is a digest.

    >>> escaped_name("day 1/desk?")
    'day 1%2Fdesk%3F'
    """
    name = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", text)
    if len(encoded := name.encode()) <= _LONGEST_NAME:
        return name
    digest = hashlib.sha256(encoded).hexdigest()[:16]
    return f"{encoded[: _LONGEST_NAME - len(digest) - 1].decode(errors='ignore')}~{digest}"


def plain_name(text: str, *, gap: str, length: int, keep: str = "") -> str:
    """A file name that is easy to type: letters, digits, `keep`, and `gap` for all else.

    >>> plain_name("day 1/desk?", gap="_", length=50)
    'day_1_desk_'
    """
    return re.sub(rf"[^\w{re.escape(keep)}]+", gap, text)[:length]
