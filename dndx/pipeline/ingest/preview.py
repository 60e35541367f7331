"""What `ingest` would store, and how it would be paired."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dndx.capture import Capture
from dndx.errors import Failure, counted
from dndx.pipeline.ingest.diff import assign_slots, listed_as
from dndx.pipeline.ingest.known_sources import recall_source
from dndx.pipeline.ingest.reading import (
    duplicates,
    log_warnings,
    read_metadata,
    run_each,
    stack_sizes,
)
from dndx.sources.catalog.csv import write_catalog
from dndx.sources.catalog.rows import OWN
from dndx.sources.entry import SourceFrame
from dndx.sources.inspection.white_level import with_camera_white_levels
from dndx.sources.listing import Source
from dndx.sources.pairing import Pairing, pair_up
from dndx.sources.scenes import assign_scenes
from dndx.sources.stacks import expand_stacks
from dndx.sources.urls import name_of, parent_of, readable
from dndx.store.store import Location


@dataclass(frozen=True)
class Preview:
    """What `ingest` would store, and how it would be paired."""

    captures: Sequence[Capture]
    pairing: Pairing
    failures: Sequence[Failure]
    _unread: Sequence[SourceFrame] = ()

    def __repr__(self) -> str:
        scenes = counted(len({capture.scene for capture in self.captures}), "scene")
        return (
            f"<Preview: {counted(len(self.captures), 'capture')} in {scenes}, "
            f"{counted(len(self.pairing.pairs), 'pair')}, {counted(len(self.failures), 'failure')}>"
        )

    def write_catalog(self, path: str | os.PathLike[str]) -> None:
        """Save the frames as a CSV or YAML catalog, to correct and then ingest.

        Files that could not be read come last, so that what they lack can be filled in.
        """
        write_catalog(path, [*map(_row, self.captures), *map(_row_to_fill, self._unread)])


def preview(
    source: Source,
    *,
    store: Location | None = None,
    forget: str | Iterable[str] = (),
    **options: Any,
) -> Preview:
    """Decode, group and pair the frames of a source as `ingest` would, and store nothing.

    Parameters
    ----------
    source : path, URL, list of paths or pandas.DataFrame
        A folder, a file, a catalog or the folder of a public data set, as for `ingest`.
    store : path or URL, optional
        Add the options that this store remembers for the source.
    forget : str or list of str
        The names of remembered options to leave out.
    **options
        `encoding`, that of a catalog's text, and any column of a catalog, such as `iso=800` or
        `cfa="RGGB"`, which then holds for every frame.

    Returns
    -------
    Preview
        The `captures`, their `pairing` and the `failures`. Its `write_catalog` saves them as a
        catalog, to correct and then ingest.
    """
    listing = recall_source(source, store, options, forget).listing
    entries = dict(enumerate(listing.entries))
    seen, failed = run_each("preview", read_metadata, entries)
    if sizes := stack_sizes(listing.entries, failed):
        entries = dict(enumerate(expand_stacks(listing.entries, sizes)))
        seen, failed = run_each("preview", read_metadata, entries)
    seen = dict(zip(seen, with_camera_white_levels([*seen.values()]), strict=True))
    loose = [index for index in seen if entries[index].scene is None]
    scenes = assign_scenes([seen[i] for i in loose], [], {c.scene for c in seen.values()})
    for index, scene in zip(loose, scenes, strict=True):
        seen[index] = replace(seen[index], scene=scene)
    slots = assign_slots({i: replace(entries[i], scene=c.scene) for i, c in seen.items()}, {}, [])
    named = {
        listed_as(replace(c, name=slots[i].name_for(c.camera)), entries[i], listing.url)
        for i, c in seen.items()
    }
    for copies in duplicates(sorted(named, key=lambda c: (len(c.name), c.source, c.name))).values():
        named -= set(copies)
    captures = sorted(named, key=lambda c: (c.scene, c.camera, c.iso, c.name))
    log_warnings(captures)
    failures = [*listing.failures, *dict.fromkeys(failed.values())]
    return Preview(captures, pair_up(captures), failures, [entries[index] for index in failed])


def _row(capture: Capture) -> dict[str, Any]:
    names = ("scene", "camera", "iso", "exposure_time", "f_number", "role")
    labels = {name: getattr(capture, name) for name in names}
    own = {OWN + name: value for name, value in (capture.details.columns or {}).items()}
    return {"path": capture.source, **capture.details.stated, **labels, **own}


def _row_to_fill(entry: SourceFrame) -> dict[str, Any]:
    scene = entry.scene or readable(name_of(parent_of(entry.file.url)))
    return {"path": entry.file.url, "scene": scene, "iso": None, **entry.overrides}
