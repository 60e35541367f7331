"""Which stored pairs are out of date. This reads only records, and takes no lock."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from dndx.errors import DndxError
from dndx.pipeline.truth.plan import TruthPlan
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Store
from dndx.store.truth_options import remembered_options


def outdated_pairs(store: Store) -> dict[str, str]:
    """Why a stored pair is not what `make_ground_truth` would make now, by the pair's slot."""
    if store.publication:
        return {}
    pairs = read_pairs(store)
    plan = TruthPlan(store, remembered_options(store))
    return {p.entry.slot: " and ".join(why) for p in pairs if (why := plan.changes(p))}


def current_truth(store: Store, pairs: Sequence[StoredPair]) -> list[StoredPair]:
    """Return `pairs`, or refuse if the inputs of any have changed since its truth was made.

    A truth by another method, or by an older revision, still fits its inputs and stays in use.
    """
    if store.publication:  # which holds none of the inputs that could change
        return list(pairs)
    plan = TruthPlan(store, remembered_options(store))
    outdated = {p.label: " and ".join(why) for p in pairs if (why := [*plan.changes_of_inputs(p)])}
    if outdated:
        which = "; of ".join(by_reason(outdated))
        raise DndxError(
            f"The ground truth in {store} is out of date: that of {which}. Make it again with "
            "`dndx ground-truth STORE`, and then repeat this."
        )
    return list(pairs)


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
