"""How format 1 encodes an array: little-endian chunks, packed by Blosc LZ4, with a CRC32C.

zarr-python writes the metadata. The chunks go through numcodecs in the calling thread, since
zarr-python's event loop doubles their cost, and zarrs and tensorstore hang in a forked DataLoader.
"""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import zarr
from numcodecs import CRC32C, Blosc, VLenUTF8
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, VLenUTF8Codec

from dndx.kernels.types import Array
from dndx.store.filesystem import Content, Files
from dndx.store.groups import METADATA

Selection = tuple[slice, ...]  # with a start and a stop for each dimension

_CHUNK_KEYS: Any = {"name": "default", "configuration": {"separator": "."}}
_SERIALIZERS = BytesCodec(endian="little"), BytesCodec(endian=None), VLenUTF8Codec()
_LEVEL = 5
_FETCHES_AT_ONCE = 16

# zarr-python always writes this optional key, and dndx never does. That tells dndx's arrays, which
# have every chunk, from copies with the same codecs. An attribute would be copied with them.
_KEY_OF_COPIES = "storage_transformers"


class Part(NamedTuple):
    """What a selection takes from the chunk at `position` in the grid."""

    position: tuple[int, ...]
    in_chunk: Selection
    in_selection: Selection

    @property
    def name(self) -> str:
        return ".".join(["c", *map(str, self.position)])


def whole(shape: Sequence[int]) -> Selection:
    return tuple(slice(0, size) for size in shape)


def parts(selection: Selection, chunks: Sequence[int]) -> Iterator[Part]:
    ranges = (range(s.start // n, -(-s.stop // n)) for s, n in zip(selection, chunks, strict=True))
    for position in itertools.product(*ranges):
        in_chunk, in_selection = [], []
        for number, side, wanted in zip(position, chunks, selection, strict=True):
            origin = number * side
            start, stop = max(origin, wanted.start), min(origin + side, wanted.stop)
            in_chunk.append(slice(start - origin, stop - origin))
            in_selection.append(slice(start - wanted.start, stop - wanted.start))
        yield Part(position, tuple(in_chunk), tuple(in_selection))


def encode(values: Array, selection: Selection, chunks: Sequence[int]) -> dict[str, Content]:
    """The files, by name, of the chunks that `selection` covers. It must cover each in whole."""
    is_text = _is_text(values.dtype)
    values = values.astype(object if is_text else values.dtype.newbyteorder("<"), copy=False)
    shuffle = {"shuffle": Blosc.SHUFFLE, "bitshuffle": Blosc.BITSHUFFLE}[_shuffle(values.dtype)]
    codec = VLenUTF8() if is_text else Blosc("lz4", _LEVEL, shuffle)
    files: dict[str, Content] = {}
    chunk = np.empty(chunks, values.dtype)
    for part in parts(selection, chunks):
        if part.in_chunk != whole(chunks):  # at the array's edge
            chunk[...] = 0
        chunk[part.in_chunk] = values[part.in_selection]
        files[part.name] = CRC32C().encode(codec.encode(chunk.reshape(-1))).data
    return files


def decode(files: Files, path: str, array: Any, selection: Selection, out: Array) -> list[str]:
    """Fill `out` from an array that `is_as_written`. Returns the names of missing chunks."""
    chunks, dtype, missing = array.chunks, array.dtype, []
    waiting = parts(selection, chunks)
    while batch := list(itertools.islice(waiting, _FETCHES_AT_ONCE)):
        contents = files.read([f"{path}/{part.name}" for part in batch])
        for part, content in zip(batch, contents, strict=True):
            if content is None:
                missing.append(part.name)
                continue
            packed = CRC32C().decode(content)
            if _is_text(dtype):
                chunk = VLenUTF8().decode(packed)
            else:
                chunk = np.frombuffer(Blosc().decode(packed), dtype)
            out[part.in_selection] = chunk.reshape(chunks)[part.in_chunk]
    return missing


def array_metadata(
    dtype: np.dtype[Any],
    shape: Sequence[int],
    chunks: Sequence[int],
    dims: Sequence[str],
    attributes: Mapping[str, Any],
) -> dict[str, Any]:
    """The content of an array's `zarr.json`."""
    dtype = np.dtypes.StringDType() if _is_text(dtype) else dtype.newbyteorder("<")
    sides = tuple(max(side, 1) for side in chunks)
    labels = {"dimension_names": list(dims), "attributes": dict(attributes)}
    return _metadata(dtype, tuple(shape), sides) | labels


def small_array_files(
    path: str, values: Array, dims: tuple[str, ...], attributes: Mapping[str, Any]
) -> dict[str, Content]:
    """The files of an array that is one chunk."""
    metadata = array_metadata(values.dtype, values.shape, values.shape, dims, attributes)
    files: dict[str, Content] = {METADATA: json.dumps(metadata).encode()}
    if values.size:
        files |= encode(values, whole(values.shape), values.shape)
    return {f"{path}/{name}": content for name, content in files.items()}


def is_as_written(metadata: Mapping[str, Any], array: Any) -> bool:
    """Whether dndx wrote `metadata`, which zarr-python has parsed as `array`."""
    return (
        _KEY_OF_COPIES not in metadata
        and metadata.get("chunk_key_encoding") == _CHUNK_KEYS
        and array.shards is None
        and not array.filters
        and array.serializer in _SERIALIZERS
        and array.compressors == _compressors(array.dtype)
    )


@lru_cache(maxsize=256)  # each result has a dozen small arrays, and zarr takes a millisecond each
def _metadata(
    dtype: np.dtype[Any], shape: tuple[int, ...], chunks: tuple[int, ...]
) -> dict[str, Any]:
    written: dict[str, Any] = {}
    zarr.create_array(
        written,
        zarr_format=3,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        chunk_key_encoding=_CHUNK_KEYS,
        fill_value=np.nan if dtype.kind == "f" else None,
        filters=None,
        serializer=VLenUTF8Codec() if _is_text(dtype) else BytesCodec(endian="little"),
        compressors=_compressors(dtype),
    )
    metadata = json.loads(written[METADATA].to_bytes())
    return {key: value for key, value in metadata.items() if key != _KEY_OF_COPIES}


def _compressors(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    if _is_text(dtype):
        return (Crc32cCodec(),)
    blosc = BloscCodec(typesize=dtype.itemsize, cname="lz4", clevel=_LEVEL, shuffle=_shuffle(dtype))
    return blosc, Crc32cCodec()


def _shuffle(dtype: np.dtype[Any]) -> Any:
    # Counts leave their top bits empty, which shuffling bits finds; floats gain nothing from it.
    return "shuffle" if dtype.kind == "f" else "bitshuffle"


def _is_text(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "UOT"
