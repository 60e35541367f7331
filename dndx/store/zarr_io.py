"""zarr-python over a store's files, in the calling thread.

Through zarr-python's event loop and thread pool a block costs twice as much, and all of dask's
threads wait for one. So the encoding of format 1 gets a pipeline that calls zarr-python's codecs
in turn. Any other gets the usual one, on a loop that ends with the call and so cannot break a fork.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from zarr import AsyncArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, VLenUTF8Codec
from zarr.core.codec_pipeline import BatchedCodecPipeline
from zarr.storage import MemoryStore, StorePath

from dndx.kernels.types import Array
from dndx.store.filesystem import Files

_FORMAT_1_CODECS = (BytesCodec, BloscCodec, Crc32cCodec), (VLenUTF8Codec, Crc32cCodec)


class MissingChunkError(Exception):
    """Its argument is the name of the chunk's file."""


class ChunkReader:
    """Decodes the array in the folder `path`. A missing chunk is an error unless `is_omitted`."""

    def __init__(
        self,
        files: Files,
        path: str,
        metadata: Mapping[str, Any],
        is_omitted: Callable[[str], bool],
    ) -> None:
        # From an object store, fetching several chunks at once counts for more than the overhead.
        self.array = _open(metadata, _ChunkFiles(files, path, is_omitted), direct=files.is_local)

    def read(self, selection: tuple[slice, ...], out: Array) -> None:
        buffer = default_buffer_prototype().nd_buffer.from_numpy_array(out)
        _run(self.array, self.array.get_orthogonal_selection(selection, out=buffer))


def encode(
    metadata: Mapping[str, Any], selection: tuple[slice, ...], values: Array
) -> dict[str, memoryview]:
    """The files of the chunks that `selection` covers, each of them in whole, by name."""
    chunks: dict[str, Buffer] = {}
    array = _open(metadata, MemoryStore(chunks), direct=True)
    _run(array, array.setitem(selection, values))
    return {name: chunk.as_numpy_array().data for name, chunk in chunks.items()}


def _open(metadata: Mapping[str, Any], store: MemoryStore, *, direct: bool) -> Any:
    document: Any = dict(metadata)
    array = AsyncArray(document, StorePath(store), {"write_empty_chunks": True})
    codecs = getattr(array.metadata, "codecs", ())  # Zarr 2 has none
    if direct and tuple(map(type, codecs)) in _FORMAT_1_CODECS:
        # The only other way to choose a pipeline is a setting of the whole process.
        object.__setattr__(array, "codec_pipeline", _DirectPipeline.from_codecs(codecs))
    return array


class _DirectPipeline(BatchedCodecPipeline):
    """Takes one chunk at a time, while it is in the cache, and never waits for anything."""

    async def read(self, batch_info: Iterable[Any], out: Any, drop_axes: Any = ()) -> Any:
        codecs: list[Any] = [*self]
        for file, spec, in_chunk, in_out, _ in batch_info:
            chunk = await file.get(spec.prototype)
            if chunk is None:
                out[in_out] = spec.fill_value
                continue
            for codec in reversed(codecs):
                chunk = codec._decode_sync(chunk, spec)
            out[in_out] = chunk[in_chunk]
        return ()

    async def write(self, batch_info: Iterable[Any], value: Any, drop_axes: Any = ()) -> None:
        codecs: list[Any] = [*self]
        for file, spec, in_chunk, in_value, _ in batch_info:
            chunk = part = value[in_value]
            if part.shape != spec.shape:  # at the array's edge
                chunk = spec.prototype.nd_buffer.create(shape=spec.shape, dtype=value.dtype)
                chunk[in_chunk] = part
            for codec in codecs:
                chunk = codec._encode_sync(chunk, spec)
            await file.set(chunk)


class _ChunkFiles(MemoryStore):
    """A Zarr store that is only asked to `get`."""

    def __init__(self, files: Files, path: str, is_omitted: Callable[[str], bool]) -> None:
        super().__init__(read_only=True)
        self._files, self._path, self._is_omitted = files, path, is_omitted

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        request = f"{self._path}/{key}", *_start_and_end(byte_range)
        if self._files.is_local:
            content = self._files.read_one(*request)
        else:
            content = await asyncio.to_thread(self._files.read_one, *request)
        if content is not None:
            return (prototype or default_buffer_prototype()).buffer.from_bytes(content)
        if not self._is_omitted(key):
            raise MissingChunkError(key)
        return None


def _start_and_end(request: ByteRequest | None) -> tuple[int | None, int | None]:
    match request:
        case RangeByteRequest():
            return request.start, request.end
        case OffsetByteRequest():
            return request.offset, None
        case SuffixByteRequest():
            return -request.suffix, None
    return None, None


def _run(array: Any, call: Coroutine[Any, Any, Any]) -> None:
    if isinstance(array.codec_pipeline, _DirectPipeline):
        with contextlib.suppress(StopIteration):
            call.send(None)
            raise RuntimeError("this zarr-python waits where dndx expects none to")
    else:
        # In a thread of its own, as that of a notebook already runs a loop.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, call).result()
