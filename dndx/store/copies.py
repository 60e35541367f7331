"""Arrays that another program has copied, with any chunks, shards or codecs.

dndx writes every chunk. zarr-python and xarray leave out those that hold only the fill value, so a
sound copy of a store lacks some, and only the result's record can tell them from lost ones.
"""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from dndx.capture import counts_digest
from dndx.kernels.types import Array
from dndx.store.encoding import Selection
from dndx.store.filesystem import Files

# The planes of a mask, and the key under which its record counts the true values of each.
MASK_COUNTS = {"mask": "masked", "lifted": "lifted"}
# Those that only transform bytes. Others may run code that a chunk holds, as `pickle` does.
_CODECS = frozenset(
    (
        *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes", "shuffle", "delta"),
        *("blosc", "zstd", "gzip", "zlib", "bz2", "lzma", "lz4", "pcodec", "packbits"),
        *("crc32c", "crc32", "adler32", "fletcher32", "jenkins_lookup3"),
    )
)


def unknown_codecs(metadata: Mapping[str, Any]) -> list[str]:
    """Of an array in Zarr 2 or 3, with those inside its shards."""
    waiting, names = [metadata.get(key) for key in ("codecs", "filters", "compressor")], []
    while waiting:
        match part := waiting.pop():
            case list():
                waiting += part
            case dict():
                names += [str(part[key]) for key in ("name", "id") if key in part]
                waiting += [value for value in part.values() if not isinstance(value, str)]
            case str():
                names.append(part)
    return [name for name in names if name.removeprefix("numcodecs.") not in _CODECS]


def decode_copy(
    files: Files, path: str, metadata: Mapping[str, Any], selection: Selection, out: Array
) -> list[str]:
    """Fill `out`. Returns the names of the chunks that are absent, and read as the fill value."""
    store = _ChunkFiles(files, path)
    out[...] = zarr.Array.from_dict(StorePath(store), dict(metadata))[selection]
    return sorted(store.absent)


def agrees_with_record(
    name: str,
    values: Array,
    fill_value: object,
    record: Mapping[str, Any],
    read: Callable[[str], Array],
) -> bool:
    """`values` hold the fill value where chunks are absent. `read` gives the result's others."""
    if name == "counts":
        return counts_digest(values) == record.get("digest")
    if name in MASK_COUNTS:
        return bool(np.count_nonzero(values) == record.get(MASK_COUNTS[name]))
    if name == "flags":
        valid = record.get("summary", {}).get("fractions", {}).get("valid", np.nan)
        return bool(abs(np.count_nonzero(values == 0) - valid * values.size) < 0.5)
    if name == "ground_truth":
        return fill_value == "NaN" and bool(read("flags")[np.isnan(values)].all())
    if name.startswith("dark_"):
        return fill_value == "NaN" and not np.isnan(values).any()
    return True  # Labels and figures, which dndx takes from the record.


class _ChunkFiles(MemoryStore):
    """A Zarr store that is only asked to `get`, and notes what it lacks."""

    def __init__(self, files: Files, path: str) -> None:
        super().__init__(read_only=True)
        self._files, self._path = files, path
        self.absent: set[str] = set()

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        name = f"{self._path}/{key}"
        content = await asyncio.to_thread(self._files.read_one, name, *_start_and_end(byte_range))
        if content is None:
            self.absent.add(key)
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)


def _start_and_end(request: ByteRequest | None) -> tuple[int | None, int | None]:
    match request:
        case RangeByteRequest():
            return request.start, request.end
        case OffsetByteRequest():
            return request.offset, None
        case SuffixByteRequest():
            return -request.suffix, None
    return None, None
