"""The filters of the openers."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeVar

import numpy as np

from dndx.errors import DndxError, UsageError

_Item = TypeVar("_Item")
_CHOICES_SHOWN = 30


def select(
    items: Sequence[_Item],
    labels_of: Callable[[_Item], Mapping[str, Any]],
    filters: Mapping[str, Any],
    where: str,
) -> list[_Item]:
    """The items whose labels match every filter, which is a value, a list of them, or None."""
    everything = kept = [(item, labels_of(item)) for item in items]
    for name, wanted in filters.items():
        if wanted is None or not kept:
            continue
        if name not in kept[0][1]:
            raise UsageError(f"{name}= is no filter; the filters are {', '.join(kept[0][1])}.")
        listed = list(wanted) if isinstance(wanted, Set) else wanted
        values = np.atleast_1d(np.asarray(listed, object)).tolist()
        known = [labels[name] for _, labels in everything]
        for value in values:
            if value not in known:  # a slip of the pen must not quietly shrink the selection
                raise _no_match(where, name, value, known)
        choices = [labels[name] for _, labels in kept]
        kept = [(item, labels) for item, labels in kept if labels[name] in values]
        if not kept:
            raise _no_match(where, name, wanted, choices)
        where += f" with {name}={wanted!r}"
    return [item for item, _ in kept]


def listing(values: Iterable[Any]) -> str:
    """The distinct values, or the first of very many."""
    distinct = list(dict.fromkeys(values))
    more = len(distinct) - _CHOICES_SHOWN
    return ", ".join(map(repr, distinct[:_CHOICES_SHOWN])) + f" and {more} more" * (more > 0)


def _no_match(where: str, name: str, wanted: Any, choices: Iterable[Any]) -> DndxError:
    return DndxError(f"None of {where} has {name}={wanted!r}. The choices are {listing(choices)}.")
