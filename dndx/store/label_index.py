"""An xarray index over several labels of one dimension.

With one pandas index a label, `.sel(scene=..., iso=...)` is refused; a MultiIndex cannot be saved.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import IndexSelResult

from dndx.kernels.types import Array
from dndx.store.selection import listing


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
