"""Files that hold several frames. Each frame becomes an entry with its `stack_index`."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from dndx.capture import Capture
from dndx.sources.decoders.array_files import OPENERS
from dndx.sources.decoders.arrays import count_array_frames
from dndx.sources.decoders.dng_tags import raw_pages
from dndx.sources.entry import MAX_FRAMES, SourceFrame
from dndx.sources.read import is_current
from dndx.sources.urls import is_remote, open_lazily

logger = logging.getLogger(__name__)

_MAY_BE_STACKS = {".dng", *OPENERS} - {".png"}
_REQUESTS = 16  # at once, to an object store


def expand_stacks(
    entries: Sequence[SourceFrame], stored: Sequence[Capture] = ()
) -> list[SourceFrame]:
    """Reads headers, but not those of the files that `stored` captures were made from."""
    known = {
        _identity(c.source, c.details["stamp"], c.details["stated"]): c.details.get("stack_size", 1)
        for c in stored
        if is_current(c) and ("stack_size" in c.details or "stack_index" not in c.details["stated"])
    }

    def size(entry: SourceFrame) -> int:
        file = entry.file
        is_settled = "stack_index" in entry.overrides or "dataset" in entry.details
        if is_settled or file.suffix not in _MAY_BE_STACKS:
            return 1
        key = _identity(file.url, [file.size, file.version], entry.overrides)
        return int(known[key]) if file.version and key in known else _count_frames(entry)

    with ThreadPoolExecutor(
        _REQUESTS if any(is_remote(e.file.url) for e in entries) else 1
    ) as pool:
        sizes = list(pool.map(size, entries))
    return [frame for entry, n in zip(entries, sizes, strict=True) for frame in _frames(entry, n)]


def _identity(url: str, stamp: list[Any], overrides: dict[str, Any]) -> str:
    """All that the number of frames depends on."""
    return repr([url, stamp, *(overrides.get(n) for n in ("cfa", "third_axis", "variable"))])


def _count_frames(entry: SourceFrame) -> int:
    try:
        with open_lazily(entry.file.url) as file:
            if pages := raw_pages(file)[1]:
                return len(pages)
            return count_array_frames(file, entry) if entry.file.suffix in OPENERS else 1
    except Exception:  # decoding meets the same fault, and reports it with the others
        logger.debug("cannot count the frames of %s", entry.file.url, exc_info=True)
        return 1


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
