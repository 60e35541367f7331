"""A catalog's columns of the user's own, such as lux, as coordinates and as filters."""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

import numpy as np

from dndx import schema
from dndx.capture import Capture
from dndx.errors import UsageError

# The names that the openers give to dimensions and labels, beside those of the schema.
_TAKEN = {
    *("capture", "pair", "crop", "frame", "y", "x", "shape", "method", "verdict"),
    *("clip_low", "clip_high", "white_balance", "to_red", "to_green", "to_blue"),
}


def own_coordinates(
    captures: Sequence[Capture], dim: str, taken: Collection[str]
) -> dict[str, Any]:
    """A frame without a value has NaN or "". A name that dndx uses itself gets `x_` before it."""
    rows = [capture.details.columns or {} for capture in captures]
    coordinates: dict[str, Any] = {}
    for column in dict.fromkeys(name for row in rows for name in row):
        if any(isinstance(row.get(column), str) for row in rows):
            values = np.array([str(row.get(column, "")) for row in rows], object)
        else:
            values = np.array([row.get(column, np.nan) for row in rows])
        name = column.replace("/", "_")  # which Zarr and netCDF take for a path
        while any(name in names for names in (taken, coordinates, _TAKEN, schema.VARIABLES)):
            name = f"x_{name}"
        coordinates[name] = dim, values
    return coordinates


def asked_values(where: Any, columns: Collection[str]) -> Iterator[tuple[str, list[Any]]]:
    """Each column with its values, from a mapping or from texts of the form COLUMN=VALUE."""
    asked: dict[str, Any] = {}
    if isinstance(where, Mapping):
        asked |= where
    else:
        for text in [where] if isinstance(where, str) else where:
            column, is_given, value = text.partition("=")
            if not is_given:
                raise UsageError(f"{text!r} is no filter. Write it as COLUMN=VALUE, such as lux=5.")
            asked.setdefault(column.strip(), []).append(value.strip())
    if not asked:
        raise UsageError("where= names no column. Give one with its value, or leave it out.")
    for column, wanted in asked.items():
        if column not in columns:
            own = f"yours are {', '.join(columns)}" if columns else "these frames have none"
            raise UsageError(f"{column!r} is no catalog's column of your own; {own}.")
        values = np.array(list(wanted) if isinstance(wanted, Set) else wanted, object, ndmin=1)
        yield column, [_comparable(value) for value in values]


def own_label(column: str, labels: Mapping[str, Any]) -> Any:
    return _comparable(labels["where"].get(column, ""))


def _comparable(value: Any) -> Any:
    """5, 5.0 and "5" are one value. 007 is a name."""
    text = "" if value is None else str(value)
    if text.isdecimal():
        return int(text) if text == str(int(text)) else text
    with suppress(ValueError):
        return float(text) if np.isfinite(float(text)) else text
    return text
