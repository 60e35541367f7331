"""The files below a folder, without what operating systems and dndx itself leave there."""

import os
from collections.abc import Iterator
from pathlib import Path

from dndx.errors import DndxError
from dndx.sources.locations import File, find, is_remote, remote, remote_file

_LITTER = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information")


def walk(folder: str) -> dict[str, File]:
    """The files below a folder, by relative path, without hidden ones and without stores."""
    found = dict(_walk_remote(folder) if is_remote(folder) else _walk_local(folder))
    return dict(sorted(found.items()))


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name.endswith(".zarr") or name in _LITTER


def _walk_local(folder: str) -> Iterator[tuple[str, File]]:
    def refuse(error: OSError) -> None:
        raise DndxError(f"The folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent)
        is_loop = here.is_symlink() and here.resolve() in [p.resolve() for p in here.parents]
        if is_loop or "zarr.json" in names:
            folders.clear()
            continue
        folders[:] = [f for f in folders if not _is_litter(f) and f != "lost+found"]
        for path in (here / name for name in names if not _is_litter(name)):
            # A broken link is listed, so that reading it fails by name.
            file = find(path.as_posix()) or File(path.as_posix(), 0, "")
            yield path.relative_to(folder).as_posix(), file


def _walk_remote(folder: str) -> Iterator[tuple[str, File]]:
    with remote(folder) as (system, root):
        for path, info in system.find(root, detail=True).items():
            relative = path.removeprefix(root).lstrip("/")
            if info["type"] == "file" and not any(map(_is_litter, relative.split("/"))):
                yield relative, remote_file(f"{folder}/{relative}", info)
