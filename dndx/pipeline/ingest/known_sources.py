"""What a store remembers of a source: its options, and where it was before it moved.

Each capture names the source that listed it, and that source's options.
"""

import logging
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.errors import DndxError, UsageError, refuse_cluster_options
from dndx.pipeline.ingest.diff import Checksums
from dndx.sources import urls
from dndx.sources.listing import (
    FoundSource,
    Listing,
    Source,
    find_source,
    is_catalog,
    is_in_memory,
    list_source,
)
from dndx.sources.overrides import FIELDS, check_overrides
from dndx.store.captures import from_result
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)

_OPTIONS = (*FIELDS, "encoding")


@dataclass(frozen=True)
class KnownSource:
    """A source, listed with the options that are stated now and those that its store remembers."""

    listing: Listing
    options: dict[str, str]  # as the command line takes them
    checksums: Checksums
    moved: list[Capture]  # the captures that name its former place, as they should read now


def recall_source(
    source: Source, store: Location | None, stated: Mapping[str, Any], forget: str | Iterable[str]
) -> KnownSource:
    """List the source. The store is only read, and need not exist yet."""
    given, forgotten = _as_words(stated), _option_names(forget)
    found, stored = find_source(source), _oldest_first(store)
    checksums = Checksums(stored)
    by_source: dict[str, list[Capture]] = defaultdict(list)
    for capture in stored:
        by_source[capture.details.listed_in].append(capture)
    own = by_source.pop(found.url, [])
    others = [captures for url, captures in by_source.items() if url]

    def in_force(captures: Sequence[Capture]) -> dict[str, str]:
        remembered = _last_options(captures) if captures else {}
        return {name: word for name, word in remembered.items() if name not in forgotten} | given

    inherited = (
        options
        for captures in others
        if (options := in_force(captures)) != given
        and _is_moved_or_copied(found, options, captures, checksums)
    )
    options = in_force(own) if own else next(inherited, given)
    if kept := [f"--{n.replace('_', '-')}={word}" for n, word in options.items() if n not in given]:
        logger.info("The store remembers %s for this source; --forget drops one.", shlex.join(kept))
    listing = list_source(found, **options)
    own_files = {capture.source for capture in own}
    new = [entry.file for entry in listing.entries if entry.file.url not in own_files]
    moved = []
    for captures in others:
        # With less than half of its files, this may be a part of a shoot whose disk is unplugged.
        is_gone = _is_gone(captures[0].details.listed_in)
        if is_gone and 2 * len(_held_by(new, captures, checksums)) >= len(captures):
            moved += [_moved(capture, found.url) for capture in captures]
    return KnownSource(listing, options, checksums, moved)


def _as_words(stated: Mapping[str, Any]) -> dict[str, str]:
    refuse_cluster_options(stated)
    checked = check_overrides({name: v for name, v in stated.items() if name != "encoding"})
    return {
        name: value if isinstance(value, str) else ",".join(map(str, np.ravel(checked[name])))
        for name, value in stated.items()
        if value is not None
    }


def _option_names(forget: str | Iterable[str]) -> set[str]:
    typed = [forget] if isinstance(forget, str) else forget
    names = {name.lstrip("-").replace("-", "_") for name in typed}
    if unknown := sorted(names - set(_OPTIONS)):
        raise UsageError(f"{unknown[0]!r} cannot be forgotten; what can is {', '.join(_OPTIONS)}.")
    return names


def _oldest_first(store: Location | None) -> list[Capture]:
    if store is None:
        return []
    try:
        opened = Store.open(store)
    except DndxError:  # there is none yet; `ingest` meets any other fault as it makes one
        return []
    results = sorted(opened.scan("captures").current.values(), key=lambda result: result.written)
    return [from_result(result) for result in results]


def _last_options(captures: Sequence[Capture]) -> dict[str, str]:
    """Those of the newest capture. The others' differ only after an interrupted command."""
    details = captures[-1].details
    if details.options is not None:
        return details.options
    # Stores once kept no options. Without a catalog or a data set, nothing else stated anything.
    return {} if is_catalog(details.listed_in) or details.dataset else _as_words(details.stated)


def _is_moved_or_copied(
    found: FoundSource, options: dict[str, str], captures: Sequence[Capture], checksums: Checksums
) -> bool:
    """Whether this is the source of those captures in another place, or a copy of a part of it.

    A folder that holds it among others is not, nor is another catalog of its files.
    """
    former = captures[0].details.listed_in
    is_gone = _is_gone(former)
    # A script states its options for each list, and one list may be a part of another.
    if is_catalog(former) != is_catalog(found.url) or is_in_memory(former) or found.rows:
        return False
    if is_catalog(former) and not is_gone and urls.name_of(former) != urls.name_of(found.url):
        return False
    try:
        files = {entry.file for entry in list_source(found, **options).entries}
    except DndxError:  # those options do not fit it
        return False

    def place(url: str, source: str) -> object:
        """In a source that is gone, files and folders may have been renamed as well."""
        if is_catalog(source):
            return None if is_gone else urls.name_of(url)
        return url.removeprefix(source).count("/") if is_gone else url.removeprefix(source)

    places = {place(capture.source, former) for capture in captures}
    alike = [file for file in files if place(file.url, found.url) in places]
    shared = {capture.source for capture in _held_by(alike, captures, checksums)}
    return 2 * len(shared) >= min(len(files), len({capture.source for capture in captures})) > 0


def _held_by(
    files: Iterable[urls.File], captures: Sequence[Capture], checksums: Checksums
) -> list[Capture]:
    """The captures that were made from the bytes of one of these files."""
    sizes = {capture.details.stamp[0] for capture in captures if capture.details.stamp}
    found = set(checksums.of(file for file in files if file.size in sizes).values())
    return [capture for capture in captures if capture.details.checksum in found]


def _is_gone(url: str) -> bool:
    try:
        return is_in_memory(url) or (not urls.is_folder(url) and urls.find(url) is None)
    except DndxError:  # out of reach just now, which is not gone
        return False


def _moved(capture: Capture, url: str) -> Capture:
    """The capture of a source that is now at `url`. A file that went with it has its new path."""
    former, path = capture.details.listed_in, capture.source
    old, new = (urls.parent_of(u) if is_catalog(u) else u for u in (former, url))
    if path.startswith(f"{old}/") and _is_gone(path):
        path = new + path.removeprefix(old)
    return replace(capture, source=path).with_details(listed_in=url)
