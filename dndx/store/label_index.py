"""One index for a frame's camera, scene, ISO and name, which share a dimension.

xarray's own indexes cannot do this. With one for each label, `.sel(scene=..., iso=...)` is refused.
A MultiIndex takes no list beside another label, drops the labels that select, and cannot be saved.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import IndexSelResult

from dndx.errors import first_few
from dndx.kernels.types import Array

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def indexed(data: _Labelled, names: Iterable[Hashable]) -> _Labelled:
    """Let `.sel` work on these coordinates of one dimension, alone or together."""
    return data.set_xindex(list(names), LabelIndex)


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
        rows = self.rows(labels)
        are_scalars = all(np.ndim(w) == 0 and not isinstance(w, slice) for w in labels.values())
        return IndexSelResult({self.dim: int(rows[0]) if are_scalars and len(rows) == 1 else rows})

    def rows(self, labels: Mapping[Any, Any]) -> Array:
        """The positions of the frames that match. Each label is a value, list, slice or mask."""
        rows = np.arange(self.size)
        for name, wanted in labels.items():
            if not _is_mask(wanted):
                rows = rows[_matches(name, self.labels[name][rows], wanted)]
        for name, wanted in labels.items():
            if _is_mask(wanted):
                rows = rows[self._mask(name, wanted)[rows]]
        return rows

    def _mask(self, name: Hashable, wanted: Any) -> Array:
        mask, other = np.atleast_1d(wanted), _label_index(wanted)
        if other is not None and not self.equals(other):
            order = other.reindex_like(self)[other.dim]
            mask = mask[order[order >= 0]]
        if mask.shape != (self.size,):
            raise IndexError(f"the mask for {name} covers {len(mask)} of the {self.size} frames")
        return mask

    @property
    def size(self) -> int:
        return len(next(iter(self.labels.values())))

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


def _is_mask(wanted: Any) -> bool:
    return not isinstance(wanted, slice) and np.asarray(wanted).dtype == bool


def _matches(name: Hashable, values: Array, wanted: Any) -> Array:
    """Positions in `values`, in the order of the labels asked for."""
    if isinstance(wanted, slice):
        above = np.ones(len(values), bool) if wanted.start is None else values >= wanted.start
        return np.flatnonzero(above if wanted.stop is None else above & (values <= wanted.stop))
    labels = np.atleast_1d(np.asarray(wanted))
    found = {label: np.flatnonzero(values == label) for label in labels.tolist()}
    for label, rows in found.items():
        if not len(rows):
            raise KeyError(f"no {name} is {label!r}; there are {first_few(values.tolist())}")
    return np.concatenate([np.empty(0, int), *found.values()])


# Some of xarray's methods assume that an index has one coordinate, or is a MultiIndex, and offer an
# index no hook. They leave these labels out, refuse them, or match frames by position. A subclass
# would be lost at the first `where`, so the methods are wrapped: on an object without a LabelIndex,
# each is called as it is.


def _label_index(data: Any) -> LabelIndex | None:
    indexes = data.xindexes.values() if isinstance(data, xr.DataArray | xr.Dataset) else ()
    return next((index for index in indexes if isinstance(index, LabelIndex)), None)


def _wrap(cls: type, name: str, handler: Callable[..., Any]) -> None:
    method = getattr(cls, name)

    @wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if (index := _label_index(self)) is None:
            return method(self, *args, **kwargs)
        return handler(method, self, index, *args, **kwargs)

    setattr(cls, name, wrapper)


def _on_plain_labels(
    method: Any, data: Any, index: LabelIndex, /, *args: Any, **kwargs: Any
) -> Any:
    """Call the method without the index, and put that back if the labels are still fit for it."""
    names = list(index.labels)
    result = method(data.drop_indexes(names), *args, **kwargs)
    if isinstance(result, pd.DataFrame) or any(name in result.xindexes for name in names):
        return result
    dims = {result[name].dims for name in names}
    return indexed(result, names) if len(dims) == 1 and len(dims.pop()) == 1 else result


def _in_order_of(data: Any, index: LabelIndex, value: Any) -> Any:
    """`value` for the frames of `data`, and NaN for those that it lacks."""
    other = _label_index(value)
    if other is None or (other.dim, list(other.labels)) != (index.dim, list(index.labels)):
        return value
    frames = data[next(iter(index.labels))]
    return xr.align(frames, value, join="left", copy=False)[1]


def _update(method: Any, data: Any, index: LabelIndex, /, other: Any) -> Any:
    if not isinstance(other, xr.Dataset):
        other = {name: _in_order_of(data, index, value) for name, value in dict(other).items()}
    return method(data, other)


def _assign_coords(
    method: Any, data: Any, index: LabelIndex, /, coords: Any = None, **named: Any
) -> Any:
    assigned = named or coords or {}
    if isinstance(coords, xr.Coordinates) or not index.labels.keys() & set(assigned):
        return method(data, coords, **named)
    plain = {}
    for name, value in assigned.items():
        value = _in_order_of(data, index, value(data) if callable(value) else value)
        plain[name] = value.variable if _label_index(value) else value
    return _on_plain_labels(method, data, index, plain)


def _drop_sel(
    method: Any,
    data: Any,
    index: LabelIndex,
    /,
    labels: Any = None,
    errors: str = "raise",
    **named: Any,
) -> Any:
    """Drops the frames that `.sel` would select."""
    labels = {**(labels or {}), **named}
    if chosen := {name: labels.pop(name) for name in list(labels) if name in index.labels}:
        is_dropped = np.ones(data.sizes[index.dim], bool)
        for name, wanted in chosen.items():
            if errors == "ignore" and not isinstance(wanted, slice) and not _is_mask(wanted):
                wanted = np.isin(index.labels[name], wanted)
            is_dropped &= np.isin(np.arange(len(is_dropped)), index.rows({name: wanted}))
        data = data.isel({index.dim: ~is_dropped})
    return method(data, labels, errors=errors)


for _class in (xr.Dataset, xr.DataArray):
    _wrap(_class, "to_dataframe", _on_plain_labels)
    _wrap(_class, "assign_coords", _assign_coords)
# A DataArray leaves these to a Dataset. Item assignment and `assign` call `update`.
_wrap(xr.Dataset, "query", _on_plain_labels)
_wrap(xr.Dataset, "swap_dims", _on_plain_labels)
_wrap(xr.Dataset, "drop_sel", _drop_sel)
_wrap(xr.Dataset, "update", _update)
