"""The store's arrays, which are read in any Zarr encoding and written in that of format 1.

Left to itself, zarr-python reads a lost chunk as zeros, which would pass for a dark picture. Here
every chunk is written, carries a checksum, and is an error when it is missing.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dndx import schema
from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.filesystem import Content, Files
from dndx.store.groups import (
    METADATA,
    ZARR2_ATTRIBUTES,
    ZARR2_GROUP,
    group_attributes,
    parse_object,
)
from dndx.store.omitted_chunks import agrees_with_record
from dndx.store.zarr_io import ChunkReader, MissingChunkError, encode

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
        return tuple(self._reader.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self._reader.array.dtype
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
            self._read(self._reader, self._selection(inside), out[inside.within(box)])

    def read_small(self) -> Array:
        """The whole of an array, which need not be planes."""
        return self._read_whole(self._reader)

    def write(self, box: Box, values: Array) -> None:
        """Write whole chunks. Two tasks must never share one, so a part of one is refused."""
        whole = Box.whole(self.shape)
        inside = box.overlap(whole)
        if inside.is_empty:
            return
        steps, ends = self._reader.array.chunks[-2:] * 2, whole.shape * 2
        if any(at % step and at != end for at, step, end in zip(inside, steps, ends, strict=True)):
            raise ValueError(f"{box} covers only a part of a chunk of {self.path}")
        chunks = encode(self.metadata, self._selection(inside), values[inside.within(box)])
        self.files.write({f"{self.path}/{name}": chunk for name, chunk in chunks.items()})

    def faults(self) -> Iterator[tuple[str, str]]:
        """Read every chunk. Yields the name of each file that fails, and what is wrong with it."""
        array = self._reader.array
        sides = array.shards or array.chunks
        counts = [-(-size // side) for size, side in zip(self.shape, sides, strict=True)]
        for index in itertools.product(*map(range, counts)):
            selection = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sides, strict=True))
            shape = [len(range(n)[part]) for n, part in zip(self.shape, selection, strict=True)]
            try:
                self._reader.read(selection, np.empty(shape, self.dtype))
            except MissingChunkError:
                yield array.metadata.encode_chunk_key(index), "is missing"
            except DndxError:
                raise
            except Exception:  # each codec raises its own kind
                yield array.metadata.encode_chunk_key(index), "is damaged"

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
    def _reader(self) -> ChunkReader:
        return self._open(self._is_omitted)

    def _open(self, is_omitted: Callable[[str], bool]) -> ChunkReader:
        metadata = self.metadata
        try:
            reader = ChunkReader(self.files, self.path, metadata, is_omitted)
            attributes = dict(reader.array.attrs)
        except Exception as error:  # zarr-python and its codecs raise many kinds
            raise self._damage(METADATA, f"is damaged or not understood ({error})") from None
        dims = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS")
        named = [*schema.VARIABLES.get(self._name, [()])[0]]
        if named[-2:] == ["y", "x"]:
            if reader.array.ndim != len(named) or dims not in (None, named):
                raise self._damage(METADATA, f"gives other dimensions than {', '.join(named)}")
            if reader.array.dtype.kind not in "buif":
                raise self._damage(METADATA, f"gives the type {reader.array.dtype}")
            if attributes.keys() & {"scale_factor", "add_offset"}:
                raise self._damage(METADATA, "says that the values were rescaled and rounded")
        if self._expected not in (None, reader.array.shape):
            raise self._damage(METADATA, f"gives another shape than the record's {self._expected}")
        if 0 in reader.array.chunks and 0 not in reader.array.shape:
            raise self._damage(METADATA, "gives chunks without a pixel")
        return reader

    def _selection(self, box: Box) -> tuple[slice, ...]:
        leading = (slice(None),) * (len(self.shape) - 2)
        return *leading, slice(box.top, box.bottom), slice(box.left, box.right)

    def _read(self, reader: ChunkReader, selection: tuple[slice, ...], out: Array) -> None:
        try:
            reader.read(selection, out)
        except MissingChunkError as missing:
            raise self._damage(missing.args[0], "is missing") from None
        except DndxError:
            raise
        except Exception as error:  # which does not say what chunk it is about
            fault = next(self.faults(), None) if reader is self._reader else None
            raise self._damage(*(fault or ("c", "has a damaged chunk"))) from error

    def _read_whole(self, reader: ChunkReader) -> Array:
        out = np.empty(self.shape, self.dtype)
        self._read(reader, (slice(None),) * out.ndim, out)
        return out

    @property
    def is_as_written(self) -> bool:
        """Whether dndx wrote it. Other writers spell even the same encoding differently."""
        array, dims = self._reader.array, self.metadata.get("dimension_names") or ()
        ours = array_metadata(self.dtype, self.shape, array.chunks, dims, array.attrs)
        return self.metadata == ours

    def _is_omitted(self, chunk: str) -> bool:
        if self.is_as_written:
            return False
        try:
            return chunk in _omitted_chunks(self.files, self.path, json.dumps(self.metadata))
        except (MissingChunkError, DamageError):
            return False

    def _damage(self, name: str, fault: str) -> DndxError:
        if not any(self.files.read([METADATA, ZARR2_GROUP])):
            return self.files.unseen()
        if not self.files.names(self._group):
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
    absent: dict[str, set[str]] = {}

    def read(name: str) -> Array:
        def note(chunk: str) -> bool:
            absent.setdefault(name, set()).add(chunk)
            return True

        array = StoredArray(files, f"{group}/{name}", group)
        return array._read_whole(array._open(note))

    values, fill_value = read(name), json.loads(metadata).get("fill_value")
    attributes = group_attributes(files, group, files.read_one(f"{group}/{METADATA}")) or {}
    if not agrees_with_record(name, values, fill_value, attributes.get("record", {}), read):
        raise MissingChunkError(name)
    return frozenset(absent.get(name, ()))


def array_metadata(
    dtype: np.dtype[Any],
    shape: Sequence[int],
    chunks: Sequence[int],
    dims: Sequence[str],
    attributes: Mapping[str, Any],
) -> dict[str, Any]:
    """The Zarr metadata of an array in format 1."""
    is_text = dtype.kind in "UOT"
    # Counts leave their top bits empty, which shuffling bits finds; floats gain nothing from it.
    shuffle = "shuffle" if dtype.kind == "f" else "bitshuffle"
    packing = {"typesize": dtype.itemsize, "cname": "lz4", "clevel": 5, "blocksize": 0}
    codecs: list[dict[str, Any]] = [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": {**packing, "shuffle": shuffle}},
    ]
    if is_text:
        codecs = [{"name": "vlen-utf8", "configuration": {}}]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(n, 1) for n in chunks]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "" if is_text else {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [*codecs, {"name": "crc32c"}],
        "dimension_names": list(dims),
        "attributes": dict(attributes),
    }


def small_array_files(
    path: str, values: Array, dims: tuple[str, ...], attributes: Mapping[str, Any]
) -> dict[str, Content]:
    """The files of an array that is one chunk."""
    metadata = array_metadata(values.dtype, values.shape, values.shape, dims, attributes)
    files: dict[str, Content] = {METADATA: json.dumps(metadata).encode()}
    if values.size:
        files |= encode(metadata, (slice(None),) * values.ndim, values)
    return {f"{path}/{name}": content for name, content in files.items()}
