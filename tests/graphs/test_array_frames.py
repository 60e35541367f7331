from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import dndx
from dndx.graphs import frames
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.simulation.pair import simulate_pair

CLIP = np.array([[0, 1]], np.float32)


@pytest.fixture
def all_frames_are_large(monkeypatch):
    monkeypatch.setattr(frames, "_SMALL_FRAME", 0)


@pytest.fixture(scope="module")
def pair():
    return simulate_pair(shape=(96, 128)).to_dataset()[["reference", "noisy"]]


def counted(array, counts, name):
    """The same dask array, which counts how often each of its chunks is computed."""

    def count(block, block_id):
        counts[name, block_id] += 1
        return block

    return array.map_blocks(count, meta=array._meta, name=f"counted_{name}")


def passes(array, number):
    """That many passes over a sample, each followed by one over the whole frame."""
    frame = ArrayFrame(array)
    pair = FramePair(frame, frame, ColourFilter.parse("mono"), CLIP, CLIP, sample_pixels=300_000)
    step = None
    for _ in range(number):
        step = pair.after(step).reduce(
            lambda window, _: float(window.noisy.sum()), step, stage="sum"
        )
        whole = pair.after(step).noisy
        boxes = [box for row in Box.whole(array.shape).tiles(512, 512) for box in row]
        sums = [task("sum", lambda r, box: r.read(box).sum(), whole.around(b), b) for b in boxes]
        step = task("sum", sum, sums)
    return step


@pytest.mark.parametrize(("number", "computations"), [(1, 2), (3, 4), (6, 4)])
def test_no_number_of_passes_computes_a_chunk_more_than_four_times(
    number, computations, all_frames_are_large
):
    counts = Counter()
    array = counted(da.ones((1, 1536, 1536), dtype=np.float32, chunks=512), counts, "ones")
    assert passes(array, number).compute(scheduler="synchronous") == array.size
    assert max(counts.values()) == computations


def test_passes_do_not_keep_a_large_frame_in_memory():
    array, held = da.ones((1, 8192, 8192), dtype=np.float32, chunks=512), []

    def weigh(key, result, graph, state, worker):
        held.append(sum(getattr(value, "nbytes", 0) for value in state["cache"].values()))

    with Callback(posttask=weigh):
        assert passes(array, 3).compute(scheduler="synchronous") == array.size
    assert max(held) < array.nbytes / 6


def test_a_pass_with_halos_keeps_only_a_few_rows_of_chunks():
    rows, chunk = 24, np.broadcast_to(np.float32(1), (4, 512, 512))
    array = da.map_blocks(lambda: chunk, chunks=((4,), *[(512,) * rows] * 2), meta=chunk[:0])
    frame, held = ArrayFrame(array).after(task("step", int)), []
    boxes = [box for row in Box.whole(array.shape).tiles(1024, 1024) for box in row]
    blocks = [task("block", lambda *_: 1, box, frame.around(box.grown(72))) for box in boxes]

    def count(key, result, graph, state, worker):
        held.append(sum(value is chunk for value in state["cache"].values()))

    with Callback(posttask=count):
        assert task("sum", sum, blocks).compute(scheduler="synchronous") == len(boxes)
    assert 0 < max(held) <= 8 * rows


@pytest.mark.parametrize(
    "arrange",
    [
        lambda stack: (stack[0], stack[1]),
        lambda stack: (stack[0], xr.concat([stack[1], stack[1] + 0.001], "pair")),
        lambda stack: (xr.concat([stack[0] + n / 1e4 for n in range(3)], "several"), stack[1]),
    ],
    ids=["a pair", "one reference for two", "three references"],
)
def test_ground_truth_computes_a_chunk_at_most_four_times(arrange, pair, all_frames_are_large):
    counts = Counter()
    stack = pair.to_dataarray().drop_vars("variable").chunk(variable=1, x=40)
    truth = dndx.ground_truth(*arrange(stack.copy(data=counted(stack.data, counts, "stack"))))
    truth.compute(scheduler="synchronous")
    assert len(counts) == 4
    assert max(counts.values()) <= 4


def test_persisted_inputs_work_on_a_cluster(pair, client, all_frames_are_large):
    def stages(frames, noise):
        return (
            dndx.ground_truth(frames.reference, 1 * frames.noisy, method="paper"),
            dndx.estimate_shift(frames.reference, frames.noisy),
            dndx.vst(frames.noisy, noise),
        )

    lazy = pair.chunk(x=40, channel=2)
    noise = dndx.estimate_noise(lazy.noisy)
    expected = dask.compute(*stages(lazy, noise), scheduler="synchronous")
    found = dask.compute(*stages(lazy.persist(), noise.persist()))
    for each in zip(found, expected, strict=True):
        xr.testing.assert_identical(*each)
