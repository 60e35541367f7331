"""One file as a dataset whose pixels are decoded when they are first asked for."""

import json
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.sources import locations
from dndx.sources.decoders.header import Header
from dndx.sources.entry import Entry
from dndx.sources.reading import read_capture, read_header
from dndx.sources.statement import check_statement
from dndx.store import schema

logger = logging.getLogger(__name__)

_LABELS = ("camera", "iso", "exposure_time")
_NO_ISO = 0  # looking at a frame needs none
_DECODING = threading.Lock()  # the chunks of a frame wait for one decoding


def open_frame(source: str | os.PathLike[str], given: dict[str, Any]) -> xr.Dataset:
    """Labelled as one capture of `open_captures` is."""
    url = locations.locate(source)
    if (file := locations.find(url)) is None:
        raise locations.MissingFileError(f"{url} does not exist, or is not a file.")
    entry = Entry(file, stated=check_statement(given))
    frame = _Frame(file, json.dumps(entry.stated))
    header = read_header(entry) or _header_of(frame.decoded()[0])
    labels = {name: value for name in _LABELS if (value := (header.tags | entry.stated).get(name))}

    def lazy(dims: tuple[str, ...], dtype: str, pick: Callable[..., Any]) -> xr.Variable:
        field = _Field(frame, header.shape, header.shape[: len(dims)], np.dtype(dtype), pick)
        return xr.Variable(dims, indexing.LazilyIndexedArray(field))

    along = ("channel",)
    variables = {
        "intensity": lazy(schema.PLANES, "f4", _intensity),
        "black_level": lazy(along, "f8", lambda c, _, key: np.array(c.black_level)[key]),
        "white_level": lazy((), "f8", lambda c, *_: c.white_level),
    }
    for name, variable in variables.items():
        variable.attrs = schema.attributes(name)
    coordinates = {
        "channel": np.array(header.channels, object),
        "name": entry.name,
        **labels,
        "cfa": lazy((), f"U{2 * len(header.channels) + 2}", lambda c, *_: c.cfa),
        "clip_low": lazy(along, "f4", lambda c, _, key: c.clip[:, 0][key]),
        "clip_high": lazy(along, "f4", lambda c, _, key: c.clip[:, 1][key]),
    }
    dataset = xr.Dataset(variables, coordinates)
    dataset.set_close(_decode.cache_clear)
    return dataset


@dataclass(frozen=True)
class _Frame:
    file: locations.File
    stated: str  # as JSON, which can be hashed

    def decoded(self) -> tuple[Capture, Array]:
        with _DECODING:
            return _decode(self)


@lru_cache(maxsize=2)  # a pair; any number of open files holds no more
def _decode(frame: _Frame) -> tuple[Capture, Array]:
    stated = json.loads(frame.stated)
    capture, counts = read_capture(Entry(frame.file, stated=stated, assumed={"iso": _NO_ISO}))
    for warning in capture.details["warnings"]:
        logger.warning("%s %s", capture.source, warning)
    return capture, counts


def _header_of(capture: Capture) -> Header:
    tags = {name: getattr(capture, name) for name in _LABELS}
    return Header(capture.colour_filter.channels, capture.shape, tags)


def _intensity(capture: Capture, counts: Array, key: tuple[Any, ...]) -> Array:
    window = capture.normalise(counts[:, key[1], key[2]])
    return np.asarray(window[key[0]])


@dataclass
class _Field(BackendArray):
    frame: _Frame
    frame_shape: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pick: Callable[[Capture, Array, tuple[Any, ...]], Any]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        capture, counts = self.frame.decoded()
        if capture.shape != self.frame_shape:
            raise DndxError(
                f"{capture.source} decodes to the shape {capture.shape}, but had "
                f"{self.frame_shape} when it was opened. Open it again, or use `dndx ingest`."
            )
        return np.asarray(self.pick(capture, counts, key), self.dtype)
