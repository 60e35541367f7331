"""What an ingest would make of a source, without a store."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dndx.capture import Capture
from dndx.errors import Failure
from dndx.pipeline import ingest_tasks as tasks
from dndx.sources.catalog import write_catalog
from dndx.sources.changes import origin, repeated_shots
from dndx.sources.entry import Entry
from dndx.sources.listing import Source, list_source
from dndx.sources.locations import name_of, parent_of, readable
from dndx.sources.pairing import Pairing, pair_up
from dndx.sources.places import find_places
from dndx.sources.scenes import assign_scenes


@dataclass(frozen=True)
class Preview:
    captures: Sequence[Capture]
    pairing: Pairing
    failures: Sequence[Failure]
    _unread: Sequence[Entry] = field(default=(), repr=False)

    def write_catalog(self, path: str | os.PathLike[str]) -> None:
        """Save the frames as a CSV or YAML catalog, to correct and then ingest.

        Files that could not be read come last, so that what they lack can be filled in.
        """
        write_catalog(path, [*map(_row, self.captures), *map(_row_to_fill, self._unread)])


def preview(source: Source, **options: Any) -> Preview:
    """Decode, group and pair the frames of a source as `ingest` would, and store nothing."""
    listing = list_source(source, **options)
    entries = dict(enumerate(listing.entries))
    seen, failures = tasks.run_each("preview", {i: (e,) for i, e in entries.items()}, tasks.look)
    loose = [index for index in seen if entries[index].scene is None]
    scenes = assign_scenes([seen[i] for i in loose], [], {c.scene for c in seen.values()})
    for index, scene in zip(loose, scenes, strict=True):
        entries[index] = replace(entries[index], scene=scene)
    places = find_places({index: entries[index] for index in seen}, {}, [])
    captures = [
        replace(
            capture,
            scene=entries[index].scene,
            name=places[index].name_for(capture.camera),
            details=capture.details | origin(entries[index]),
        )
        for index, capture in seen.items()
    ]
    groups = repeated_shots(sorted(captures, key=lambda c: (len(c.name), c.source)))
    copies = {copy for _, *others in groups for copy in others}
    captures = sorted(set(captures) - copies, key=lambda c: (c.scene, c.camera, c.iso, c.name))
    tasks.log_repeats(groups)
    tasks.log_doubts(captures)
    unread = [entry for index, entry in entries.items() if index not in seen]
    return Preview(captures, pair_up(captures), [*listing.failures, *failures], unread)


def _row(capture: Capture) -> dict[str, Any]:
    names = ("scene", "camera", "iso", "exposure_time", "f_number", "role")
    labels = {name: getattr(capture, name) for name in names}
    return {"path": capture.source, **capture.details["stated"], **labels}


def _row_to_fill(entry: Entry) -> dict[str, Any]:
    scene = entry.scene or readable(name_of(parent_of(entry.file.url)))
    return {"path": entry.file.url, "scene": scene, "iso": None, **entry.stated}
