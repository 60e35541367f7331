"""A folder of frames, as it comes off a card or as someone has sorted it."""

import logging
import re
from collections.abc import Mapping

from dndx.sources.entry import Entry
from dndx.sources.locations import File, readable

logger = logging.getLogger(__name__)

RAW_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in (
        *("3fr", "arw", "cap", "cr2", "cr3", "crw", "dcr", "dcs", "dng", "erf", "fff", "gpr"),
        *("iiq", "k25", "kdc", "mdc", "mef", "mos", "mrw", "nef", "nrw", "orf", "ori", "pef"),
        *("raf", "raw", "rw2", "rwl", "sr2", "srf", "srw", "x3f"),
    )
)
_PLAIN_SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".mat")
_DUMP_SUFFIXES = (".bin", ".dat")
_CARD_FOLDER = re.compile(r"[1-9]\d\d(?=.*[A-Z])[A-Z0-9_]{5}")  # 100CANON, 101_FUJI; no date


def is_on_card(url: str) -> bool:
    """Cameras fill such folders with any number of scenes, and use the same names again."""
    folders = url.split("/")[-3:-1]
    return bool(_CARD_FOLDER.fullmatch(folders[-1])) or "DCIM" in folders


def frames_in(files: Mapping[str, File], *, with_dumps: bool = False) -> dict[str, File]:
    """The raw files. Pictures beside them are their renders; without raws they are the frames."""
    raws = {path: file for path, file in files.items() if file.suffix in RAW_SUFFIXES}
    suffixes = _PLAIN_SUFFIXES + _DUMP_SUFFIXES * with_dumps
    return raws or {path: file for path, file in files.items() if file.suffix in suffixes}


def folder_entries(files: Mapping[str, File], *, with_dumps: bool) -> list[Entry]:
    """A sub-folder is a scene, named by its path. Loose frames are left to be grouped."""
    entries = []
    frames = frames_in(files, with_dumps=with_dumps)
    stems = {file.stem for file in frames.values()}
    if others := [f for f in files.values() if f.suffix in _PLAIN_SUFFIXES and f.stem not in stems]:
        logger.info(
            "Only the raw files are read. If the %d others, such as %s, are frames too, list them "
            "in a catalog.",
            *(len(others), others[0].url),
        )
    for path, file in frames.items():
        folder = path.rpartition("/")[0]
        is_loose = not folder or is_on_card(path)
        entries.append(Entry(file, None if is_loose else readable(folder)))
    return entries
