"""The labels of stacked frames: as coordinates, as an index, and as the openers' filters.

With one pandas index a label, `.sel(scene=..., iso=...)` is refused; a MultiIndex cannot be saved.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import IndexSelResult

from dndx.capture import Capture
from dndx.errors import DndxError, UsageError
from dndx.kernels.compile import Array

_INDEXED = ("camera", "scene", "iso", "name")
_COLOUR = ("white_balance", "to_red", "to_green", "to_blue")

_Item = TypeVar("_Item")
_CHOICES_SHOWN = 30


def indexed(dataset: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Let `.sel` work on these coordinates of one dimension, alone or together."""
    return dataset.set_xindex(list(names), LabelIndex)


class LabelIndex(xr.Index):
    """Selects all that match. As elsewhere in xarray, one match of a scalar drops the dimension."""

    def __init__(self, labels: Mapping[Hashable, Array], dim: Hashable) -> None:
        self.labels, self.dim = dict(labels), dim

    @classmethod
    def from_variables(cls, variables: Mapping[Any, Any], *, options: Any) -> Self:
        (dim,) = next(iter(variables.values())).dims
        return cls({name: variable.values for name, variable in variables.items()}, dim)

    def create_variables(self, variables: Mapping[Any, Any] | None = None) -> Any:
        attributes = {name: variable.attrs for name, variable in (variables or {}).items()}
        return {
            name: xr.Variable((self.dim,), values, attributes.get(name))
            for name, values in self.labels.items()
        }

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        if method is not None:
            raise ValueError("labels are matched exactly; drop method=")
        rows = np.arange(len(next(iter(self.labels.values()))))
        for name, wanted in labels.items():
            rows = rows[_matches(name, self.labels[name][rows], wanted)]
        are_scalars = all(np.ndim(w) == 0 and not isinstance(w, slice) for w in labels.values())
        return IndexSelResult({self.dim: int(rows[0]) if are_scalars and len(rows) == 1 else rows})

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        rows = indexers[self.dim]
        if isinstance(rows, xr.Variable):
            if rows.dims != (self.dim,):
                return None
            rows = rows.values
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            return None
        return type(self)({name: values[rows] for name, values in self.labels.items()}, self.dim)

    @classmethod
    def concat(cls, indexes: Sequence[Self], dim: Hashable, positions: Any = None) -> Self:
        order = slice(None) if positions is None else np.argsort(np.concatenate(positions))
        names = indexes[0].labels
        return cls({n: np.concatenate([i.labels[n] for i in indexes])[order] for n in names}, dim)

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return isinstance(other, LabelIndex) and self._table().equals(other._table())

    def join(self, other: Self, how: str = "inner") -> Self:
        """Arithmetic on two selections keeps the frames that both have, as with any index."""
        mine, theirs = self._unique(), other._unique()
        joined = mine.intersection(theirs) if how == "inner" else mine.union(theirs, sort=False)
        labels = {
            name: joined.get_level_values(name).to_numpy(values.dtype)
            for name, values in self.labels.items()
        }
        return type(self)(labels, self.dim)

    def reindex_like(self, other: Self, method: Any = None, tolerance: Any = None) -> Any:
        return {self.dim: self._unique().get_indexer(other.to_pandas_index())}

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        labels = {name_dict.get(name, name): values for name, values in self.labels.items()}
        return type(self)(labels, dims_dict.get(self.dim, self.dim))

    def to_pandas_index(self) -> Any:
        return pd.MultiIndex.from_frame(self._table())

    def _unique(self) -> Any:
        index = self.to_pandas_index()
        if not index.is_unique:
            raise ValueError(
                f"labels repeat along {self.dim!r}, so two selections cannot be aligned. To "
                f"combine them by position, first call .drop_indexes({list(self.labels)})"
            )
        return index

    def __repr__(self) -> str:
        return f"LabelIndex({', '.join(map(str, self.labels))})"

    def _table(self) -> Any:
        return pd.DataFrame(self.labels)


def _matches(name: Hashable, values: Array, wanted: Any) -> Array:
    """Positions in `values`, in the order of the labels asked for."""
    if isinstance(wanted, slice):
        above = np.ones(len(values), bool) if wanted.start is None else values >= wanted.start
        return np.flatnonzero(above if wanted.stop is None else above & (values <= wanted.stop))
    labels = np.atleast_1d(np.asarray(wanted))
    if labels.dtype == bool:
        return np.flatnonzero(labels)
    found = {label: np.flatnonzero(values == label) for label in labels.tolist()}
    for label, rows in found.items():
        if not len(rows):
            raise KeyError(f"no {name} is {label!r}; there are {listing(values.tolist())}")
    return np.concatenate([np.empty(0, int), *found.values()])


def filter_labels(capture: Capture) -> dict[str, Any]:
    """What a filter can ask of a frame."""
    labels = {name: getattr(capture, name) for name in (*_INDEXED, "exposure_time", "role")}
    return {**labels, "shape": "x".join(map(str, capture.shape))}


def text(values: Sequence[str]) -> Array:
    return np.array(values, object)


def labelled_frames(captures: Sequence[Capture], dim: str) -> xr.Dataset:
    """A dataset with the coordinates of captures, and no variables yet."""
    _check_stackable(captures)
    coordinates: dict[str, Any] = {
        name: (dim, text([getattr(capture, name) for capture in captures]))
        for name in ("camera", "scene", "name", "role", "cfa")
    }
    for name in ("iso", "orientation"):
        coordinates[name] = dim, [getattr(capture, name) for capture in captures]
    for name in ("exposure_time", "f_number"):
        coordinates[name] = dim, [getattr(capture, name) or np.nan for capture in captures]
    coordinates["channel"] = text(captures[0].colour_filter.channels)
    clips = np.array([capture.clip.T for capture in captures])
    colours = np.array([_colour(capture) for capture in captures])
    for names, values in ((("clip_low", "clip_high"), clips), (_COLOUR, colours)):
        coordinates |= {name: ((dim, "channel"), values[:, n]) for n, name in enumerate(names)}
    return indexed(xr.Dataset(coords=coordinates), _INDEXED)


def _check_stackable(captures: Sequence[Capture]) -> None:
    examples = {(c.camera, c.shape, c.cfa): c for c in captures}.values()
    if len({(c.shape, c.colour_filter.channels) for c in examples}) > 1:
        choices = (f"camera={c.camera!r}, shape={filter_labels(c)['shape']!r}" for c in examples)
        raise DndxError(
            "These frames differ in shape or channels. Choose among: "
            f"{'; '.join(dict.fromkeys(choices))}."
        )


def _colour(capture: Capture) -> Array:
    """The rows of `_COLOUR`. They run along `channel`, or a DataArray would not keep them."""
    colours = capture.colour_filter.colours
    distinct = list(dict.fromkeys(colours))
    rows = np.full((len(_COLOUR), len(colours)), np.nan)
    if np.shape(capture.white_balance or ()) == (len(colours),):
        rows[0] = capture.white_balance
    if np.shape(capture.colour_matrix or ()) == (3, len(distinct)):
        rows[1:] = np.array(capture.colour_matrix, float)[:, [distinct.index(c) for c in colours]]
    return rows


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
