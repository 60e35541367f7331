"""The filters of the openers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dndx.errors import DndxError, UsageError

_Item = TypeVar("_Item")


def select(
    items: Sequence[_Item],
    labels_of: Callable[[_Item], Mapping[str, Any]],
    filters: Mapping[str, Any],
    where: str,
) -> list[_Item]:
    """The items whose labels match every filter, which is a value, a list of them, or None."""
    kept = [(item, labels_of(item)) for item in items]
    for name, wanted in filters.items():
        if wanted is None or not kept:
            continue
        if name not in kept[0][1]:
            raise UsageError(f"{name}= is no filter; the filters are {', '.join(kept[0][1])}.")
        values = np.atleast_1d(np.asarray(wanted, object)).tolist()
        choices = _listing(labels[name] for _, labels in kept)
        kept = [(item, labels) for item, labels in kept if labels[name] in values]
        if not kept:
            raise DndxError(f"None of {where} has {name}={wanted!r}. The choices are {choices}.")
    return [item for item, _ in kept]


def _listing(values: Iterable[Any]) -> str:
    return ", ".join(map(repr, dict.fromkeys(values)))
