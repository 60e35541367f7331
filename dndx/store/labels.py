"""The labels of frames, as the openers' coordinates and as their filters."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dndx import schema
from dndx.capture import Capture
from dndx.errors import DndxError, UsageError, first_few
from dndx.kernels.types import Array
from dndx.schema import LABELS
from dndx.store.label_index import indexed
from dndx.store.lazy_frames import all_channels
from dndx.store.own_columns import asked_values, own_coordinates, own_label
from dndx.store.results import fingerprint
from dndx.store.splits import split_of

logger = logging.getLogger(__name__)

_COLOUR = ("white_balance", "to_red", "to_green", "to_blue")

Ids = Mapping[str, str]  # by the slot of a capture
_Item = TypeVar("_Item")


def filter_labels(capture: Capture) -> dict[str, Any]:
    """What a filter can ask of a frame."""
    labels = {name: getattr(capture, name) for name in (*LABELS, "exposure_time", "role")}
    labels |= {"split": split_of(capture), "shape": "x".join(map(str, capture.shape))}
    return {**labels, "where": capture.details.columns or {}}


def text(values: Sequence[str]) -> Array:
    return np.array(values, object)


def frame_ids(captures: Sequence[Capture]) -> Ids:
    """Each frame's labels as one string. The ISO is padded, so that ids sort as the frames do.

    Frames that share all labels get a suffix. Give those of the whole store, so that no id depends
    on a filter.
    """
    ids = {c.slot: f"{c.camera} / {c.scene} / {c.iso:06} / {c.name}" for c in captures}
    counts = Counter(ids.values())
    for slot, joined in ids.items():
        if counts[joined] > 1:
            ids[slot] = f"{joined} ~{fingerprint(slot)[:8]}"
    return ids


def frame_labels(captures: Sequence[Capture], dim: str, ids: Ids) -> dict[str, Any]:
    """The coordinates that lie along `dim` alone, with the ids as `dim` itself."""
    coordinates: dict[str, Any] = {dim: text([ids[capture.slot] for capture in captures])}
    for name in ("camera", "scene", "name", "role", "cfa"):
        coordinates[name] = dim, text([getattr(capture, name) for capture in captures])
    coordinates["split"] = dim, text([split_of(capture) for capture in captures])
    for name in ("iso", "orientation"):
        coordinates[name] = dim, [getattr(capture, name) for capture in captures]
    for name in ("exposure_time", "f_number"):
        coordinates[name] = dim, [getattr(capture, name) or np.nan for capture in captures]
    return coordinates | own_coordinates(captures, dim, coordinates)


def labelled_frames(
    captures: Sequence[Capture], dim: str, ids: Ids | None = None, *, pad: bool = False
) -> xr.Dataset:
    """A dataset with the coordinates of captures, and no variables yet."""
    if not pad:
        _check_stackable(captures)
    filters = [capture.colour_filter for capture in captures]
    coordinates = frame_labels(captures, dim, ids or frame_ids(captures))
    coordinates["channel"] = text(all_channels(filters))
    if len({cfa.period for cfa in filters}) == 1:
        largest = np.max([capture.shape for capture in captures], axis=0)
        coordinates |= schema.sensor_positions(tuple(largest), filters[0].period)
    rows = [np.vstack([capture.clip.T, _colour(capture)]) for capture in captures]
    for row, name in enumerate(("clip_low", "clip_high", *_COLOUR)):
        values = by_channel([each[row] for each in rows], captures)
        coordinates[name] = (
            (dim, "channel"),
            values if name in _COLOUR else values.astype(np.float32),
        )
    return indexed(schema.described(xr.Dataset(coords=coordinates)), dim)


def by_channel(values: Sequence[Any], captures: Sequence[Capture]) -> Array:
    """(capture, channel) from a row for each, with NaN for the channels that it lacks."""
    channels = all_channels([capture.colour_filter for capture in captures])
    table = np.full((len(captures), len(channels)), np.nan)
    for row, own, capture in zip(table, values, captures, strict=True):
        row[[channels.index(name) for name in capture.colour_filter.channels]] = own
    return table


def _check_stackable(captures: Sequence[Capture]) -> None:
    examples = {(c.camera, c.shape, c.cfa): c for c in captures}.values()
    if len({(c.shape, c.colour_filter.channels, c.colour_filter.period) for c in examples}) > 1:
        choices = (f"camera={c.camera!r}, shape={filter_labels(c)['shape']!r}" for c in examples)
        raise DndxError(
            "These frames differ in shape or channels. Choose among: "
            f"{'; '.join(dict.fromkeys(choices))}. Or give pad=True."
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
    *,
    strict: bool = False,
) -> list[_Item]:
    """The items whose labels match every filter, which is a value, a list of them, or None.

    It is an error if nothing does. A value that no item has is named, as it may be a typing error;
    with `strict`, it is an error too.
    """
    everything = kept = [(item, labels_of(item)) for item in items]
    if not everything:
        return []
    for name, wanted, label_of in _conditions(filters, [labels for _, labels in everything]):
        listed = list(wanted) if isinstance(wanted, Set) else wanted
        values = np.atleast_1d(np.asarray(listed, object)).tolist()
        known = [label_of(labels) for _, labels in everything]
        choices = [label_of(labels) for _, labels in kept]
        kept = [(item, labels) for item, labels in kept if label_of(labels) in values]
        if not kept:
            raise DndxError(_no_match(where, name, wanted, choices))
        for value in values:
            if value in known:
                continue
            if strict:
                raise DndxError(_no_match(where, name, value, known))
            logger.warning("%s", _no_match(where, name, value, known))
        where += f" with {name}={wanted!r}"
    return [item for item, _ in kept]


def _conditions(
    filters: Mapping[str, Any], labelled: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[str, Any, Callable[[Mapping[str, Any]], Any]]]:
    """Each filter's name, what it wants, and how to get that from an item's labels."""
    own = dict.fromkeys(name for labels in labelled for name in labels.get("where", ()))
    for name, wanted in filters.items():
        if wanted is None:
            continue
        if name == "where" or (name in own and name not in labelled[0]):
            for column, values in asked_values(wanted if name == "where" else {name: wanted}, own):
                yield column, values, partial(own_label, column)
        elif name in labelled[0]:
            yield name, wanted, itemgetter(name)
        else:
            names = ", ".join([*labelled[0], *own])
            raise UsageError(f"{name}= is no filter; the filters are {names}.")


def _no_match(where: str, name: str, wanted: Any, choices: Iterable[Any]) -> str:
    return f"None of {where} has {name}={wanted!r}. The choices are {first_few(choices)}."
