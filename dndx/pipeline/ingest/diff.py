"""What a listing changes in a store: which frames are there already, and which they replace."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.pipeline.ingest.reading import read_metadata, run_each
from dndx.sources.entry import SourceFrame
from dndx.sources.read import is_current, read_checksum
from dndx.sources.scenes import free_name
from dndx.sources.stacks import may_be_stack
from dndx.sources.urls import File, find


class Checksums:
    """Of the bytes of files. Each is read once, and none that the store knows by its inode."""

    def __init__(self, stored: Iterable[Capture]) -> None:
        details = (capture.details for capture in stored)
        self._by_inode: dict[object, str] = {
            (d.inode, d.stamp): d.checksum for d in details if d.inode
        }
        self._read: dict[File, str] = {}

    def of(self, files: Iterable[File]) -> dict[File, str]:
        """A file that cannot be read is left out; decoding it will say why."""
        known = {f: self._by_inode.get((f.inode, f.stamp)) or self._read.get(f) for f in files}
        unknown = [file for file, checksum in known.items() if not checksum]
        read, _ = run_each("compare", read_checksum, dict(enumerate(map(SourceFrame, unknown))))
        self._read |= {unknown[index]: checksum for index, checksum in read.items()}
        return {f: checksum for f in known if (checksum := known[f] or self._read.get(f))}


class IngestDiff:
    """Matches the entries of the source at `url` to stored captures, none of them twice.

    Entries go by their position. One that is `stale` must be decoded, and replaces its `previous`
    capture if it has one. The `kept` captures read as they should now, which the store may not.
    """

    def __init__(
        self,
        url: str,
        entries: Sequence[SourceFrame],
        stored: Sequence[Capture],
        checksums: Checksums,
    ) -> None:
        self.stale = dict(enumerate(entries))
        self.previous: dict[int, Capture] = {}
        self.kept: list[Capture] = []
        self.unmatched = {capture.slot: capture for capture in stored}
        self.reused: set[str] = set()  # the files that now hold another photograph
        self._url = url
        self._at: dict[str, list[Capture]] = defaultdict(list)
        for capture in stored:
            self._at[capture.source].append(capture)
        self._stamps = Counter(file.stamp for file in {entry.file for entry in entries})
        self._keep_untouched()
        self._pass_over_copies()
        self._match_by_bytes(checksums)
        self._match_by_place()

    def has_lost_its_scene(self, entry: SourceFrame, capture: Capture) -> bool:
        """Whether the capture is in a scene that this source was given, and no longer is."""
        was_given = capture.details.listed_in == self._url and capture.details.options
        return bool(entry.scene is None and was_given and "scene" in was_given)

    def _keep_untouched(self) -> None:
        for index, entry in list(self.stale.items()):
            for capture in self._at[entry.file.url]:
                # Without an inode, files of one size and time may have exchanged places.
                is_unique = bool(capture.details.inode) or self._stamps[entry.file.stamp] == 1
                is_untouched = is_unique and _has_stamp(entry.file, capture)
                if is_untouched and capture.slot in self.unmatched and self._suits(entry, capture):
                    del self.stale[index], self.unmatched[capture.slot]
                    self.kept.append(capture.with_details(inode=entry.file.inode))
                    break

    def _pass_over_copies(self) -> None:
        to_read = {entry.file.url for entry in self.stale.values()}
        copies = {
            url: (record, capture)
            for capture in [*self.kept, *self.unmatched.values()]
            if capture.source not in to_read and not capture.is_damaged
            for url, record in capture.details.copies.items()
        }
        for index, entry in list(self.stale.items()):
            if entry.file.url not in copies:
                continue
            record, capture = copies[entry.file.url]
            now = [*entry.file.stamp, _recipe(entry)]
            if record in (now, [*now, entry.file.inode]) and entry.scene in (
                None,
                capture.given_scene,
            ):
                del self.stale[index]
                if self.unmatched.pop(capture.slot, None):
                    self.kept.append(capture)

    def _match_by_bytes(self, checksums: Checksums) -> None:
        """Find the files that were moved, copied, renamed or touched."""
        sizes = {entry.file.size for entry in self.stale.values()}
        by_size: dict[int, list[Capture]] = defaultdict(list)
        by_checksum: dict[str | None, list[Capture]] = defaultdict(list)
        for capture in self.unmatched.values():
            if capture.details.stamp and (size := capture.details.stamp[0]) in sizes:
                by_size[size].append(capture)
                by_checksum[capture.details.checksum].append(capture)
        left = {c.slot for captures in by_size.values() for c in captures if not _is_in_place(c)}

        def may_follow(entry: SourceFrame, capture: Capture) -> bool:
            """A file that is still in its place may serve a second scene as well."""
            is_same_place = capture.source == entry.file.url
            return (
                is_same_place or entry.scene in (None, capture.given_scene) or capture.slot in left
            )

        found = checksums.of(
            entry.file
            for entry in self.stale.values()
            if any(may_follow(entry, capture) for capture in by_size[entry.file.size])
        )

        def of_its_bytes(entry: SourceFrame) -> Iterable[Capture]:
            return (c for c in by_checksum[found.get(entry.file)] if may_follow(entry, c))

        self._match(lambda e: (c for c in of_its_bytes(e) if self._asks_for(e, c)))
        self._match(of_its_bytes)
        for index, capture in list(self.previous.items()):
            if self._suits(self.stale[index], capture):
                del self.previous[index]
                self.kept.append(listed_as(capture, self.stale.pop(index), self._url))

    def _match_by_place(self) -> None:
        """A changed file corrects its capture, unless a camera has used the name again."""
        timed = {c.source for c in self.unmatched.values() if c.details.taken_at}
        doubted = {
            index: entry
            for index, entry in self.stale.items()
            if index not in self.previous and entry.file.url in timed
        }
        seen, _ = run_each("compare", read_metadata, doubted)
        for new in seen.values():
            before = self._at[new.source]
            self._at[new.source] = [old for old in before if not old.is_other_shot(new)]
            if before != self._at[new.source]:
                self.reused.add(new.source)
        self._match(lambda e: (c for c in self._at[e.file.url] if c.given_scene == e.scene))
        self._match(lambda e: self._at[e.file.url])

    def _match(self, candidates: Callable[[SourceFrame], Iterable[Capture]]) -> None:
        """Give each entry that has no previous capture yet the first of these that is free."""
        for index, entry in self.stale.items():
            free = (capture for capture in candidates(entry) if capture.slot in self.unmatched)
            if index not in self.previous and (capture := next(free, None)):
                self.previous[index] = self.unmatched.pop(capture.slot)

    def _suits(self, entry: SourceFrame, capture: Capture) -> bool:
        """Whether the capture can stay, if its file has not changed."""
        return self._asks_for(entry, capture) and is_current(capture) and not capture.is_damaged

    def _asks_for(self, entry: SourceFrame, capture: Capture) -> bool:
        if entry.scene not in (None, capture.given_scene) or self.has_lost_its_scene(
            entry, capture
        ):
            return False
        return capture.details.recipe == _recipe(entry)


def listed_as(capture: Capture, entry: SourceFrame, url: str) -> Capture:
    """The capture with all that tells later whether the entry of the source at `url` changed."""
    return replace(capture, source=entry.file.url).with_details(
        listed_in=url,
        stated=entry.overrides,
        recipe=_recipe(entry),
        stamp=entry.file.stamp,
        inode=entry.file.inode,
    )


def stored_stack_sizes(entries: Sequence[SourceFrame], stored: Iterable[Capture]) -> dict[int, int]:
    """The sizes of the stacks that have not changed since captures were made of them."""
    stacks = {capture.source: capture for capture in stored if capture.details.stack_size}
    sizes = {}
    for index, entry in enumerate(entries):
        capture = stacks.get(entry.file.url)
        if capture and may_be_stack(entry) and _has_stamp(entry.file, capture):
            stated, layout = capture.details.stated, ("cfa", "third_axis", "variable")
            if all(stated.get(name) == entry.overrides.get(name) for name in layout):
                sizes[index] = capture.details.stack_size or 1
    return sizes


def _recipe(entry: SourceFrame) -> str:
    asked = json.dumps([entry.name, entry.overrides, entry.details, entry.defaults], sort_keys=True)
    return hashlib.sha256(asked.encode()).hexdigest()[:16]


def _has_stamp(file: File, capture: Capture) -> bool:
    has_inode = capture.details.inode in (None, file.inode)
    return bool(file.version) and capture.details.stamp == file.stamp and has_inode


def _is_in_place(capture: Capture) -> bool:
    try:
        file = find(capture.source)
    except DndxError:  # out of reach just now, which is not gone
        return True
    return file is not None and (not file.version or _has_stamp(file, capture))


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
    entries: Mapping[int, SourceFrame],
    previous: Mapping[int, Capture],
    stored: Sequence[Capture],
    leaving: Collection[str] = (),
) -> dict[int, SlotAssignment]:
    """`previous` holds the capture that an entry replaces, whose slot it takes."""
    slots = {capture.slot for capture in stored}
    replaced = {previous[index].slot for index in entries.keys() & previous.keys()}
    cameras: dict[str | None, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for capture in stored:
        if capture.slot not in replaced and capture.slot not in leaving:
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
