"""Files that hold several frames. Each frame becomes an entry with its `stack_index`.

A listing opens no file, so a stack is known from the captures that were made of it, or else found
out when reading it as one frame has failed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dndx.sources.decoders.array_files import OPENERS, open_array_file
from dndx.sources.decoders.arrays import frames_of
from dndx.sources.decoders.dng_tags import raw_pages
from dndx.sources.entry import MAX_FRAMES, SourceFrame, wording_damage
from dndx.sources.urls import open_lazily

_SUFFIXES = {".dng", *OPENERS} - {".png"}


def expand_stacks(entries: Sequence[SourceFrame], sizes: Mapping[int, int]) -> list[SourceFrame]:
    """`sizes` has the number of frames for some of the entries, by their position."""
    return [frame for n, entry in enumerate(entries) for frame in _frames(entry, sizes.get(n, 1))]


def may_be_stack(entry: SourceFrame) -> bool:
    is_one_frame = "stack_index" in entry.overrides or "dataset" in entry.details
    return entry.file.suffix in _SUFFIXES and not is_one_frame


def count_frames(entry: SourceFrame) -> int:
    """From the file's header, as a rule."""
    with wording_damage(entry.file.suffix), open_lazily(entry.file.url) as file:
        if pages := raw_pages(file, entry):
            return len(pages)
        if entry.file.suffix not in OPENERS:
            return 1
        return frames_of(open_array_file(file, entry), entry).count


def _frames(entry: SourceFrame, size: int) -> list[SourceFrame]:
    if not 1 < size <= MAX_FRAMES:
        return [entry]
    frames = []
    for index in range(size):
        overrides = entry.overrides | {"stack_index": index}
        if "name" in overrides:
            overrides["name"] = f"{overrides['name']}-{index:03d}"
        details = entry.details | {"stack_size": size}
        frames.append(replace(entry, overrides=overrides, details=details))
    return frames
