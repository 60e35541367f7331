"""Bring the frames of a source into a store. A second run does only what has changed."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import task
from dndx.pipeline.ingest.diff import (
    IngestDiff,
    SlotAssignment,
    assign_slots,
    is_as_asked,
    origin,
    repeated_shots,
)
from dndx.pipeline.ingest.prune import drop_unlisted
from dndx.pipeline.ingest.saturation import lower_clip_levels
from dndx.sources.catalog.csv import write_catalog
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import is_on_card
from dndx.sources.listing import Listing, Source, list_source
from dndx.sources.pairing import Pairing, pair_up
from dndx.sources.read import RefusedError, is_current, read_capture, read_checksum
from dndx.sources.scenes import assign_scenes
from dndx.sources.stacks import count_frames, expand_stacks, may_be_stack, stored_sizes
from dndx.sources.urls import name_of, parent_of, readable
from dndx.store.captures import read_captures, update_origin, write_capture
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
    """Decode raw frames into a store, which is made if need be.

    A second call decodes only what has changed. A file that fails is named, and the rest go on.

    Parameters
    ----------
    source : path or URL
        A folder, a file, a catalog or the folder of a public data set.
    store : path or URL
        The store.
    prune : bool
        Remove the captures that an earlier ingest took from this source and that it no longer
        lists, also if the source has moved since. Any others that stay are named in a warning.
    **options
        `encoding`, that of a catalog's text, and any column of a catalog, such as `iso=800` or
        `cfa="RGGB"`, which then holds for every frame.

    Returns
    -------
    Ingested
        The captures that were `added`, `kept` and `removed`, and the `failures`.
    """
    listing = list_source(source, **options)
    store = Store.open(store, create=True)
    # With these, `dndx verify` can name the command that makes a capture again.
    call = {"listed_in": listing.url, "options": _as_words(options)}
    result = Ingested()
    with store.writing():
        stored = read_captures(store, as_stated=True)
        entries = expand_stacks(listing.entries, stored_sizes(listing.entries, stored))
        changes, unread = _store_entries(store, listing, entries, stored, call, result)
        if sizes := _stack_sizes(entries, result.failures):
            entries, now = expand_stacks(entries, sizes), read_captures(store, as_stated=True)
            changes, unread = _store_entries(store, listing, entries, now, call, result)
        _drop_misread(store, unread, result)
        store.tidy("captures")
        _drop_repeats(store, result)
        unmatched = list(changes.unmatched.values())
        result.removed += drop_unlisted(store, listing, stored, unmatched, prune=prune)
        _lower_clip_levels(store, result)
    _log_warnings(result.added)
    return result


def _store_entries(
    store: Store,
    listing: Listing,
    entries: Sequence[SourceFrame],
    stored: Sequence[Capture],
    call: Mapping[str, Any],
    result: Ingested,
) -> tuple[IngestDiff, dict[int, tuple[SourceFrame, Capture]]]:
    """Also returns the entries that failed although an older decoder made a capture of them."""
    changes = IngestDiff(entries, stored)
    added = {capture.slot for capture in result.added}
    result.kept = [capture for capture in changes.unchanged if capture.slot not in added]
    result.failures = list(listing.failures)
    previous = _follow_moves(store, listing, changes, result)
    placed = _with_scenes(changes.stale, previous, stored, result)
    slots = assign_slots(placed, previous, stored)
    outdated = {i: c for i, c in previous.items() if not is_current(c) and not c.is_damaged}
    calls = {i: (e, slots[i], store, call, outdated.get(i)) for i, e in placed.items()}
    read, failures = _run_each("ingest", calls, _store_capture)
    for index, capture in read.items():
        is_kept = index in outdated and outdated[index].group == capture.group
        (result.kept if is_kept else result.added).append(capture)
    result.failures += failures
    return changes, {i: (changes.stale[i], outdated[i]) for i in outdated.keys() - read.keys()}


def _stack_sizes(entries: Sequence[SourceFrame], failures: Sequence[Failure]) -> dict[int, int]:
    """Of the entries that failed because their file holds several frames."""
    failed = {failure.item for failure in failures}
    calls = {i: (e,) for i, e in enumerate(entries) if e.file.url in failed and may_be_stack(e)}
    sizes, _ = _run_each("count", calls, count_frames)  # the others' failures are known
    return {index: size for index, size in sizes.items() if size > 1}


def _follow_moves(
    store: Store, listing: Listing, changes: IngestDiff, result: Ingested
) -> dict[int, Capture]:
    """Keep the files whose bytes are stored already. Returns what the others replace."""
    calls = {index: (changes.stale[index],) for index in changes.worth_a_checksum()}
    checksums, _ = _run_each("compare", calls, read_checksum)  # decoding reports the failures
    previous = changes.predecessors(checksums)
    for index, capture in previous.items():
        entry = changes.stale[index]
        is_same = checksums.get(index) == capture.details.get("checksum", "")
        if is_same and is_as_asked(entry, capture):
            details = capture.details | origin(entry) | {"listed_in": listing.url}
            result.kept.append(replace(capture, source=entry.file.url, details=details))
            update_origin(store, result.kept[-1])
            del changes.stale[index]
    return previous


def _with_scenes(
    stale: Mapping[int, SourceFrame],
    previous: dict[int, Capture],
    stored: Sequence[Capture],
    result: Ingested,
) -> dict[int, SourceFrame]:
    """Give loose frames a scene, which takes a look at their pixels."""
    loose = {index: (entry,) for index, entry in stale.items() if entry.scene is None}
    seen, failures = _run_each("group", loose, _read_metadata)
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
    grouped = [c for c in stored if c.details.get("grouped")]
    names = assign_scenes([seen[i] for i in new], grouped, taken)
    scenes |= dict(zip(new, names, strict=True))
    return {
        index: entry if entry.scene else replace(entry, scene=scenes[index], is_grouped=True)
        for index, entry in stale.items()
        if entry.scene or index in scenes
    }


def _drop_misread(
    store: Store, failed: Mapping[int, tuple[SourceFrame, Capture]], result: Ingested
) -> None:
    verdicts, _ = _run_each("compare", failed, _was_misread)
    for capture in (failed[index][1] for index, is_misread in verdicts.items() if is_misread):
        logger.warning("%s is removed: an older dndx misread its file.", capture.label)
        store.remove(store.entries("captures")[capture.slot])
        result.removed.append(capture)


def _drop_repeats(store: Store, result: Ingested) -> None:
    new = {capture.slot for capture in result.added}
    captures = sorted(
        read_captures(store, as_stated=True), key=lambda c: (c.slot in new, len(c.name), c.source)
    )
    groups = repeated_shots(captures)
    entries = store.entries("captures") if groups else {}
    for first, *copies in groups:
        records = {c.source: [*c.details["stamp"], c.details["recipe"]] for c in copies}
        known = first.details.get("copies", {})
        update_origin(store, replace(first, details=first.details | {"copies": known | records}))
        for copy in copies:
            store.remove(entries[copy.slot])
    _log_repeats(groups)
    dropped = {copy.slot for _, *copies in groups for copy in copies}
    result.added = [c for c in result.added if c.slot not in dropped]
    result.kept = [c for c in result.kept if c.slot not in dropped]


def _lower_clip_levels(store: Store, result: Ingested) -> None:
    changed, failures = lower_clip_levels(store)
    result.failures += failures
    by_slot = {capture.slot: capture for capture in changed}
    result.added = [by_slot.pop(c.slot, c) for c in result.added]
    result.kept = [by_slot.get(c.slot, c) for c in result.kept]
    _log_warnings(by_slot.values())


@dataclass(frozen=True)
class Preview:
    """What `ingest` would store, and how it would be paired."""

    captures: Sequence[Capture]
    pairing: Pairing
    failures: Sequence[Failure]
    _unread: Sequence[SourceFrame] = field(default=(), repr=False)

    def write_catalog(self, path: str | os.PathLike[str]) -> None:
        """Save the frames as a CSV or YAML catalog, to correct and then ingest.

        Files that could not be read come last, so that what they lack can be filled in.
        """
        write_catalog(path, [*map(_row, self.captures), *map(_row_to_fill, self._unread)])


def preview(source: Source, **options: Any) -> Preview:
    """Decode, group and pair the frames of a source as `ingest` would, and store nothing.

    Parameters
    ----------
    source : path or URL
        A folder, a file, a catalog or the folder of a public data set.
    **options
        `encoding`, that of a catalog's text, and any column of a catalog, such as `iso=800` or
        `cfa="RGGB"`, which then holds for every frame.

    Returns
    -------
    Preview
        The `captures`, their `pairing` and the `failures`. Its `write_catalog` saves them as a
        catalog, to correct and then ingest.
    """
    listing = list_source(source, **options)
    entries = dict(enumerate(listing.entries))
    seen, failures = _run_each("preview", {i: (e,) for i, e in entries.items()}, _read_metadata)
    if sizes := _stack_sizes(listing.entries, failures):
        entries = dict(enumerate(expand_stacks(listing.entries, sizes)))
        calls = {i: (entry,) for i, entry in entries.items()}
        seen, failures = _run_each("preview", calls, _read_metadata)
    loose = [index for index in seen if entries[index].scene is None]
    scenes = assign_scenes([seen[i] for i in loose], [], {c.scene for c in seen.values()})
    for index, scene in zip(loose, scenes, strict=True):
        entries[index] = replace(entries[index], scene=scene)
    slots = assign_slots({index: entries[index] for index in seen}, {}, [])
    captures = [
        replace(
            capture,
            scene=entries[index].scene,
            name=slots[index].name_for(capture.camera),
            details=capture.details | origin(entries[index]),
        )
        for index, capture in seen.items()
    ]
    groups = repeated_shots(sorted(captures, key=lambda c: (len(c.name), c.source)))
    copies = {copy for _, *others in groups for copy in others}
    captures = sorted(set(captures) - copies, key=lambda c: (c.scene, c.camera, c.iso, c.name))
    _log_repeats(groups)
    _log_warnings(captures)
    unread = [entry for index, entry in entries.items() if index not in seen]
    return Preview(captures, pair_up(captures), [*listing.failures, *failures], unread)


def _row(capture: Capture) -> dict[str, Any]:
    names = ("scene", "camera", "iso", "exposure_time", "f_number", "role")
    labels = {name: getattr(capture, name) for name in names}
    return {"path": capture.source, **capture.details["stated"], **labels}


def _row_to_fill(entry: SourceFrame) -> dict[str, Any]:
    scene = entry.scene or readable(name_of(parent_of(entry.file.url)))
    return {"path": entry.file.url, "scene": scene, "iso": None, **entry.overrides}


def _run_each(
    stage: str, calls: Mapping[int, tuple[Any, ...]], function: Callable[..., Any]
) -> tuple[dict[int, Any], list[Failure]]:
    """`function(entry, ...)` in a task for each call, with the results under the calls' keys."""
    if not calls:
        return {}, []
    # Bound beforehand, or dask would search every record for lazy parts.
    bound = [(args[0].file.url, partial(function, *args)) for args in calls.values()]
    outcome = run_jobs(stage, [Job(url, partial(task, stage, call)) for url, call in bound])
    keys = list(calls)
    return {keys[n]: value for n, value in outcome.results.items()}, outcome.failures


