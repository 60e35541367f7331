"""Match a folder's files against the layouts in catalogs/datasets."""

import importlib
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import yaml

from dndx.errors import DndxError, Failure
from dndx.shipped import CATALOGS
from dndx.sources.entry import Entry
from dndx.sources.folder import RAW_SUFFIXES, folder_entries
from dndx.sources.locations import File

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Found:
    """A file of a data set, with the named parts of its path."""

    file: File
    scene: str
    parts: dict[str, str]


@dataclass(frozen=True)
class Layout:
    """A data set. The module of its name turns each file that is found into an entry."""

    name: str
    credit: str
    description: str
    frames: str | list[str]  # regular expressions for a frame's whole path, in any letter case
    scene: str  # made of their named groups
    cameras: dict[str, str] = field(default_factory=dict)
    colour_filters: dict[str, str] = field(default_factory=dict)
    misaligned: list[str] = field(default_factory=list)

    def match(self, file: File) -> Found | None:
        for pattern in [self.frames] if isinstance(self.frames, str) else self.frames:
            if matched := re.fullmatch(pattern, file.url, re.IGNORECASE):
                parts = matched.groupdict("")
                return Found(file, self.scene.format(**parts), parts)
        return None


@cache
def shipped_layouts() -> tuple[Layout, ...]:
    paths = sorted((CATALOGS / "datasets").glob("*.yaml"))
    return tuple(Layout(**yaml.safe_load(path.read_text("utf-8"))) for path in paths)


def recognise(files: Mapping[str, File]) -> tuple[list[Entry], list[Failure]] | None:
    """The entries of the data sets among these files, or None if there is none."""
    entries, failures, rest = [], [], dict(files)
    for layout in shipped_layouts():
        found = {path: frame for path, file in rest.items() if (frame := layout.match(file))}
        if not found:
            continue
        logger.info("Reading %d frames as the data set %s.", len(found), layout.name)
        module = importlib.import_module(f"{__package__}.{layout.name.lower()}")
        entry_of = module.Reader(layout).entry
        for path, frame in found.items():
            del rest[path]
            try:
                entries.append(entry_of(frame))
            except DndxError as error:
                failures.append(Failure(frame.file.url, str(error)))
    if len(rest) == len(files):
        return None
    raws = {path: file for path, file in rest.items() if file.suffix in RAW_SUFFIXES}
    return entries + folder_entries(raws, with_dumps=False), failures
