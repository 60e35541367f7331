"""Take frames out of a store, with all that was made from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from dndx.capture import Capture
from dndx.errors import DndxError, UsageError
from dndx.schema import KINDS, Kind
from dndx.store.captures import read_captures
from dndx.store.labels import filter_labels, select
from dndx.store.openers import select_pairs
from dndx.store.pairs import patterns_in_use
from dndx.store.results import Result
from dndx.store.store import Location, Store

_OF_PAIRS = {"method", "verdict"}


@dataclass(frozen=True)
class Removed:
    """The labels of the results that went, or in a dry run would go, by their kind."""

    captures: list[str]
    surveys: list[str]
    noise: list[str]
    darks: list[str]
    masks: list[str]
    pairs: list[str]
    crops: list[str]
    scores: list[str]


def remove(
    store: Location,
    *,
    dry_run: bool = False,
    denoiser: str | Sequence[str] | None = None,
    **filters: Any,
) -> Removed:
    """Remove captures from a store, with the pairs, masks, crops and scores that depend on them.

    A camera's calibration goes with its last capture. Until then it stays, and `calibrate` brings
    it up to date. The raw files are not touched, so ingesting them again brings the captures back.

    Parameters
    ----------
    store : path or URL
        The store.
    dry_run : bool
        Only say what would go.
    denoiser : str or list of str, optional
        Remove nothing but the scores of these denoisers, on the pairs that match the filters.
    **filters
        Those of the openers, each one value or a list: `camera`, `scene`, `iso`, `name`,
        `exposure_time`, `role` and `shape`. With `method` or `verdict` they select pairs, whose
        noisy frames go. At least one filter is needed.

    Returns
    -------
    Removed
        The labels of the `captures`, `surveys`, `noise`, `darks`, `masks`, `pairs`, `crops` and
        `scores`.
    """
    filters = {name: value for name, value in filters.items() if value is not None}
    if not filters and denoiser is None:
        raise UsageError("Say what to remove, as with a scene. To remove all, delete the store.")
    opened = Store.open(store)
    with nullcontext() if dry_run else opened.writing():
        results = {kind: list(opened.scan(kind).current.values()) for kind in KINDS}
        if denoiser is None:
            going = _with_dependents(results, *_select_captures(opened, filters))
        else:
            going = {"scores": _select_scores(opened, results["scores"], denoiser, filters)}
        # Captures go last, so that after an interruption the same filters find the rest.
        for kind in () if dry_run else reversed(KINDS):
            for result in going.get(kind, ()):
                opened.remove(result)
    kinds = (kind for kind in KINDS if kind != "exports")
    return Removed(**{kind: sorted(r.label for r in going.get(kind, ())) for kind in kinds})


def _select_captures(
    store: Store, filters: Mapping[str, Any]
) -> tuple[list[Capture], list[Capture]]:
    """The captures that go, and those that stay."""
    captures = read_captures(store)
    if not captures:
        raise DndxError(f"{store} has no captures to remove.")
    if filters.keys() & _OF_PAIRS:
        going = [pair.noisy for pair in select_pairs(store, filters)]
    else:
        going = select(captures, filter_labels, filters, f"the captures in {store}")
    slots = {capture.slot for capture in going}
    return going, [capture for capture in captures if capture.slot not in slots]


def _with_dependents(
    results: Mapping[Kind, list[Result]], going: list[Capture], staying: list[Capture]
) -> dict[Kind, list[Result]]:
    slots, groups = {c.slot for c in going}, {c.group for c in going}
    frames = {(c.camera, c.label) for c in going}
    digests = {c.digest for c in going} - {c.digest for c in staying}
    cameras = {c.camera for c in going} - {c.camera for c in staying}
    pairs = [r for r in results["pairs"] if r.slot in slots or groups & {*r.record["references"]}]
    pair_slots = slots | {pair.slot for pair in pairs}
    subtracted = patterns_in_use(r for r in results["pairs"] if r.slot not in pair_slots)
    return {
        "captures": [r for r in results["captures"] if r.slot in slots],
        "surveys": [
            r
            for r in results["surveys"]
            if any((r.record.get("camera"), name) in frames for name in r.record.get("inputs", ()))
        ],
        "noise": [r for r in results["noise"] if r.slot in cameras],
        "darks": [r for r in results["darks"] if r.path not in subtracted],
        "masks": [r for r in results["masks"] if r.slot in digests],
        "pairs": pairs,
        "crops": [r for r in results["crops"] if r.slot in pair_slots],
        "scores": [r for r in results["scores"] if r.record["pair_slot"] in pair_slots],
    }


def _select_scores(
    store: Store, scores: list[Result], denoiser: str | Sequence[str], filters: Mapping[str, Any]
) -> list[Result]:
    if filters:
        slots = {pair.entry.slot for pair in select_pairs(store, filters)}
        scores = [result for result in scores if result.record["pair_slot"] in slots]
    if not scores:
        raise DndxError(f"{store} has no such scores to remove.")
    where = f"the scores in {store}"
    return select(
        scores, lambda r: {"denoiser": r.record["denoiser"]}, {"denoiser": denoiser}, where
    )
