"""What a SOURCE holds: a folder, a catalog, a public data set or one file. Reads no pixels."""

import logging
import os
from dataclasses import dataclass, field, replace
from typing import Any

from dndx.errors import DndxError, Failure, refuse_cluster_options
from dndx.sources import urls
from dndx.sources.catalog.read import CATALOG_SUFFIXES, read_catalog
from dndx.sources.datasets import recognise, sidd_blocks_beside
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import RAW_SUFFIXES, folder_entries, walk
from dndx.sources.overrides import check_overrides

logger = logging.getLogger(__name__)

Source = str | os.PathLike[str]


@dataclass(frozen=True)
class Listing:
    url: str  # of the folder, or of the catalog that was followed
    entries: list[SourceFrame]
    failures: list[Failure] = field(default_factory=list)
    is_catalog: bool = False


def list_source(source: Source, *, encoding: str | None = None, **overrides: Any) -> Listing:
    """The frames of a source. `overrides` hold for all of them, over any catalog and tag."""
    refuse_cluster_options(overrides)
    overrides = check_overrides(overrides)
    url = urls.locate(source)
    if urls.is_folder(url):
        listing = _list_folder(url, encoding, with_dumps="dtype" in overrides)
    elif (file := urls.find(url)) is None:
        raise urls.MissingFileError(
            f"{url} does not exist. Give a folder of raw files, a catalog or a data set."
        )
    elif file.suffix in CATALOG_SUFFIXES:
        listing = Listing(url, *read_catalog(file, encoding), is_catalog=True)
    elif file.suffix in (".xls", ".xlsx", ".ods", ".numbers"):
        raise DndxError(f"{url} is a workbook. Save the sheet as CSV, and give that file.")
    elif blocks := sidd_blocks_beside(file):
        listing = Listing(url, *blocks)
    else:
        listing = Listing(url, [SourceFrame(file)])
    scene = overrides.pop("scene", None)
    entries = [
        replace(e, scene=scene or e.scene, overrides=e.overrides | overrides)
        for e in listing.entries
    ]
    return replace(listing, entries=entries)


def _list_folder(url: str, encoding: str | None, *, with_dumps: bool) -> Listing:
    files = walk(url)
    catalogs = [f"catalog{suffix}" for suffix in CATALOG_SUFFIXES]
    own = [file for path, file in files.items() if path.lower() in catalogs]
    if len(own) > 1:
        raise DndxError(f"{url} holds several catalogs. Give the one to follow as the source.")
    if own:
        logger.info("Following the catalog %s.", own[0].url)
        entries, failures = read_catalog(own[0], encoding)
        raws = {file.url for file in files.values() if file.suffix in RAW_SUFFIXES}
        if unlisted := sorted(raws - {entry.file.url for entry in entries}):
            logger.warning(
                "The catalog leaves out %d raw files, such as %s.", len(unlisted), unlisted[0]
            )
        return Listing(own[0].url, entries, failures, is_catalog=True)
    if data_set := recognise(files):
        return Listing(url, *data_set)
    if entries := folder_entries(files, with_dumps=with_dumps):
        return Listing(url, entries)
    kinds = ", ".join(sorted({file.suffix for file in files.values()} - {""})[:8])
    raise DndxError(
        f"{url} holds no raw files and no other frames{f', only {kinds} files' if kinds else ''}. "
        "Set the camera to record raw; files with unusual names can be listed in a catalog."
    )
