"""Results print as a short summary, however much they hold."""

import dataclasses
import textwrap
from collections.abc import Mapping
from itertools import islice
from typing import Any

_ITEMS_SHOWN, _WIDTH = 3, 100


def short_repr(result: Any) -> str:
    """A `__repr__` for a dataclass. Of each list it names the first few, by their labels.

    >>> @dataclasses.dataclass
    ... class Removed:
    ...     masks: list[str]
    ...     __repr__ = short_repr
    >>> Removed(list("abcde"))
    Removed(masks=['a', 'b', 'c', and 2 more])
    """
    names = [field.name for field in dataclasses.fields(result) if field.repr]
    fields = ", ".join(f"{name}={_short(getattr(result, name))}" for name in names)
    return f"{type(result).__name__}({fields})"


def _short(value: Any) -> str:
    if isinstance(value, Mapping) and hasattr(value, "sizes"):  # an xarray Dataset
        return f"<Dataset of {dict(value.sizes)}>"
    if not isinstance(value, list | tuple | dict):
        return textwrap.shorten(repr(getattr(value, "label", value)), _WIDTH, placeholder="...")
    shown = [_short(item) for item in islice(value, _ITEMS_SHOWN)]
    if len(value) > _ITEMS_SHOWN:
        shown.append(f"and {len(value) - _ITEMS_SHOWN} more")
    return f"[{', '.join(shown)}]"
