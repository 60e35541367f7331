"""Take frames out of a store, with all that was made from them."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from dndx.capture import Capture
from dndx.errors import DndxError, UsageError
from dndx.pipeline.ingest.saturation import settle_clip_levels
from dndx.pipeline.upkeep.dependents import dependents, remove_results
from dndx.records.printing import short_repr
from dndx.schema import KINDS
from dndx.store.captures import read_captures
from dndx.store.labels import filter_labels, select
from dndx.store.openers import pairs_with_ids, select_pairs
from dndx.store.results import Result
from dndx.store.store import Location, Store
from dndx.store.truth_options import remember_variants, remembered_variants, stored_variants

logger = logging.getLogger(__name__)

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
    variants: list[str]
    crops: list[str]
    scores: list[str]
    exports: list[str]

    __repr__ = short_repr


def remove(
    store: Location,
    *,
    dry_run: bool = False,
    denoiser: str | Sequence[str] | None = None,
    **filters: Any,
) -> Removed:
    """Remove captures from a store, with the truths, masks, crops and scores that depend on them.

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
        noisy frames go. But where `method` names a variant or a saved truth, only that goes. At
        least one filter is needed.

    Returns
    -------
    Removed
        The labels of the `captures`, `surveys`, `noise`, `darks`, `masks`, `pairs`, `variants`,
        `crops`, `scores` and `exports`.
    """
    filters = {name: value for name, value in filters.items() if value is not None}
    if not filters and denoiser is None:
        raise UsageError("Say what to remove, as with a scene. To remove all, delete the store.")
    opened = Store.open(store)
    with nullcontext() if dry_run else opened.writing():
        names = _named_variants(opened, filters)
        if denoiser is None and names:
            going = dependents(opened, pair_slots=_select_variants(opened, names, filters))
        elif denoiser is None:
            going = dependents(opened, captures=_select_captures(opened, filters))
        else:
            going = {"scores": _select_scores(opened, denoiser, filters)}
        if not dry_run:
            remove_results(opened, going)
            _forget_variants(opened, names - stored_variants(opened).keys())
            _, failures = settle_clip_levels(opened)
            for failure in failures:
                logger.warning("%s", failure)
    return Removed(**{kind: sorted(r.label for r in going.get(kind, ())) for kind in KINDS})


def _named_variants(store: Store, filters: Mapping[str, Any]) -> set[str]:
    """One call takes either frames or variants, so that a slip in a name removes no frame."""
    wanted = filters.get("method", ())
    methods = {wanted} if isinstance(wanted, str) else set(wanted)
    names = methods & {*stored_variants(store), *remembered_variants(store)}
    if names and (others := methods - names):
        raise UsageError(
            f"{min(names)!r} is a variant, and {min(others)!r} is none. Remove each kind by itself."
        )
    return names


def _select_variants(store: Store, names: set[str], filters: Mapping[str, Any]) -> set[str]:
    """Their slots. Without further filters, also of those that are damaged."""
    if filters.keys() != {"method"}:
        return {
            pair.entry.slot for pair in pairs_with_ids(store, filters)[0] if pair.parameters.variant
        }
    stored = store.scan("variants").current
    return {slot for slot, r in stored.items() if r.record["parameters"]["variant"] in names}


def _forget_variants(store: Store, names: set[str]) -> None:
    """Or the next run would make them again."""
    if names:
        variants = remembered_variants(store).items()
        remember_variants(store, {name: own for name, own in variants if name not in names})


def _select_captures(store: Store, filters: Mapping[str, Any]) -> list[Capture]:
    captures = read_captures(store)
    if not captures:
        raise DndxError(f"{store} has no captures to remove.")
    if filters.keys() & _OF_PAIRS:
        return [pair.noisy for pair in select_pairs(store, filters)]
    return select(captures, filter_labels, filters, f"the captures in {store}", strict=True)


def _select_scores(
    store: Store, denoiser: str | Sequence[str], filters: Mapping[str, Any]
) -> list[Result]:
    scores = list(store.scan("scores").current.values())
    if filters:
        slots = {pair.entry.slot for pair in pairs_with_ids(store, filters)[0]}
        scores = [result for result in scores if result.record["pair_slot"] in slots]
    if not scores:
        raise DndxError(f"{store} has no such scores to remove.")
    where = f"the scores in {store}"
    return select(
        scores,
        lambda r: {"denoiser": r.record["denoiser"]},
        {"denoiser": denoiser},
        where,
        strict=True,
    )
