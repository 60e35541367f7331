"""The labels and camera data that the openers attach to stacked frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.store.label_index import indexed

_INDEXED = ("camera", "scene", "iso", "name")
_COLOUR = ("white_balance", "to_red", "to_green", "to_blue")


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
