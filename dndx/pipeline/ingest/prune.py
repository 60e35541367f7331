"""The captures that a source no longer lists: remove them, or say why they stay."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from dndx.capture import Capture
from dndx.errors import DndxError, first_few
from dndx.sources.listing import Listing
from dndx.sources.urls import find, is_folder
from dndx.store.captures import read_captures, update_origin
from dndx.store.store import Store

logger = logging.getLogger(__name__)


def drop_unlisted(
    store: Store,
    listing: Listing,
    stored: Sequence[Capture],
    unmatched: Sequence[Capture],
    *,
    prune: bool,
) -> list[Capture]:
    """Returns those that were removed.

    `stored` are the captures from before this ingest, of which the listing lacks `unmatched`.
    """
    moved = _former_places(listing, stored, unmatched)
    for capture in read_captures(store) if moved else ():
        if _source(capture) in moved:
            details = capture.details | {"listed_in": listing.url}
            update_origin(store, replace(capture, details=details))
    entries = store.entries("captures") if unmatched else {}
    by_source = defaultdict(list)
    for capture in unmatched:
        if capture.slot in entries:
            by_source[listing.url if _source(capture) in moved else _source(capture)].append(
                capture
            )
    unlisted = by_source.pop(listing.url, [])
    if not prune:
        if unlisted and listing.is_catalog and not listing.failures:
            _warn_kept(unlisted, "the catalog no longer lists. `dndx ingest --prune` removes them")
        return []
    for source, captures in by_source.items():
        _warn_kept(
            captures,
            f"came from {source}, as pruning concerns only {listing.url}. If this is a copy of "
            "that, `dndx remove` takes them out",
        )
    if unlisted and listing.failures:
        _warn_kept(unlisted, "may be among the files that failed. Put those right, and prune again")
        return []
    for capture in unlisted:
        store.remove(entries[capture.slot])
    return unlisted


def _former_places(
    listing: Listing, stored: Sequence[Capture], unmatched: Sequence[Capture]
) -> set[str]:
    """The sources that moved here: they are gone, and this one lists at least half of their frames.

    With fewer, this may be a part of a shoot whose disk is only unplugged.
    """
    all_of, missing = Counter(map(_source, stored)), Counter(map(_source, unmatched))
    others = all_of.keys() - {listing.url, ""}
    return {url for url in others if 2 * missing[url] <= all_of[url] and _is_gone(url)}


def _is_gone(url: str) -> bool:
    try:
        return not is_folder(url) and find(url) is None
    except DndxError:  # out of reach just now, which is not gone
        return False


def _source(capture: Capture) -> str:
    return str(capture.details.get("listed_in", ""))


def _warn_kept(captures: Sequence[Capture], reason: str) -> None:
    labels = first_few(capture.label for capture in captures)
    logger.warning("The store keeps %d captures (%s) that %s.", len(captures), labels, reason)
