import pickle

import numpy as np
import pytest

from dndx.kernels.geometry import Box
from dndx.store.chunk_cache import ChunkCache
from dndx.store.filesystem import Files
from dndx.store.store import Store

CHUNK, SHAPE = (16, 32), (4, 70, 100)


@pytest.fixture
def counts():
    return np.random.default_rng(0).integers(1, 4096, SHAPE).astype(np.uint16)


@pytest.fixture
def stored(counts, tmp_path):
    writer = Store.open(tmp_path, create=True).draft("captures", slot="a", key="b", label="c")
    array = writer.create_planes("counts", SHAPE, np.uint16, CHUNK)
    array.write(Box.whole(SHAPE), counts)
    return array


def read(cache, stored, box):
    out = np.zeros((4, *box.shape), np.float32)
    cache.read_into(out, box, stored, CHUNK)
    return out


@pytest.mark.parametrize("room", [0, 10_000, 10**6])
def test_any_box_reads_as_the_array_does(stored, counts, room):
    cache, rng = ChunkCache(room), np.random.default_rng(1)
    padded = np.pad(counts, [(0, 0), (100, 100), (100, 100)])
    for _ in range(60):
        corner = rng.integers(-30, 110, 2)
        box = Box(*corner.tolist(), *(corner + rng.integers(1, 60, 2)).tolist())
        expected = padded[box.within(Box.whole(SHAPE).grown(100))]
        np.testing.assert_array_equal(read(cache, stored, box), expected)


@pytest.mark.parametrize(
    ("cache", "again"),
    [(ChunkCache(), 0), (ChunkCache(20_000), 12), (pickle.loads(pickle.dumps(ChunkCache())), 20)],
)
def test_a_second_pass_reads_only_what_had_no_room(stored, monkeypatch, cache, again):
    read(cache, stored, Box.whole(SHAPE))
    names, read_one = [], Files.read_one
    monkeypatch.setattr(Files, "read_one", lambda *call: names.append(call[1]) or read_one(*call))
    read(cache, stored, Box.whole(SHAPE))
    assert len(names) == again
