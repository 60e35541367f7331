"""A folder of frames, as it comes off a card or as someone has sorted it."""

import logging
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from dndx.errors import DndxError
from dndx.sources.entry import SourceFrame
from dndx.sources.urls import (
    File,
    file_system,
    find,
    is_on_web,
    is_remote,
    list_files,
    name_of,
    path_of,
    readable,
    remote_file,
)

logger = logging.getLogger(__name__)

_IGNORED = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information")

RAW_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in (
        *("3fr", "arw", "cap", "cr2", "cr3", "crw", "dcr", "dcs", "dng", "erf", "fff", "gpr"),
        *("iiq", "k25", "kdc", "mdc", "mef", "mos", "mrw", "nef", "nrw", "orf", "ori", "pef"),
        *("raf", "raw", "rw2", "rwl", "sr2", "srf", "srw", "x3f"),
    )
)
_ARRAY_SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".mat", ".fits", ".fit", ".fts", ".fz")
_DUMP_SUFFIXES = (".bin", ".dat")
# Sub-folders that part a scene's frames by role, by their names without word separators.
_ROLE_FOLDERS = {
    **dict.fromkeys(("gt", "groundtruth", "clean", "ref", "reference", "references"), "reference"),
    **dict.fromkeys(("noisy", "input"), "noisy"),
}
_CARD_FOLDER = re.compile(r"[1-9]\d\d(?=.*[A-Z])[A-Z0-9_]{5}")  # 100CANON, 101_FUJI; no date


def folder_entries(files: Mapping[str, File], *, with_dumps: bool) -> list[SourceFrame]:
    """A sub-folder is a scene, named by its path. Loose frames are left to be grouped."""
    entries = []
    frames = _frames_in(files, with_dumps=with_dumps)
    stems = {file.stem for file in frames.values()}
    if others := [f for f in files.values() if f.suffix in _ARRAY_SUFFIXES and f.stem not in stems]:
        logger.info(
            "Only the raw files are read. If the %d others, such as %s, are frames too, list them "
            "in a catalog.",
            *(len(others), others[0].url),
        )
    by_role = _entries_by_role(frames)
    for path, file in frames.items():
        entries.append(by_role.get(path) or SourceFrame(file, scene_by_folder(path)))
    return entries


def scene_by_folder(path: str) -> str | None:
    """Of a file below a source. None if it is left to be grouped."""
    folder = path.rpartition("/")[0]
    return None if not folder or _is_on_card(path) else readable(folder)


def _entries_by_role(frames: Mapping[str, File]) -> dict[str, SourceFrame]:
    """The frames of scenes that keep their references in a sub-folder such as gt/."""
    roles: dict[str, dict[str, dict[str, File]]] = defaultdict(lambda: defaultdict(dict))
    for path, file in frames.items():
        folder = path.rpartition("/")[0]
        parent, _, name = folder.rpartition("/")
        role = _ROLE_FOLDERS.get(re.sub("[ _-]", "", name.lower()))
        roles[parent if role else folder][role or "noisy"][path] = file
    entries = {}
    for folder, files in roles.items():
        if len(files) < 2:
            continue
        references, noisy = ({f.stem for f in files[r].values()} for r in ("reference", "noisy"))
        # A data set's two folders have a file of one name for each scene.
        is_by_name = len(references) > 1 and len(references & noisy) > len(references) / 2
        for role, members in files.items():
            for path, file in members.items():
                scene = posixpath.join(folder, file.stem) if is_by_name else folder
                scene = readable(scene or name_of(path_of(file.url).removesuffix(f"/{path}")))
                entries[path] = SourceFrame(file, scene, defaults={"role": role})
    return entries


def _frames_in(files: Mapping[str, File], *, with_dumps: bool) -> dict[str, File]:
    """The raw files. Pictures beside them are their renders; without raws they are the frames."""
    raws = {path: file for path, file in files.items() if file.suffix in RAW_SUFFIXES}
    suffixes = _ARRAY_SUFFIXES + _DUMP_SUFFIXES if with_dumps else _ARRAY_SUFFIXES
    return raws or {path: file for path, file in files.items() if file.suffix in suffixes}


def walk(folder: str) -> dict[str, File]:
    """The files below a folder, by relative path, without hidden ones and without stores."""
    found = dict(_walk_remote(folder) if is_remote(folder) else _walk_local(folder))
    return dict(sorted(found.items()))


def _is_ignored(name: str) -> bool:
    return name.startswith(".") or name.endswith(".zarr") or name in _IGNORED


def _walk_local(folder: str) -> Iterator[tuple[str, File]]:
    def refuse(error: OSError) -> None:
        raise DndxError(f"The folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent)
        is_loop = here.is_symlink() and here.resolve() in [p.resolve() for p in here.parents]
        if is_loop or "zarr.json" in names:
            folders.clear()
            continue
        folders[:] = [f for f in folders if not _is_ignored(f) and f != "lost+found"]
        for path in (here / name for name in names if not _is_ignored(name)):
            # A broken link is listed, so that reading it fails by name.
            file = find(path.as_posix()) or File(path.as_posix(), 0, "")
            yield path.relative_to(folder).as_posix(), file


def _walk_remote(folder: str) -> Iterator[tuple[str, File]]:
    with file_system(folder) as (system, root):
        for info in list_files(system, root, _is_ignored):
            relative = path_of(info["name"]).removeprefix(path_of(root)).lstrip("/")
            url = info["name"] if is_on_web(folder) else f"{folder}/{relative}"
            yield relative, remote_file(url, info)


def _is_on_card(url: str) -> bool:
    """Cameras fill such folders with any number of scenes."""
    folders = url.split("/")[-3:-1]
    return bool(_CARD_FOLDER.fullmatch(folders[-1])) or "DCIM" in folders
