"""Bring the frames of a source into a store. A second run does only what has changed."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dndx.capture import Capture
from dndx.errors import Failure
from dndx.pipeline import ingest_tasks as tasks
from dndx.sources.changes import Changes, asks_for, origin, repeated_shots
from dndx.sources.entry import Entry
from dndx.sources.folder import is_on_card
from dndx.sources.listing import Listing, Source, list_source
from dndx.sources.places import find_places
from dndx.sources.scenes import assign_scenes
from dndx.store.captures import read_captures, update_origin
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


@dataclass
class Ingested:
    """The captures of the source: `added` were decoded now, and `kept` were in the store."""

    added: list[Capture] = field(default_factory=list)
    kept: list[Capture] = field(default_factory=list)
    removed: list[Capture] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def ingest(source: Source, store: Location, *, prune: bool = False, **options: Any) -> Ingested:
    """Decode a folder, a catalog or a public data set into a store, which is made if need be.

    `options` are `encoding`, for a catalog, and the columns of a catalog, such as `iso=800` or
    `cfa="RGGB"`, which then hold for every frame. `prune` removes the captures that an earlier
    ingest took from this source and that it no longer lists. A file that fails is named in the
    result, and the rest go on.
    """
    listing = list_source(source, **options)
    store = Store.open(store, create=True)
    result = Ingested(failures=list(listing.failures))
    with store.writing():
        stored = read_captures(store)
        changes = Changes(listing.entries, stored)
        result.kept += changes.unchanged
        previous = _follow_moves(store, listing, changes, result)
        entries = _with_scenes(changes.stale, previous, stored, result)
        places = find_places(entries, previous, stored)
        calls = {i: (entry, places[i], store, listing.url) for i, entry in entries.items()}
        added, failures = tasks.run_each("ingest", calls, tasks.store_capture)
        result.added += added.values()
        result.failures += failures
        store.tidy("captures")
        _drop_repeats(store, result)
        _drop_unlisted(store, listing, list(changes.unmatched.values()), result, prune=prune)
    tasks.log_doubts(result.added)
    return result


def _follow_moves(
    store: Store, listing: Listing, changes: Changes, result: Ingested
) -> dict[int, Capture]:
    """Settle the files whose bytes are stored already. Returns what the others replace."""
    calls = {index: (changes.stale[index],) for index in changes.worth_a_checksum()}
    checksums, _ = tasks.run_each("compare", calls, tasks.checksum)  # decoding reports the failures
    previous = changes.predecessors(checksums)
    for index, capture in previous.items():
        entry = changes.stale[index]
        if checksums.get(index) == capture.details.get("checksum", "") and asks_for(entry, capture):
            details = capture.details | origin(entry) | {"listed_in": listing.url}
            result.kept.append(replace(capture, source=entry.file.url, details=details))
            update_origin(store, result.kept[-1])
            del changes.stale[index]
    return previous


def _with_scenes(
    stale: Mapping[int, Entry],
    previous: dict[int, Capture],
    stored: Sequence[Capture],
    result: Ingested,
) -> dict[int, Entry]:
    """Give loose frames a scene, which takes a look at their pixels."""
    loose = {index: (entry,) for index, entry in stale.items() if entry.scene is None}
    seen, failures = tasks.run_each("group", loose, tasks.look)
    result.failures += failures
    scenes = {}
    for index in seen.keys() & previous.keys():
        times = {c.details.get("taken_at") for c in (seen[index], previous[index])}
        if is_on_card(seen[index].source) and len(times) > 1:
            del previous[index]  # the card was formatted, and this is another photograph
        else:
            scenes[index] = previous[index].scene
    new = [index for index in seen if index not in scenes]
    taken = {c.scene for c in stored} | {e.scene for e in stale.values() if e.scene}
    settled = [c for c in stored if c.details.get("grouped")]
    names = assign_scenes([seen[i] for i in new], settled, taken)
    scenes |= dict(zip(new, names, strict=True))
    return {
        index: entry if entry.scene else replace(entry, scene=scenes[index], is_grouped=True)
        for index, entry in stale.items()
        if entry.scene or index in scenes
    }


def _drop_repeats(store: Store, result: Ingested) -> None:
    new = {capture.slot for capture in result.added}
    captures = sorted(read_captures(store), key=lambda c: (c.slot in new, len(c.name), c.source))
    groups = repeated_shots(captures)
    entries = store.entries("captures") if groups else {}
    for first, *copies in groups:
        records = {c.source: [*c.details["stamp"], c.details["recipe"]] for c in copies}
        known = first.details.get("copies", {})
        update_origin(store, replace(first, details=first.details | {"copies": known | records}))
        for copy in copies:
            store.remove(entries[copy.slot])
    tasks.log_repeats(groups)
    dropped = {copy.slot for _, *copies in groups for copy in copies}
    result.added = [c for c in result.added if c.slot not in dropped]
    result.kept = [c for c in result.kept if c.slot not in dropped]


def _drop_unlisted(
    store: Store, listing: Listing, unmatched: list[Capture], result: Ingested, *, prune: bool
) -> None:
    unlisted = [c for c in unmatched if c.details.get("listed_in") == listing.url]
    if not unlisted or listing.failures:  # a file that is out of reach is still listed
        return
    if prune:
        entries = store.entries("captures")
        result.removed = [c for c in unlisted if c.slot in entries]
        for capture in result.removed:
            store.remove(entries[capture.slot])
    elif listing.is_catalog:
        logger.warning(
            "The store keeps %d captures that the catalog no longer lists, such as %s. "
            "`dndx ingest --prune` removes them.",
            *(len(unlisted), unlisted[0].label),
        )
