"""One file as a dataset whose pixels are decoded when they are first asked for."""

import logging
import os
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from cachetools import LRUCache, cached
from xarray.backends import BackendArray
from xarray.core import indexing

from dndx import schema
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.sources import urls
from dndx.sources.decoders.raw import Header
from dndx.sources.entry import SourceFrame
from dndx.sources.overrides import check_overrides
from dndx.sources.read import read_capture, read_header

logger = logging.getLogger(__name__)

_LABELS = ("camera", "iso", "exposure_time")
_NO_ISO = 0  # looking at a frame needs none
_KEPT = 2  # decoded frames: a pair, however many files are open


def open_frame(source: str | os.PathLike[str], given: dict[str, Any]) -> xr.Dataset:
    """Labelled as one capture of `open_captures` is."""
    url = urls.locate(source)
    if (file := urls.find(url)) is None:
        raise urls.MissingFileError(f"{url} does not exist, or is not a file.")
    overrides = {"role": "truth"} | check_overrides(given)  # which even a denoised file may be
    entry = SourceFrame(file, overrides=overrides, defaults={"iso": _NO_ISO})
    header = read_header(entry) or _header_of(_decode(entry)[0])
    labels = {
        name: value for name in _LABELS if (value := (header.tags | entry.overrides).get(name))
    }

    def lazy(name: str, rank: int, dtype: str) -> Any:
        field = _Field(entry, name, header.shape, header.shape[:rank], np.dtype(dtype))
        data = indexing.LazilyIndexedArray(field)
        return xr.Variable(schema.PLANES[:rank], data, schema.attributes(name))

    variables = {
        "intensity": lazy("intensity", 3, "f4"),
        "black_level": lazy("black_level", 1, "f8"),
        "white_level": lazy("white_level", 0, "f8"),
    }
    coordinates = {
        "channel": np.array(header.cfa.channels, object),
        **schema.sensor_positions(header.shape, header.cfa.period),
        "name": entry.name,
        **labels,
        "cfa": lazy("cfa", 0, f"U{2 * len(header.cfa.channels) + 2}"),
        "clip_low": lazy("clip_low", 1, "f4"),
        "clip_high": lazy("clip_high", 1, "f4"),
    }
    dataset = xr.Dataset(variables, coordinates)
    dataset.set_close(_forget)
    return dataset


@cached(LRUCache(_KEPT), key=repr, condition=threading.Condition())
def _decode(entry: SourceFrame) -> tuple[Capture, Array]:
    """The chunks of a frame wait for one decoding."""
    capture, counts = read_capture(entry)
    for warning in capture.details.warnings:
        logger.warning("%s %s", capture.source, warning)
    return capture, counts


def _forget() -> None:
    _decode.cache_clear()


def _header_of(capture: Capture) -> Header:
    tags = {name: getattr(capture, name) for name in _LABELS}
    return Header(capture.colour_filter, capture.shape, tags)


@dataclass
class _Field(BackendArray):
    entry: SourceFrame
    name: str
    frame_shape: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        capture, counts = _decode(self.entry)
        if capture.shape != self.frame_shape:
            raise DndxError(
                f"{capture.source} decodes to the shape {capture.shape}, but had "
                f"{self.frame_shape} when it was opened. Open it again, or use `dndx ingest`."
            )
        if self.name == "intensity":
            return np.asarray(capture.normalise(counts[:, key[1], key[2]])[key[0]])
        clips = {"clip_low": capture.clip[:, 0], "clip_high": capture.clip[:, 1]}
        values = clips.get(self.name, getattr(capture, self.name))
        return np.asarray(np.array(values)[key], self.dtype)
