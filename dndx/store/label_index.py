"""One index for a frame's camera, scene, ISO and name, which share a dimension.

xarray's own indexes cannot do this. With one for each label, `.sel(scene=..., iso=...)` is refused.
A MultiIndex takes no list beside another label, drops the labels that select, and cannot be saved.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dndx.errors import first_few
from dndx.kernels.types import Array
from dndx.schema import LABELS


def indexed(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Let `.sel` take the `LABELS` along `dim`, alone or together. `dim` must hold the ids."""
    return dataset.set_xindex(LABELS, LabelIndex, ids=dataset.get_index(dim))


class LabelIndex(xr.Index):
    """Selects all that match. As elsewhere in xarray, one match of a scalar drops the dimension.

    It aligns by the dimension's ids, just as their own index does, since the two must agree.
    """

    def __init__(self, labels: Mapping[Hashable, Array], dim: Hashable, ids: pd.Index) -> None:
        self.labels, self.dim, self.ids = dict(labels), dim, ids

    @classmethod
    def from_variables(cls, variables: Mapping[Any, Any], *, options: Any) -> Self:
        (dim,) = next(iter(variables.values())).dims
        labels = {name: variable.values for name, variable in variables.items()}
        return cls(labels, dim, options["ids"])

    def create_variables(self, variables: Mapping[Any, Any] | None = None) -> Any:
        attributes = {name: variable.attrs for name, variable in (variables or {}).items()}
        return {
            name: xr.Variable((self.dim,), values, attributes.get(name))
            for name, values in self.labels.items()
        }

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        """Each label is a value, a list, a slice or a mask. Several DataArrays name points."""
        if method is not None:
            raise ValueError("labels are matched exactly; drop method=")
        points = {
            name: wanted
            for name, wanted in labels.items()
            if isinstance(wanted, xr.DataArray) and wanted.ndim and not _is_mask(wanted)
        }
        if len(points) > 1:
            rows = self._rows({name: w for name, w in labels.items() if name not in points})
            return xr.IndexSelResult({self.dim: self._points(points, rows)})
        rows = self._rows(labels)
        are_scalars = all(np.ndim(w) == 0 and not isinstance(w, slice) for w in labels.values())
        if are_scalars and len(rows) == 1:
            return xr.IndexSelResult({self.dim: int(rows[0])})
        return xr.IndexSelResult({self.dim: rows})

    def _points(self, points: Mapping[Any, xr.DataArray], rows: Array) -> Any:
        """The one frame among `rows` for each point, along the points' dimensions."""
        arrays = xr.broadcast(*points.values())
        frames = defaultdict(list)
        for row in rows:
            frames[tuple(self.labels[name][row] for name in points)].append(row)
        found = []
        for point in zip(*(array.values.ravel().tolist() for array in arrays), strict=True):
            if len(frames[point]) != 1:
                named = dict(zip(points, point, strict=True))
                raise KeyError(f"{len(frames[point])} frames have {named}, and a point needs one")
            found += frames[point]
        positions = np.array(found, int).reshape(arrays[0].shape)
        if arrays[0].dims == (self.dim,):
            return positions
        indexes = {dim: arrays[0][dim].values for dim in arrays[0].dims if dim in arrays[0].coords}
        return xr.DataArray(positions, indexes, arrays[0].dims)

    def _rows(self, labels: Mapping[Any, Any]) -> Array:
        rows = np.arange(len(self.ids))
        for name, wanted in labels.items():
            if not _is_mask(wanted):
                rows = rows[_matches(name, self.labels[name][rows], wanted)]
        for name, wanted in labels.items():
            if _is_mask(wanted):
                rows = rows[self._mask(name, wanted)[rows]]
        return rows

    def _mask(self, name: Hashable, wanted: Any) -> Array:
        mask = np.atleast_1d(wanted)
        if isinstance(wanted, xr.DataArray) and self.dim in wanted.xindexes:
            ids = wanted.get_index(self.dim)
            if not ids.equals(self.ids):
                order = ids.get_indexer(self.ids)
                mask = mask[order[order >= 0]]
        if mask.shape != self.ids.shape:
            raise IndexError(
                f"the mask for {name} covers {len(mask)} of the {len(self.ids)} frames"
            )
        return mask

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        rows = indexers[self.dim]
        if isinstance(rows, xr.Variable):
            if rows.dims != (self.dim,):
                return None
            rows = rows.values
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            return None
        return self._take(rows)

    @classmethod
    def concat(cls, indexes: Sequence[Self], dim: Hashable, positions: Any = None) -> Self:
        first, *others = indexes
        labels = {name: np.concatenate([i.labels[name] for i in indexes]) for name in first.labels}
        joined = cls(labels, dim, first.ids.append([other.ids for other in others]))
        if positions is None:
            return joined
        return joined._take(np.argsort(np.concatenate(positions)))

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return isinstance(other, LabelIndex) and self.ids.equals(other.ids)

    def join(self, other: Self, how: str = "inner") -> Self:
        """Arithmetic on two selections keeps the frames that both have, as with any index."""
        ids = self.ids.intersection(other.ids) if how == "inner" else self.ids.union(other.ids)
        both = self.concat([self, other], self.dim)
        both = both._take(~both.ids.duplicated())
        return both._take(both.ids.get_indexer(ids))

    def reindex_like(self, other: Self, method: Any = None, tolerance: Any = None) -> Any:
        if not self.ids.is_unique:
            raise ValueError(
                f"frames repeat along {self.dim!r}, so two selections cannot be aligned. To "
                f"combine them by position, first call .drop_indexes({[self.dim, *self.labels]})"
            )
        return {self.dim: self.ids.get_indexer(other.ids)}

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        labels = {name_dict.get(name, name): values for name, values in self.labels.items()}
        return type(self)(labels, dims_dict.get(self.dim, self.dim), self.ids)

    def to_pandas_index(self) -> Any:
        return pd.MultiIndex.from_frame(pd.DataFrame(self.labels))

    def __repr__(self) -> str:
        return f"LabelIndex({', '.join(map(str, self.labels))})"

    def _take(self, rows: Array | slice) -> Self:
        labels = {name: values[rows] for name, values in self.labels.items()}
        return type(self)(labels, self.dim, self.ids[rows])


def _is_mask(wanted: Any) -> bool:
    return not isinstance(wanted, slice) and np.asarray(wanted).dtype == bool


def _matches(name: Hashable, values: Array, wanted: Any) -> Array:
    """Positions in `values`, in the order of the labels asked for."""
    if isinstance(wanted, slice):
        is_within = np.ones(len(values), bool)
        if wanted.start is not None:
            is_within &= values >= wanted.start
        if wanted.stop is not None:
            is_within &= values <= wanted.stop
        return np.flatnonzero(is_within)
    labels = np.atleast_1d(np.asarray(wanted))
    found = {label: np.flatnonzero(values == label) for label in labels.tolist()}
    for label, rows in found.items():
        if not len(rows):
            raise KeyError(f"no {name} is {label!r}; there are {first_few(values.tolist())}")
    return np.concatenate([np.empty(0, int), *found.values()])
