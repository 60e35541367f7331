"""Labels decide which entries of two arrays belong together; position counts only without them."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dndx.errors import UsageError
from dndx.schema import LABELS

Labelled: TypeAlias = xr.DataArray | xr.Dataset
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)

SAME_SCENE = ("camera", "scene")
SAME_NOISE = ("camera", "iso")

_CHANNEL_NAME = re.compile(r"([RGBCMYEW])(\d*)")
_COLOUR_ORDER = "RGBCMYEW"
_GREENS = {"GR": "G1", "GB": "G2"}


def matched(
    array: _Labelled, frames: Labelled, *, or_by: Sequence[Sequence[str]] = ()
) -> _Labelled:
    """`array` in the order of `frames`, along every dimension that both have.

    If it holds none of those frames, as references do not, the labels in `or_by` may match them.
    """
    for dim in frames.dims:
        if dim in array.dims:
            found = positions(array, dim, frames, dim, or_by=or_by)
            if found is not None and found != list(range(array.sizes[dim])):
                array = array.isel({dim: found})
    return array


def broadcast(first: xr.DataArray, second: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """`xr.broadcast` drops the index that several labels share."""
    one, other = xr.broadcast(first, second)
    return one.assign_coords(first.coords), other.assign_coords(second.coords)


def positions(
    array: Labelled,
    dim: Hashable,
    frames: Labelled,
    along: Hashable | None,
    *,
    or_by: Sequence[Sequence[str]] = (),
) -> list[int] | None:
    """Where along `dim` is each of the frames' entries `along` theirs? None if labels do not say.

    `along` is None for a single frame, whose labels are scalars.
    """
    shared = [
        name
        for name, label in array.coords.items()
        if label.dims == (dim,) and name in frames.coords and set(frames[name].dims) <= {along}
    ]

    def rows(names: Sequence[Hashable]) -> tuple[list[Any], list[Any]]:
        return _rows(array, names, dim), _rows(frames, names, along)

    keys = [name for name in shared if name in (dim, *LABELS) or name in array.xindexes]
    if not keys:
        # Other coordinates, such as the sensor positions of two crops, count if they are reordered.
        for name in shared:
            held, wanted = rows([name])
            if Counter(held) == Counter(wanted) and len(set(held)) == len(held):
                return _looked_up(held, wanted)
        return None
    held, wanted = rows(keys)
    if (found := _looked_up(held, wanted)) is not None:
        return found
    if not set(held) & set(wanted):
        # A user may have put other labels, or other ids, on the same frames.
        same_id = [dim] if dim in keys and array[dim].dtype.kind in "OUT" else []
        same_frame = LABELS if set(LABELS) <= set(keys) else ()
        fewer = [[name for name in labels if name in keys] for labels in or_by]
        for names in filter(None, [same_id, same_frame, *fewer]):
            if (found := _looked_up(*rows(names))) is not None:
                return found
        if or_by and not any(fewer) and not set(keys) & set(array.xindexes):
            # Such as an ISO alone, in which references and noisy frames differ anyway.
            return None
    counts = Counter(held)
    odd = next(row for row in wanted if counts[row] != 1)
    label = ", ".join(f"{name}={value!r}" for name, value in zip(keys, odd, strict=True))
    raise UsageError(
        f"The arguments differ in size or labels along {dim!r}: one has {label}, which another "
        f"{'repeats' if counts[odd] else 'lacks'}. Select the same in both, or drop the labels "
        f"with .drop_vars({keys}) to combine them by position."
    )


def channel_order(array: Labelled) -> list[int] | None:
    """The positions that put channels as a colour filter lists them: R, G1, G2, B for Bayer's.

    None if they are so already, or if their labels are neither colours nor numbers.
    """
    if "channel" not in array.dims or "channel" not in array.coords:
        return None
    ranks = [_rank(label) for label in array["channel"].values.tolist()]
    if None in ranks or len(set(ranks)) < len(ranks):
        return None
    order = sorted(range(len(ranks)), key=lambda position: ranks[position] or ())
    return None if order == sorted(order) else order


def in_channel_order(array: _Labelled) -> _Labelled:
    order = channel_order(array)
    return array if order is None else array.isel(channel=order)


def check_pixel_order(planes: Labelled) -> None:
    """Refuse shuffled rows or columns, where a pixel's neighbours matter."""
    for name, label in planes.coords.items():
        for dim in {"y", "x"} & set(label.dims):
            if label.dtype.kind in "iu" or name == dim:
                line = label.isel({other: 0 for other in label.dims if other != dim}).values
                if _is_shuffled(line):
                    raise UsageError(
                        f"The pixels are out of order along {dim}, to judge by the coordinate "
                        f"{name!r}. Put them in order with .sortby({name!r})."
                    )


def _is_shuffled(line: Any) -> bool:
    """A flipped frame is in order, and crops laid side by side are not evenly spaced."""
    if line.dtype.kind not in "iuf" or len(line) < 3:
        return False
    steps, even = np.diff(line.astype(float)), np.diff(np.sort(line.astype(float)))
    return bool(steps.min() < 0 < steps.max() and np.allclose(even, even[0], atol=0))


def _rows(array: Labelled, names: Sequence[Hashable], dim: Hashable | None) -> list[Any]:
    count = 1 if dim is None else array.sizes[dim]
    columns = [np.broadcast_to(array[name].values, count).tolist() for name in names]
    # NaN equals nothing, so a missing label becomes None.
    return [tuple(None if pd.isna(v) else v for v in row) for row in zip(*columns, strict=True)]


def _looked_up(held: list[Any], wanted: list[Any]) -> list[int] | None:
    if held == wanted:
        return list(range(len(held)))
    counts, where = Counter(held), {row: position for position, row in enumerate(held)}
    return [where[row] for row in wanted] if all(counts[row] == 1 for row in wanted) else None


def _rank(label: Any) -> tuple[int, int] | None:
    if isinstance(label, int):
        return 0, label
    name = str(label).upper()
    found = _CHANNEL_NAME.fullmatch(_GREENS.get(name, name))
    if found is None:
        return None
    colour, number = found.groups()
    return _COLOUR_ORDER.index(colour), int(number or 0)
