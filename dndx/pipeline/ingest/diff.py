"""What a listing changes in a store: which frames are there already, and which they replace.

A capture's `details` remember its origin: `stamp` (the file's size and version), `checksum` (of
its bytes), `stated` (the overrides), `recipe` (a digest of all that was asked for), and `copies`
(other files that hold the same shot).
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.sources.entry import SourceFrame
from dndx.sources.read import is_current
from dndx.sources.scenes import free_name
from dndx.sources.urls import find


@dataclass(frozen=True)
class SlotAssignment:
    """Names differ within a scene and camera, but the camera is known only after decoding."""

    slot: str
    name: str
    taken_by: frozenset[str]  # the cameras that have this name in the scene already
    spare_name: str

    def name_for(self, camera: str) -> str:
        return self.spare_name if camera in self.taken_by else self.name


def assign_slots(
    entries: Mapping[int, SourceFrame], previous: Mapping[int, Capture], stored: Sequence[Capture]
) -> dict[int, SlotAssignment]:
    """`previous` holds the capture that an entry replaces, whose slot it takes."""
    slots = {capture.slot for capture in stored}
    replaced = {previous[index].slot for index in entries.keys() & previous.keys()}
    cameras: dict[str | None, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for capture in stored:
        if capture.slot not in replaced:
            cameras[capture.scene][capture.name].add(capture.camera)
    planned: dict[tuple[object, ...], set[str]] = defaultdict(set)
    assigned = {}
    # Those that replace a capture choose first, so that they keep its name.
    for index in sorted(entries, key=lambda i: (i not in previous, i)):
        entry, old = entries[index], previous.get(index)
        slot = old.slot if old else free_name(f"{entry.scene}/{entry.name}", slots)
        slots.add(slot)
        mine, others = planned[entry.scene, entry.overrides.get("camera")], cameras[entry.scene]
        is_numbered = old and old.name.rpartition("~")[0] == entry.name
        name = free_name(old.name if old and is_numbered else entry.name, mine)
        spare = free_name(entry.name, mine | others.keys()) if name in others else name
        mine |= {name, spare}
        assigned[index] = SlotAssignment(slot, name, frozenset(others.get(name, ())), spare)
    return assigned


def origin(entry: SourceFrame) -> dict[str, Any]:
    asked = json.dumps([entry.name, entry.overrides, entry.details, entry.defaults], sort_keys=True)
    return {
        "stamp": (entry.file.size, entry.file.version),
        "stated": entry.overrides,
        "recipe": hashlib.sha256(asked.encode()).hexdigest()[:16],
    }


def is_as_asked(entry: SourceFrame, capture: Capture) -> bool:
    """Whether the capture can stay, if its file has not changed."""
    return _asks_for(entry, capture) and is_current(capture) and not capture.is_damaged


def _asks_for(entry: SourceFrame, capture: Capture) -> bool:
    """Whether the capture was made as the entry asks, whatever has become of the file."""
    is_in_scene = entry.scene in (None, capture.scene)
    return is_in_scene and capture.details.get("recipe") == origin(entry)["recipe"]


def copy_record(entry: SourceFrame) -> list[Any]:
    return [*origin(entry)["stamp"], origin(entry)["recipe"]]


class IngestDiff:
    """Matches entries, by their position, to stored captures. No capture is matched twice."""

    def __init__(self, entries: Sequence[SourceFrame], stored: Sequence[Capture]) -> None:
        self.stale = dict(enumerate(entries))
        self.unmatched = {capture.slot: capture for capture in stored}
        self.unchanged: list[Capture] = []
        self._gone: set[str] = set()  # slots whose file has left its place
        self._by_source: dict[str, list[Capture]] = defaultdict(list)
        for capture in stored:
            self._by_source[capture.source].append(capture)
        for index, entry in enumerate(entries):
            if same := next((c for c in self._at(entry) if _is_unchanged(entry, c)), None):
                self.unchanged.append(self.unmatched.pop(same.slot))
                del self.stale[index]
        self._drop_copies()

    def worth_a_checksum(self) -> list[int]:
        """Entries whose bytes may be in the store already: moved, copied, renamed or touched."""
        sizes: dict[int, list[Capture]] = defaultdict(list)
        for capture in self.unmatched.values():
            sizes[capture.details.get("stamp", [None])[0]].append(capture)
        wanted = {entry.file.size for entry in self.stale.values()}
        self._gone = {c.slot for size in wanted for c in sizes[size] if not _is_in_place(c)}
        return [
            index
            for index, entry in self.stale.items()
            if any(self._may_follow(entry, capture) for capture in sizes[entry.file.size])
        ]

    def predecessors(self, checksums: Mapping[int, str]) -> dict[int, Capture]:
        """The capture that each stale entry replaces: by its bytes first, then by its place."""
        by_checksum: dict[str, list[Capture]] = defaultdict(list)
        for capture in self.unmatched.values():
            by_checksum[capture.details.get("checksum", "")].append(capture)
        found: dict[int, Capture] = {}
        for is_strict in (True, False):
            for index, checksum in checksums.items():
                entry = self.stale[index]
                equal = (c for c in by_checksum[checksum] if self._may_follow(entry, c))
                self._claim(
                    found, index, (c for c in equal if _asks_for(entry, c) or not is_strict)
                )
        for is_strict in (True, False):
            for index, entry in self.stale.items():
                here = (c for c in self._at(entry) if c.scene == entry.scene or not is_strict)
                self._claim(found, index, here)
        return found

    def _claim(self, found: dict[int, Capture], index: int, choices: Iterator[Capture]) -> None:
        free = (capture for capture in choices if capture.slot in self.unmatched)
        if index not in found and (capture := next(free, None)):
            found[index] = self.unmatched.pop(capture.slot)

    def _at(self, entry: SourceFrame) -> Iterator[Capture]:
        return (c for c in self._by_source[entry.file.url] if c.slot in self.unmatched)

    def _may_follow(self, entry: SourceFrame, capture: Capture) -> bool:
        """A file that is still in its place may serve a second scene as well."""
        is_same_place = capture.source == entry.file.url
        return is_same_place or entry.scene in (None, capture.scene) or capture.slot in self._gone

    def _drop_copies(self) -> None:
        replaced = {entry.file.url for entry in self.stale.values()}
        copies = {
            url: (record, capture)
            for capture in [*self.unchanged, *self.unmatched.values()]
            if capture.source not in replaced
            for url, record in capture.details.get("copies", {}).items()
        }
        for index, entry in list(self.stale.items()):
            record, capture = copies.get(entry.file.url, (None, None))
            if capture and record == copy_record(entry) and entry.scene in (None, capture.scene):
                del self.stale[index]
                if self.unmatched.pop(capture.slot, None):
                    self.unchanged.append(capture)


def _is_unchanged(entry: SourceFrame, capture: Capture) -> bool:
    has_stamp = bool(entry.file.version) and capture.details.get("stamp") == origin(entry)["stamp"]
    return has_stamp and is_as_asked(entry, capture)


def _is_in_place(capture: Capture) -> bool:
    try:
        file = find(capture.source)
    except DndxError:  # out of reach just now, which is not gone
        return True
    return file is not None and (file.size, file.version) == capture.details.get("stamp")


def repeated_shots(captures: Sequence[Capture]) -> list[list[Capture]]:
    """Groups of captures that are one shot, such as a file and its copy. Order is kept.

    As repeats they would have no noise between them. Saturated frames are equal of themselves.
    """
    shots: dict[tuple[object, ...], list[Capture]] = defaultdict(list)
    for c in captures:
        if c.digest and not c.details.get("constant"):
            given_for = c.details.get("truth_of")
            key = c.scene, c.camera, c.digest, c.iso, c.exposure_time, c.f_number, c.role, given_for
            shots[key].append(c)
    return [group for group in shots.values() if len(group) > 1]
