"""Which stored pairs are out of date. This reads only records, and takes no lock."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache

from dndx.errors import DndxError
from dndx.pipeline.truth.plan import OTHER_LEVELS, TruthPlan
from dndx.store.pairs import StoredPair, read_truths
from dndx.store.store import Store
from dndx.store.truth_options import remembered_options, remembered_variants, variant_options


def outdated_pairs(store: Store) -> dict[str, str]:
    """Why a stored truth is not what `make_ground_truth` would make now, by its slot."""
    if store.publication:
        return {}
    pairs, plan = read_truths(store), _plans(store)
    return {p.entry.slot: " and ".join(why) for p in pairs if (why := plan(p).changes(p))}


def current_truth(store: Store, pairs: Sequence[StoredPair]) -> list[StoredPair]:
    """Return `pairs`, or refuse if the inputs of any have changed since its truth was made.

    A truth by another method, or by an older revision, still fits its inputs and stays in use.
    """
    if store.publication:  # which holds none of the inputs that could change
        return list(pairs)
    plan = _plans(store)
    outdated = {
        p.label: " and ".join(why) for p in pairs if (why := [*plan(p).changes_of_inputs(p)])
    }
    if outdated:
        which = "; of ".join(by_reason(outdated))
        raise DndxError(
            f"The ground truth in {store} is out of date: that of {which}. {remedy(which)} "
            "Then repeat this."
        )
    return list(pairs)


def remedy(reasons: str) -> str:
    if OTHER_LEVELS in reasons:
        return "Ingest it with the levels that it had, or save its truth again."
    return "Make it again with `dndx ground-truth STORE`."


def _plans(store: Store) -> Callable[[StoredPair], TruthPlan]:
    """Gives the plan that a truth is held against. For a saved one, that is the main truth's."""
    main = remembered_options(store)

    @cache
    def plan(variant: str | None) -> TruthPlan:
        options = variant_options(remembered_variants(store)[variant], main) if variant else main
        return TruthPlan(store, options, variant)

    return lambda pair: plan(None if pair.parameters.saved else pair.parameters.variant)


def by_reason(reasons: Mapping[str, str]) -> Iterator[str]:
    """The pairs of each reason, in words. `reasons` are by the pairs' labels.

    >>> list(by_reason({"a/x": "the mask changed", "b/x": "the mask changed"}))
    ['a/x and 1 more, because the mask changed']
    """
    labels = defaultdict(list)
    for label, reason in reasons.items():
        labels[reason].append(label)
    for reason, (first, *others) in labels.items():
        more = f" and {len(others)} more" if others else ""
        yield f"{first}{more}, because {reason}"
