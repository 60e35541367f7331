"""Decoded chunks that the passes over one pair share, so that each is read only once."""

from itertools import groupby
from typing import Any

from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray

_ROOM = 150_000_000  # bytes: the counts of a 36-megapixel pair


class ChunkCache:
    """Keeps the chunks that come first. Each pass takes all in turn, so evicting would save none.

    It lives as long as its graph. A copy that is sent to a worker keeps nothing, since each task
    would get one of its own.
    """

    def __init__(self, room: int = _ROOM) -> None:
        self._room = room
        self._chunks: dict[tuple[str, Box], Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, (0,)

    def read_into(self, out: Array, box: Box, array: StoredArray, chunk: tuple[int, int]) -> None:
        """As `array.read_into`. `chunk` is the shape of the pieces that are kept."""
        whole = Box.whole(array.shape)
        inside = box.overlap(whole)
        if inside.is_empty or not (self._room > 0 or self._chunks):
            array.read_into(out, box)
            return
        starts = (inside[i] // chunk[i] * chunk[i] for i in (0, 1))
        ends = (-(-inside[i + 2] // chunk[i]) * chunk[i] for i in (0, 1))
        for row in Box(*starts, *ends).overlap(whole).tiles(*chunk):
            for is_kept, run in groupby(row, lambda tile: (array.path, tile) in self._chunks):
                tiles = list(run)
                strip = Box(*tiles[0][:2], *tiles[-1][2:])
                if not is_kept and self._room <= 0:
                    array.read_into(out[strip.overlap(box).within(box)], strip.overlap(box))
                    continue
                if not is_kept:  # in one call, which an object store serves side by side
                    values = array.read(strip)
                    self._room -= values.nbytes
                    self._chunks.update({(array.path, t): values[t.within(strip)] for t in tiles})
                for tile in tiles:
                    part = tile.overlap(box)
                    out[part.within(box)] = self._chunks[array.path, tile][part.within(tile)]
