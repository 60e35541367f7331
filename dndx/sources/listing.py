"""What a SOURCE holds: a folder, a catalog, a public data set or one file. Reads no pixels."""

import logging
import os
from dataclasses import dataclass, replace
from typing import Any

from dndx.errors import DndxError, Failure, refuse_cluster_options
from dndx.sources import urls
from dndx.sources.catalog.read import CATALOG_SUFFIXES, read_catalog
from dndx.sources.datasets import recognise, sidd_blocks_beside
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import RAW_SUFFIXES, folder_entries, walk
from dndx.sources.overrides import check_overrides
from dndx.sources.urls import File

logger = logging.getLogger(__name__)

Source = str | os.PathLike[str]


@dataclass(frozen=True)
class FoundSource:
    """Where a source is, which no option changes."""

    url: str  # of the folder or the file, or of the catalog that the folder holds
    file: File | None  # unless it is a folder without a catalog
    files: dict[str, File]  # below the folder, by relative path


@dataclass(frozen=True)
class Listing:
    url: str
    entries: list[SourceFrame]
    failures: list[Failure]


def find_source(source: Source) -> FoundSource:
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
    if len(own) > 1:
        raise DndxError(f"{url} holds several catalogs. Give the one to follow as the source.")
    if own:
        logger.info("Following the catalog %s.", own[0].url)
        return FoundSource(own[0].url, own[0], files)
    return FoundSource(url, None, files)


def is_catalog(url: str) -> bool:
    return urls.name_of(url).lower().endswith(CATALOG_SUFFIXES)


def list_source(
    source: Source | FoundSource, *, encoding: str | None = None, **overrides: Any
) -> Listing:
    """The frames of a source. `overrides` hold for all of them, over any catalog and tag."""
    refuse_cluster_options(overrides)
    overrides = check_overrides(overrides)
    found = source if isinstance(source, FoundSource) else find_source(source)
    url, file = found.url, found.file
    failures: list[Failure] = []
    if data_set := sidd_blocks_beside(file) if file else recognise(found.files):
        entries, failures = data_set
    elif file is None:
        entries = _list_folder(url, found.files, with_dumps="dtype" in overrides)
    elif is_catalog(url):
        entries, failures = read_catalog(file, encoding)
        raws = {file.url for file in found.files.values() if file.suffix in RAW_SUFFIXES}
        if unlisted := sorted(raws - {entry.file.url for entry in entries}):
            logger.warning(
                "The catalog leaves out %d raw files, such as %s.", len(unlisted), unlisted[0]
            )
    elif file.suffix in (".xls", ".xlsx", ".ods", ".numbers"):
        raise DndxError(f"{url} is a workbook. Save the sheet as CSV, and give that file.")
    else:
        entries = [SourceFrame(file)]
    scene = overrides.pop("scene", None)
    final = [replace(e, scene=scene or e.scene, overrides=e.overrides | overrides) for e in entries]
    return Listing(url, final, failures)


def _list_folder(url: str, files: dict[str, File], *, with_dumps: bool) -> list[SourceFrame]:
    if entries := folder_entries(files, with_dumps=with_dumps):
        return entries
    kinds = ", ".join(sorted({file.suffix for file in files.values()} - {""})[:8])
    raise DndxError(
        f"{url} holds no raw files and no other frames{f', only {kinds} files' if kinds else ''}. "
        "Set the camera to record raw; files with unusual names can be listed in a catalog."
    )
