"""The bytes of a Zarr v3 array: its metadata, and chunks that end in a checksum."""

from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from dndx.kernels.types import Array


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
