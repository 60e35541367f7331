"""The store's arrays, which are read in any Zarr encoding and written in that of format 1.

Left to itself, zarr-python reads a lost chunk as zeros, which would pass for a dark picture. Here
every chunk is written, carries a checksum, and is an error when it is missing.
"""

import json
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from dndx import schema
from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store import encoding
from dndx.store.copies import agrees_with_record, decode_copy, unknown_codecs
from dndx.store.encoding import Selection, whole
from dndx.store.filesystem import Files
from dndx.store.groups import (
    METADATA,
    ZARR2_ATTRIBUTES,
    ZARR2_GROUP,
    group_attributes,
    parse_object,
)

_ZARR2_ARRAY = ".zarray"


class DamageError(DndxError):
    """A file of an array cannot be read. `fault` is the short form, for a list."""

    def __init__(self, message: str, fault: str = "") -> None:
        super().__init__(message)
        self.fault = fault


class StoredArray:
    """One array of a store.

    `owner` is what messages call its result. An array of another shape than `expected` is damaged.
    """

    def __init__(
        self, files: Files, path: str, owner: str, expected: tuple[int, ...] | None = None
    ) -> None:
        self.files, self.path, self.owner, self._expected = files, path, owner, expected
        self._group, _, self._name = path.rpartition("/")

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.files, self.path, self.owner, self._expected)

    def of_shape(self, expected: tuple[int, ...]) -> "StoredArray":
        return StoredArray(self.files, self.path, self.owner, expected)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self._array.dtype
        return dtype if dtype.isnative else dtype.newbyteorder("=")

    def read(self, box: Box) -> Array:
        """The values of planes (..., y, x) in `box`; outside the array, NaN or 0."""
        out = np.empty((*self.shape[:-2], *box.shape), self.dtype)
        if box.overlap(Box.whole(self.shape)) != box:
            out[...] = np.nan if out.dtype.kind == "f" else 0
        self.read_into(out, box)
        return out

    def read_into(self, out: Array, box: Box) -> None:
        """Fill `out`, which covers `box`, in its own type. What is outside the array is left."""
        inside = box.overlap(Box.whole(self.shape))
        if not inside.is_empty:
            self._read(self._selection(inside), out[inside.within(box)])

    def read_small(self) -> Array:
        """The whole of an array, which need not be planes."""
        out = np.empty(self.shape, self.dtype)
        self._read(whole(self.shape), out)
        return out

    def write(self, box: Box, values: Array) -> None:
        """Write whole chunks. Two tasks must never share one, so a part of one is refused."""
        inside = box.overlap(Box.whole(self.shape))
        if inside.is_empty:
            return
        selection, chunks = self._selection(inside), self._array.chunks
        for part, side, size in zip(selection, chunks, self.shape, strict=True):
            if part.start % side or (part.stop % side and part.stop != size):
                raise ValueError(f"{box} covers only a part of a chunk of {self.path}")
        values = np.broadcast_to(values[inside.within(box)], (*self.shape[:-2], *inside.shape))
        files = encoding.encode(values.astype(self.dtype, copy=False), selection, chunks)
        self.files.write({f"{self.path}/{name}": content for name, content in files.items()})

    def faults(self) -> Iterator[tuple[str, str]]:
        """Read every chunk. Yields the name of each file that fails, and what is wrong with it."""
        if 0 in self.shape:
            return
        for part in encoding.parts(whole(self.shape), self._array.shards or self._array.chunks):
            name = self._array.metadata.encode_chunk_key(part.position)
            out = np.empty([side.stop for side in part.in_chunk], self.dtype)
            try:
                absent = self._decode(part.in_selection, out)
            except DamageError:
                yield name, "is damaged"
            else:
                if self._lost(absent):
                    yield name, "is missing"

    @cached_property
    def is_as_written(self) -> bool:
        """Whether dndx wrote it, and not a program that copied the store."""
        return encoding.is_as_written(self.metadata, self._array)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        document = self._document(METADATA)
        if document is None and (document := self._document(_ZARR2_ARRAY)):
            document["attributes"] = self._document(ZARR2_ATTRIBUTES) or {}
        if document is None:
            raise self._damage(METADATA, "is missing or damaged")
        return document

    def _document(self, name: str) -> dict[str, Any] | None:
        return parse_object(self.files.read_one(f"{self.path}/{name}"))

    @cached_property
    def _array(self) -> Any:
        """The metadata as zarr-python understands it. No chunk is read through this."""
        metadata = self.metadata
        if unknown := unknown_codecs(metadata):
            raise self._damage(METADATA, f"names the codec {unknown[0]!r}, which dndx does not run")
        try:
            array = zarr.Array.from_dict(StorePath(MemoryStore()), dict(metadata))
            attributes = dict(array.attrs)
        except Exception as error:  # zarr-python and its codecs raise many kinds
            raise self._damage(METADATA, f"is damaged or not understood ({error})") from None
        dims = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS")
        named = list(schema.dims(self._name))
        if named[-2:] == ["y", "x"]:
            if array.ndim != len(named) or dims not in (None, named):
                raise self._damage(METADATA, f"gives other dimensions than {', '.join(named)}")
            if array.dtype.kind not in "buif":
                raise self._damage(METADATA, f"gives the type {array.dtype}")
            if attributes.keys() & {"scale_factor", "add_offset"}:
                raise self._damage(METADATA, "says that the values were rescaled and rounded")
        if self._expected not in (None, array.shape):
            raise self._damage(METADATA, f"gives another shape than the record's {self._expected}")
        if 0 in array.chunks and 0 not in array.shape:
            raise self._damage(METADATA, "gives chunks without a pixel")
        return array

    def _selection(self, box: Box) -> Selection:
        return *whole(self.shape[:-2]), slice(box.top, box.bottom), slice(box.left, box.right)

    def _read(self, selection: Selection, out: Array) -> None:
        try:
            absent = self._decode(selection, out)
        except DamageError as error:  # which does not say what chunk it is about
            raise self._damage(*next(self.faults(), ("c", "has a damaged chunk"))) from error
        if lost := self._lost(absent):
            raise self._damage(lost[0], "is missing")

    def _decode(self, selection: Selection, out: Array) -> list[str]:
        """Returns the names of the chunks that are absent."""
        try:
            if self.is_as_written:
                return encoding.decode(self.files, self.path, self._array, selection, out)
            return decode_copy(self.files, self.path, self.metadata, selection, out)
        except DndxError:
            raise
        except Exception as error:  # each codec raises its own kind
            raise DamageError(f"{self.path} has a damaged chunk.") from error

    def _lost(self, absent: list[str]) -> list[str]:
        """Those of the absent chunks that no program left out on purpose."""
        if not absent or self.is_as_written:
            return absent
        try:
            omitted = _omitted_chunks(self.files, self.path, json.dumps(self.metadata))
        except DamageError:
            return absent
        return [name for name in absent if name not in omitted]

    def _damage(self, name: str, fault: str) -> DndxError:
        if not any(self.files.read([METADATA, ZARR2_GROUP])):
            return self.files.unseen()
        if not (self.files.is_on_web or self.files.names(self._group)):
            return DndxError(
                f"{self.owner}: {self._group} was replaced or removed after {self.files.url} was "
                "opened. Open the store again, or run the command again."
            )
        return DamageError(
            f"{self.owner}: the file {self.path}/{name} in {self.files.url} {fault}. Delete the "
            f"folder {self._group} there and run the command that made it again, or let "
            "`dndx verify` say how to rebuild it.",
            f"{self._name}/{name} {fault}",
        )


@lru_cache(maxsize=1024)
def _omitted_chunks(files: Files, path: str, metadata: str) -> frozenset[str]:
    """The chunks that a copy of an array left out. Raises if the record says that one was lost.

    That takes reading the whole array, so the answer is kept while `metadata` stays the same.
    """
    group, _, name = path.rpartition("/")

    def read(name: str) -> tuple[Array, list[str]]:
        array = StoredArray(files, f"{group}/{name}", group)
        values = np.zeros(array.shape, array.dtype)
        return values, array._decode(whole(array.shape), values)

    values, absent = read(name)
    fill_value = json.loads(metadata).get("fill_value")
    attributes = group_attributes(files, group, files.read_one(f"{group}/{METADATA}")) or {}
    record = attributes.get("record", {})
    if not agrees_with_record(name, values, fill_value, record, lambda other: read(other)[0]):
        raise DamageError(f"{path} has lost a chunk.")
    return frozenset(absent)
