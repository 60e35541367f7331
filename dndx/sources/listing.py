"""What a SOURCE holds: a folder, a catalog, a public data set or one file. Reads no pixels."""

import hashlib
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dndx.errors import DndxError, Failure, refuse_cluster_options
from dndx.sources import urls
from dndx.sources.catalog.read import (
    CATALOG_SUFFIXES,
    InMemory,
    read_catalog,
    read_rows,
    rows_in_memory,
)
from dndx.sources.catalog.rows import Row
from dndx.sources.datasets import recognise, sidd_blocks_beside
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import RAW_SUFFIXES, folder_entries, walk
from dndx.sources.overrides import check_overrides
from dndx.sources.urls import File

logger = logging.getLogger(__name__)

Source: TypeAlias = str | os.PathLike[str] | InMemory

_IN_MEMORY = "<list "  # starts what stands for the URL of a list or a data frame


@dataclass(frozen=True)
class FoundSource:
    """Where a source is, which no option changes."""

    url: str  # of the folder or the file, or of the catalog that the folder holds
    file: File | None  # unless it is a folder without a catalog
    files: dict[str, File]  # below the folder, by relative path
    rows: Sequence[Row] = ()  # of a list or a data frame


@dataclass(frozen=True)
class Listing:
    url: str
    entries: list[SourceFrame]
    failures: list[Failure]


def find_source(source: Source) -> FoundSource:
    if not isinstance(source, str | os.PathLike):
        rows = rows_in_memory(source)
        paths = sorted({urls.locate(row.cells["path"].text) for row in rows if "path" in row.cells})
        digest = hashlib.sha256(repr(paths).encode()).hexdigest()
        return FoundSource(f"{_IN_MEMORY}{digest[:12]}>", None, {}, rows)
    url = urls.locate(source)
    if not urls.is_folder(url):
        if (file := urls.find(url)) is None:
            raise urls.MissingFileError(
                f"{url} does not exist. Give a folder of raw files, a catalog or a data set."
            )
        return FoundSource(url, file, {})
    files = walk(url)
    catalogs = [f"catalog{suffix}" for suffix in CATALOG_SUFFIXES]
    own = [file for path, file in files.items() if path.lower() in catalogs]
    own = [file for file in own if file.suffix != ".xlsx"] or own  # a sheet yields to its export
    if len(own) > 1:
        raise DndxError(f"{url} holds several catalogs. Give the one to follow as the source.")
    if own:
        logger.info("Following the catalog %s.", own[0].url)
        return FoundSource(own[0].url, own[0], files)
    return FoundSource(url, None, files)


def is_catalog(url: str) -> bool:
    return urls.name_of(url).lower().endswith(CATALOG_SUFFIXES) or is_in_memory(url)


def is_in_memory(url: str) -> bool:
    """Such a source is known by the paths that it lists."""
    return url.startswith(_IN_MEMORY)


def list_source(
    source: Source | FoundSource, *, encoding: str | None = None, **overrides: Any
) -> Listing:
    """The frames of a source. `overrides` hold for all of them, over any catalog and tag."""
    refuse_cluster_options(overrides)
    overrides = check_overrides(overrides)
    found = source if isinstance(source, FoundSource) else find_source(source)
    url, file = found.url, found.file
    failures: list[Failure] = []
    with_dumps = "dtype" in overrides
    if found.rows:
        entries, failures = read_rows(found.rows, with_dumps=with_dumps)
    elif data_set := sidd_blocks_beside(file) if file else recognise(found.files):
        entries, failures = data_set
    elif file is None:
        entries = _list_folder(url, found.files, with_dumps=with_dumps)
    elif is_catalog(url):
        entries, failures = read_catalog(file, encoding, with_dumps=with_dumps)
        raws = {file.url for file in found.files.values() if file.suffix in RAW_SUFFIXES}
        if unlisted := sorted(raws - {entry.file.url for entry in entries}):
            logger.warning(
                "The catalog leaves out %d raw files, such as %s.", len(unlisted), unlisted[0]
            )
    elif file.suffix in (".xls", ".xlsm", ".ods", ".numbers"):
        raise DndxError(f"{url} is a workbook. Save the sheet as .xlsx or CSV, and give that file.")
    else:
        entries = [SourceFrame(file)]
    scene = overrides.pop("scene", None)
    final = [replace(e, scene=scene or e.scene, overrides=e.overrides | overrides) for e in entries]
    _warn_of_like_names(final)
    return Listing(url, final, failures)


def _warn_of_like_names(entries: Sequence[SourceFrame]) -> None:
    firsts: dict[str, str] = {}
    for scene in dict.fromkeys(entry.scene for entry in entries if entry.scene):
        if (first := firsts.setdefault(scene.casefold(), scene)) != scene:
            logger.warning("The folders %s and %s are two scenes, and share no pair.", first, scene)


def _list_folder(url: str, files: dict[str, File], *, with_dumps: bool) -> list[SourceFrame]:
    if entries := folder_entries(files, with_dumps=with_dumps):
        return entries
    kinds = ", ".join(sorted({file.suffix for file in files.values()} - {""})[:8])
    raise DndxError(
        f"{url} holds no raw files and no other frames{f', only {kinds} files' if kinds else ''}. "
        "Set the camera to record raw; files with unusual names can be listed in a catalog."
    )