def _as_words(options: Mapping[str, Any]) -> dict[str, str]:
    """Each value as the command line takes it."""
    given = {name: np.ravel(value) for name, value in options.items() if value is not None}
    return {name: ",".join(map(str, values)) for name, values in given.items()}


def _read_metadata(entry: SourceFrame) -> Capture:
    return read_capture(entry)[0]


def _store_capture(
    entry: SourceFrame,
    assigned: SlotAssignment,
    store: Store,
    call: Mapping[str, Any],
    outdated: Capture | None,
) -> Capture:
    capture, counts = read_capture(entry)
    details = capture.details | origin(entry) | {**call, "grouped": entry.is_grouped}
    capture = replace(capture, name=assigned.name_for(capture.camera), details=details)
    if outdated and replace(outdated, source=capture.source) == capture:  # it was read rightly
        capture = replace(capture, group=outdated.group, slot=outdated.slot)
        update_origin(store, capture)
        return capture
    return write_capture(store, capture, counts, slot=assigned.slot)


def _was_misread(entry: SourceFrame, capture: Capture) -> bool:
    """Whether the very bytes and overrides that an older decoder took are refused now."""
    if entry.overrides == capture.details.get("stated"):
        try:
            read_capture(entry)
        except RefusedError:
            return read_checksum(entry) == capture.details.get("checksum")
    return False


def _log_warnings(captures: Iterable[Capture]) -> None:
    """Each warning once, however many frames it is about."""
    frames: dict[str, list[str]] = defaultdict(list)
    for capture in captures:
        for warning in capture.details["warnings"]:
            frames[warning].append(capture.label)
    for warning, (first, *others) in frames.items():
        logger.warning("%s%s %s", first, f" (like {len(others)} more)" if others else "", warning)


def _log_repeats(groups: Iterable[list[Capture]]) -> None:
    for first, *copies in groups:
        for copy in copies:
            logger.warning("%s is a duplicate of %s, and taken once.", copy.source, first.source)
