"""Zarr v3 arrays, read and written a chunk at a time.

zarr-python reads a lost chunk as zeros, which would pass for a dark picture. Here every chunk is
written, carries a checksum, and is an error when it is missing.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from dndx.errors import DndxError
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.store.filesystem import Files

METADATA = "zarr.json"


def describe(
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dims: tuple[str, ...],
    attributes: Mapping[str, Any],
) -> dict[str, Any]:
    """The Zarr metadata of an array."""
    is_text = dtype.kind in "UOT"
    packing = {"typesize": dtype.itemsize, "cname": "lz4", "clevel": 5, "blocksize": 0}
    codecs: list[dict[str, Any]] = [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": {**packing, "shuffle": _shuffle(dtype)[0]}},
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


def encode(values: Array) -> bytes:
    if values.dtype.kind in "UOT":
        packed = bytes(VLenUTF8().encode(values.astype(object).reshape(-1)))
    else:
        flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
        packed = blosc.compress(flat, b"lz4", 5, _shuffle(values.dtype)[1])
    return bytes(packed + _checksum(packed))


def decode(content: bytes, data_type: str, shape: tuple[int, ...]) -> Array | None:
    """None if the checksum does not hold."""
    packed = content[:-4]
    if not packed or _checksum(packed) != content[-4:]:
        return None
    if data_type == "string":
        return np.reshape(VLenUTF8().decode(packed), shape)
    values = np.empty(shape, data_type)
    blosc.decompress(packed, values.reshape(-1).view(np.uint8))
    return values


def _shuffle(dtype: np.dtype[Any]) -> tuple[str, int]:
    # Counts leave their top bits empty, which shuffling bits finds; floats gain nothing from it.
    return ("shuffle", blosc.SHUFFLE) if dtype.kind == "f" else ("bitshuffle", blosc.BITSHUFFLE)


def _checksum(packed: bytes) -> bytes:
    return int(google_crc32c.value(packed)).to_bytes(4, "little")


def small_array_files(
    path: str, values: Array, dims: tuple[str, ...], attributes: Mapping[str, Any]
) -> dict[str, bytes]:
    """The files of an array that is one chunk."""
    metadata = describe(values.dtype, values.shape, values.shape, dims, attributes)
    files = {f"{path}/{METADATA}": json.dumps(metadata).encode()}
    if values.size:
        files[f"{path}/c" + ".0" * values.ndim] = encode(values)
    return files


class StoredArray:
    """One array of a store. Planes (..., y, x) are chunked along y and x only."""

    def __init__(self, files: Files, path: str, owner: str) -> None:
        self.files, self.path, self.owner = files, path, owner

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.files, self.path, self.owner)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.files.read([f"{self.path}/{METADATA}"])[0] or b""))
        except ValueError:
            raise self._damage(METADATA, "is missing or damaged") from None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def _chunks(self) -> tuple[int, ...]:
        return tuple(self.metadata["chunk_grid"]["configuration"]["chunk_shape"])

    def read_small(self) -> Array:
        """The whole of an array that is one chunk."""
        if 0 in self.shape:
            is_text = self.metadata["data_type"] == "string"
            return np.empty(self.shape, object if is_text else self.metadata["data_type"])
        name = "c" + ".0" * len(self.shape)
        return self._decode(name, self.files.read([f"{self.path}/{name}"])[0])

    def pieces(self, box: Box) -> Iterator[tuple[Box, Array]]:
        """The part of `box` that each chunk holds, with its values."""
        chunks = self._covering(box)
        contents = self.files.read([f"{self.path}/{name}" for name in chunks])
        for (name, chunk), content in zip(chunks.items(), contents, strict=True):
            part = chunk.overlap(box).overlap(Box.whole(self.shape))
            yield part, self._decode(name, content)[part.within(chunk)]

    def read(self, box: Box) -> Array:
        """The values in `box`; outside the array, NaN or 0."""
        out = np.empty((*self.shape[:-2], *box.shape), self.metadata["data_type"])
        if box.overlap(Box.whole(self.shape)) != box:
            out[...] = np.nan if out.dtype.kind == "f" else 0
        for part, values in self.pieces(box):
            out[part.within(box)] = values
        return out

    def write(self, box: Box, values: Array) -> None:
        """Write whole chunks. Two tasks must never share one, so a part of one is refused."""
        encoded = {}
        for name, chunk in self._covering(box).items():
            part = chunk.overlap(Box.whole(self.shape))
            if part.overlap(box) != part:
                raise ValueError(f"{box} covers only a part of chunk {name} of {self.path}")
            make = np.empty if part == chunk else np.zeros
            padded = make(self._chunks, self.metadata["data_type"])
            padded[part.within(chunk)] = values[part.within(box)]
            encoded[f"{self.path}/{name}"] = encode(padded)
        self.files.write(encoded)

    def _covering(self, box: Box) -> dict[str, Box]:
        inside = box.overlap(Box.whole(self.shape))
        if inside.is_empty:
            return {}
        rows, columns = self._chunks[-2:]
        prefix = "c" + ".0" * (len(self.shape) - 2)
        return {
            f"{prefix}.{i}.{j}": Box(0, 0, rows, columns).moved(i * rows, j * columns)
            for i in range(inside.top // rows, -(-inside.bottom // rows))
            for j in range(inside.left // columns, -(-inside.right // columns))
        }

    def _decode(self, name: str, content: bytes | None) -> Array:
        if content is None:
            raise self._damage(name, "is missing")
        values = decode(content, self.metadata["data_type"], self._chunks)
        if values is None:
            raise self._damage(name, "is damaged")
        return values

    def _damage(self, name: str, fault: str) -> DndxError:
        group = self.path.rpartition("/")[0]
        if self.files.read([METADATA])[0] is None:
            return self.files.unseen()
        if not self.files.names(group):
            return DndxError(
                f"{self.owner}: {group} was replaced or removed after {self.files.url} was "
                "opened. Open the store again, or run the command again."
            )
        return DndxError(
            f"{self.owner}: the file {self.path}/{name} in {self.files.url} {fault}. Delete the "
            f"folder {group} there and run the command that made it again."
        )
