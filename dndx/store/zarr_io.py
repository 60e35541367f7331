"""zarr-python over a store's files, in the calling thread.

zarr-python's own event loop and thread pool would double the cost of a block, and make all of
dask's threads wait for one. A loop for each call also leaves nothing behind to break in a fork.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from zarr import AsyncArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.core.codec_pipeline import BatchedCodecPipeline
from zarr.storage import MemoryStore, StorePath

from dndx.kernels.compile import Array
from dndx.store.filesystem import Files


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
        self.array = _open(metadata, _ChunkFiles(files, path, is_omitted))

    def read(self, selection: tuple[slice, ...], out: Array) -> None:
        buffer = default_buffer_prototype().nd_buffer.from_numpy_array(out)
        _run(self.array.get_orthogonal_selection(selection, out=buffer))


def encode(
    metadata: Mapping[str, Any], selection: tuple[slice, ...], values: Array
) -> dict[str, memoryview]:
    """The files of the chunks that `selection` covers, each of them in whole, by name."""
    chunks: dict[str, Buffer] = {}
    _run(_open(metadata, MemoryStore(chunks)).setitem(selection, values))
    return {name: chunk.as_numpy_array().data for name, chunk in chunks.items()}


def _open(metadata: Mapping[str, Any], store: MemoryStore) -> Any:
    document: Any = dict(metadata)
    array = AsyncArray(document, StorePath(store), {"write_empty_chunks": True})
    codecs = getattr(array.metadata, "codecs", ())  # Zarr 2 has none
    if tuple(map(type, codecs)) == (BytesCodec, BloscCodec, Crc32cCodec):
        # The only other way to choose a pipeline is a setting of the whole process.
        object.__setattr__(array, "codec_pipeline", _DirectPipeline.from_codecs(codecs))
    return array


class _DirectPipeline(BatchedCodecPipeline):
    """Calls the codecs of format 1 in turn. Its parent starts ten asyncio tasks for each chunk."""

    async def decode_batch(self, chunk_bytes_and_specs: Iterable[Any]) -> list[Any]:
        codecs: list[Any] = [*self]
        decoded = []
        for chunk, spec in chunk_bytes_and_specs:
            for codec in reversed(codecs) if chunk is not None else ():
                chunk = codec._decode_sync(chunk, spec)
            decoded.append(chunk)
        return decoded

    async def encode_batch(self, chunk_arrays_and_specs: Iterable[Any]) -> list[Any]:
        codecs: list[Any] = [*self]
        encoded = []
        for chunk, spec in chunk_arrays_and_specs:
            for codec in codecs:
                chunk = codec._encode_sync(chunk, spec)
            encoded.append(chunk)
        return encoded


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


def _run(call: Coroutine[Any, Any, Any]) -> None:
    async def without_result() -> None:  # Python 3.11 would print an array to restore Ctrl-C.
        await call

    def run() -> None:
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            runner.run(without_result())

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        is_in_loop = False
    else:
        is_in_loop = True
    if not is_in_loop:
        return run()
    with ThreadPoolExecutor(1) as thread:  # A notebook's thread already runs a loop.
        return thread.submit(run).result()
