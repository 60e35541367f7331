"""Bring the frames of a source into a store. A second run does only what has changed."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from dndx.calibration.sensors import label_without_serial
from dndx.capture import Capture
from dndx.errors import Failure, first_few
from dndx.pipeline.ingest.diff import (
    IngestDiff,
    SlotAssignment,
    assign_slots,
    listed_as,
    stored_stack_sizes,
)
from dndx.pipeline.ingest.known_sources import KnownSource, recall_source
from dndx.pipeline.ingest.placing import with_scenes
from dndx.pipeline.ingest.reading import (
    duplicates,
    log_warnings,
    run_each,
    stack_sizes,
)
from dndx.pipeline.ingest.saturation import settle_clip_levels
from dndx.pipeline.upkeep.dependents import remove_captures
from dndx.records.printing import short_repr
from dndx.sources.entry import SourceFrame
from dndx.sources.listing import Listing, Source, is_catalog
from dndx.sources.read import RefusedError, is_current, read_capture, read_checksum
from dndx.sources.stacks import expand_stacks
from dndx.store.captures import read_captures, update_origin, write_capture
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class IngestResult:
    """The captures of the source: `added` were decoded now, and `kept` were in the store."""

    added: list[Capture]
    kept: list[Capture]
    removed: list[Capture]
    failures: list[Failure]

    __repr__ = short_repr


def ingest(
    source: Source,
    store: Location,
    *,
    prune: bool = False,
    forget: str | Iterable[str] = (),
    **options: Any,
) -> IngestResult:
    """Decode raw frames into a store, which is made if need be.

    A second call decodes only what has changed. A file that fails is named, and the rest go on.

    Parameters
    ----------
    source : path, URL, list of paths or pandas.DataFrame
        A folder, a file, a catalog or the folder of a public data set. A list or a data frame is
        read as a catalog, whose scenes may be left to dndx.
    store : path or URL
        The store.
    prune : bool
        Remove the captures that an earlier ingest took from this source and that it no longer
        lists, with all that was made from them. Any others that stay are named in a warning.
    forget : str or list of str
        The names of remembered options that are no longer stated, such as "role".
    **options
        `encoding`, that of a catalog's text, and any column of a catalog, such as `iso=800` or
        `cfa="RGGB"`, which then holds for every frame. The store remembers them for this source,
        also if it moves, until you state another value.

    Returns
    -------
    IngestResult
        The captures that were `added`, `kept` and `removed`, and the `failures`.
    """
    with ingesting(source, store, prune=prune, forget=forget, **options) as (_, result):
        return result


@contextmanager
def ingesting(
    source: Source,
    store: Location,
    *,
    prune: bool = False,
    forget: str | Iterable[str] = (),
    **options: Any,
) -> Iterator[tuple[Store, IngestResult]]:
    """`ingest`, and keep the store locked for what follows. A lock begins by listing every file."""
    known = recall_source(source, store, options, forget)
    opened = Store.open(store, create=True)
    with opened.writing():
        yield opened, _ingest(opened, known, prune)


def _ingest(store: Store, known: KnownSource, prune: bool) -> IngestResult:
    listing = known.listing
    for capture in known.moved:
        update_origin(store, capture)
    stored = read_captures(store, as_stated=True)
    entries = expand_stacks(listing.entries, stored_stack_sizes(listing.entries, stored))
    changes, added, failed = _store_frames(store, known, entries, stored, prune)
    if sizes := stack_sizes(entries, failed):
        entries, stored = expand_stacks(entries, sizes), read_captures(store, as_stated=True)
        changes, added_now, failed = _store_frames(store, known, entries, stored, prune)
        added += added_now
    listed = {capture.slot: capture for capture in [*added, *changes.kept]}
    new = {capture.slot for capture in added}
    removed = _misread(changes, failed)
    removed += _no_longer_listed(listing, changes, [*listed.values()], prune=prune)
    staying = {c.slot: c for c in read_captures(store, as_stated=True) if c not in removed}
    copies = _note_duplicates(store, staying, new)
    remove_captures(store, [*removed, *copies])
    if listed:  # options with which nothing could be read are not worth remembering
        _note_options(store, staying, known)
    rewritten, failures = settle_clip_levels(store)
    staying |= {capture.slot: capture for capture in rewritten}
    log_warnings(staying[s] for s in staying if s in new or staying[s] in rewritten)
    return IngestResult(
        added=[staying[slot] for slot in listed if slot in staying and slot in new],
        kept=[staying[slot] for slot in listed if slot in staying and slot not in new],
        removed=removed,
        # The frames of a stack that fail alike are named once.
        failures=[*listing.failures, *dict.fromkeys(failed.values()), *failures],
    )


def _store_frames(
    store: Store,
    known: KnownSource,
    entries: Sequence[SourceFrame],
    stored: Sequence[Capture],
    prune: bool,
) -> tuple[IngestDiff, list[Capture], dict[int, Failure]]:
    """What differs from the store, the captures that were written, and the entries that failed."""
    url = known.listing.url
    changes = IngestDiff(url, entries, stored, known.checksums)
    by_slot = {capture.slot: capture for capture in stored}
    for capture in changes.kept:
        old = by_slot[capture.slot]
        if (capture.source, capture.details) != (old.source, old.details):
            update_origin(store, capture)
    own = {slot: c for slot, c in changes.unmatched.items() if c.details.listed_in == url}
    pruned = own.keys() if prune and not known.listing.failures else set()
    staying = [capture for capture in stored if capture.slot not in pruned]
    placed, ungrouped = with_scenes(changes, staying, is_stated="scene" in known.options)
    # A capture whose file now holds another frame is about to go, and leaves its name free.
    files = {entry.file.url for entry in placed.values()} - changes.reused
    leaving = {slot for slot, capture in own.items() if capture.source in files} | pruned
    slots = assign_slots(placed, changes.previous, stored, leaving)
    outdated = _outdated(changes)

    def arguments(index: int) -> tuple[Any, ...]:
        given = entries[index].scene
        renamed_from = given if given != placed[index].scene else None
        return store, slots[index], url, known.options, renamed_from, outdated.get(index)

    def free_space(new: Capture) -> None:
        """At once, or a store would need twice its size. The record tells later what else goes."""
        if (old := by_slot.get(new.slot)) and old.group != new.group:
            store.files.remove(f"{old.group}/counts")

    read, failed = run_each("ingest", _store_capture, placed, arguments, then=free_space)
    added = []
    for index, capture in read.items():
        if index in outdated and outdated[index].group == capture.group:
            changes.kept.append(capture)
        else:
            added.append(capture)
    return changes, added, ungrouped | failed


def _outdated(changes: IngestDiff) -> dict[int, Capture]:
    """The captures that an older dndx made, by the entry that is read again for each."""
    return {i: c for i, c in changes.previous.items() if not is_current(c) and not c.is_damaged}


def _store_capture(
    entry: SourceFrame,
    store: Store,
    assigned: SlotAssignment,
    url: str,
    options: dict[str, str],
    given_scene: str | None,
    outdated: Capture | None,
) -> Capture:
    capture, counts = read_capture(entry)
    capture = replace(listed_as(capture, entry, url), name=assigned.name_for(capture.camera))
    capture = capture.with_details(
        options=options, grouped=entry.is_grouped, given_scene=given_scene
    )
    # If it was read rightly, its pixels stay. Its clip levels are settled afterwards.
    if (
        outdated
        and replace(outdated, source=capture.source, clip_high=capture.clip_high) == capture
    ):
        details = replace(capture.details, sensor=label_without_serial(outdated))
        capture = replace(outdated, source=capture.source, details=details)
        update_origin(store, capture)
        return capture
    return write_capture(store, capture, counts, slot=assigned.slot)


def _misread(changes: IngestDiff, failed: Iterable[int]) -> list[Capture]:
    """The captures that an older decoder made of the very bytes that are refused now."""
    outdated = _outdated(changes)
    doubted = {index: changes.stale[index] for index in failed if index in outdated}
    verdicts, _ = run_each("compare", _is_refused_now, doubted, lambda index: (outdated[index],))
    misread = [outdated[index] for index, is_refused in verdicts.items() if is_refused]
    for capture in misread:
        logger.warning("%s is removed: an older dndx misread its file.", capture.label)
    return misread


def _is_refused_now(entry: SourceFrame, capture: Capture) -> bool:
    if entry.overrides == capture.details.stated:
        try:
            read_capture(entry)
        except RefusedError:
            return read_checksum(entry) == capture.details.checksum
    return False


def _no_longer_listed(
    listing: Listing, changes: IngestDiff, listed: Sequence[Capture], *, prune: bool
) -> list[Capture]:
    """Those to remove: the frames that their file no longer holds, and the pruned."""
    now = {capture.source: capture for capture in listed}
    overwritten = []
    by_source = defaultdict(list)
    for capture in changes.unmatched.values():
        if capture.details.listed_in == listing.url and _is_superseded(capture, now):
            overwritten.append(capture)
        else:
            by_source[capture.details.listed_in].append(capture)
    unlisted = by_source.pop(listing.url, [])
    if not prune:
        remedy = "`dndx ingest --prune` removes them"
        if unlisted and is_catalog(listing.url) and not listing.failures:
            _warn_kept(unlisted, f"the catalog no longer lists. {remedy}")
        elif reused := [capture for capture in unlisted if capture.source in changes.reused]:
            _warn_kept(reused, f"came from files that now hold other photographs. {remedy}")
        return overwritten
    for source, captures in by_source.items():
        _warn_kept(
            captures,
            f"came from {source}, as pruning concerns only {listing.url}. If this is a copy of "
            "that, `dndx remove` takes them out",
        )
    if unlisted and listing.failures:
        _warn_kept(unlisted, "may be among the files that failed. Put those right, and prune again")
        return overwritten
    return overwritten + unlisted


def _is_superseded(capture: Capture, now: Mapping[str, Capture]) -> bool:
    new = now.get(capture.source, capture)
    return new.details.checksum != capture.details.checksum and not capture.is_other_shot(new)


def _warn_kept(captures: Sequence[Capture], reason: str) -> None:
    labels = first_few(capture.label for capture in captures)
    logger.warning("The store keeps %d captures (%s) that %s.", len(captures), labels, reason)


def _note_duplicates(store: Store, captures: dict[str, Capture], new: set[str]) -> list[Capture]:
    """Take the copies of a shot out of `captures`, and note their files, to pass over from now."""
    order = sorted(
        captures.values(), key=lambda c: (c.is_damaged, c.slot in new, len(c.name), c.source)
    )
    dropped = []
    for first, copies in duplicates(order).items():
        records = dict(first.details.copies)
        for copy in copies:
            details = captures.pop(copy.slot).details
            inode = [details.inode] if details.inode else []
            records[copy.source] = [*(details.stamp or ()), details.recipe, *inode]
        captures[first.slot] = first.with_details(copies=records)
        update_origin(store, captures[first.slot])
        dropped += copies
    return dropped


def _note_options(store: Store, captures: dict[str, Capture], known: KnownSource) -> None:
    for slot, capture in captures.items():
        details = capture.details
        if details.listed_in == known.listing.url and details.options != known.options:
            captures[slot] = capture.with_details(options=known.options)
            update_origin(store, captures[slot])
