"""Files that dndx writes outside a store: whole or not at all, and named safely on any system."""

import re
import uuid
from collections.abc import Callable
from pathlib import Path

from dndx.errors import DndxError

PARTIAL = ".dndx-partial"  # ends the name of a file that is still being written

# What some file system forbids or reads as a path, what would hide a folder from ingest, and the
# sign that escapes them.
_UNSAFE = re.compile(r'[%<>:"/\\|?*\x00-\x1f\x7f]|^[. ]|[. ]$|\.(?=zarr$)')


def write_whole(path: Path, write: Callable[[Path], object], *, make_folder: bool = False) -> None:
    """Let `write` fill a file beside `path`, and rename it, so that no half file is ever seen.

    A task leaves `make_folder` off: a folder that its worker cannot see is not a shared one.
    """
    if not make_folder and not path.parent.is_dir():
        raise DndxError(f"A worker cannot see {path.parent}. Name a folder that all workers share.")
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DndxError(
            f"{path} cannot be written: {error.strerror or error}. Free some space or check your "
            "rights, then run the same command again; finished files are kept."
        ) from error


def escaped_name(text: str) -> str:
    """A file name from which the text can be told again, so different texts never share one.

    >>> escaped_name("day 1/desk?")
    'day 1%2Fdesk%3F'
    """
    return _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", text)


def plain_name(text: str, *, gap: str, length: int, keep: str = "") -> str:
    """A file name that is easy to type: letters, digits, `keep`, and `gap` for all else.

    >>> plain_name("day 1/desk?", gap="_", length=50)
    'day_1_desk_'
    """
    return re.sub(rf"[^\w{re.escape(keep)}]+", gap, text)[:length]
