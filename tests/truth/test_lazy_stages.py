import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.kernels.flags import MOVED
from dndx.simulation.options import Changes
from dndx.simulation.pair import simulate_pair

NOISE = (1.3e-3, 1e-5)
STAGES = {
    "shift estimate": lambda f: dndx.estimate_shift(f.reference, f.noisy),
    "shift": lambda f: dndx.shift(f.reference, 3.3, -0.7),
    "lazy shift": lambda f: dndx.shift(
        f.reference, dndx.estimate_shift(f.reference, f.noisy).shift_y, 0
    ),
    "guided filter": lambda f: dndx.guided_filter(f.reference, f.noisy, radius=7),
    "clipped mean": lambda f: dndx.clipped_mean(f.reference, dndx.estimate_noise(f.noisy)),
    "its inverse": lambda f: dndx.inverse_clipped_mean(f.reference, NOISE),
    "changes": lambda f: dndx.find_changes(f.reference, f.noisy),
    "resample": lambda f: dndx.resample(f.reference, f.noisy),
    "paper": lambda f: dndx.ground_truth(f.reference, f.noisy, method="paper"),
    "matched": lambda f: dndx.ground_truth(f.reference, f.noisy),
}


@pytest.fixture(scope="module")
def frames():
    changes = Changes(gain=0.97, shift=(2.6, -1.3), moved_object=True)
    pair = simulate_pair(shape=(192, 256), noise=NOISE, changes=changes)
    return pair.to_dataset()[["reference", "noisy"]]


def unevenly_chunked(frames, seed):
    rng = np.random.default_rng(seed)

    def sizes(length, cuts):
        edges = np.sort(rng.choice(np.arange(1, length), cuts, replace=False))
        return tuple(np.diff([0, *edges, length]).tolist())

    cuts = {"channel": 1, "y": 2, "x": 2}
    return frames.map(lambda a: a.chunk({d: sizes(a.sizes[d], n) for d, n in cuts.items()}))


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_is_lazy_and_indifferent_to_chunks_and_scheduler(name, frames, no_compute, client):
    with no_compute():
        graphs = [STAGES[name](f) for f in (frames, *(unevenly_chunked(frames, s) for s in (0, 1)))]
    assert all(map(dask.is_dask_collection, graphs))
    expected = graphs[0].compute(scheduler="synchronous")
    for graph, scheduler in zip(graphs[1:], ("threads", client), strict=True):
        xr.testing.assert_allclose(graph.compute(scheduler=scheduler), expected, rtol=0, atol=1e-5)


def test_a_pixel_of_a_terabyte_needs_only_its_neighbourhood():
    shape, chunks = (4, 250_000, 250_000), (4, 2000, 2000)
    made = []

    def ramp(block_id):
        made.append(block_id[1:])
        columns = np.arange(chunks[2], dtype=np.float32) + block_id[2] * chunks[2]
        return np.broadcast_to(columns / shape[2], chunks)

    grid = da.core.normalize_chunks(chunks, shape)
    huge = da.map_blocks(ramp, chunks=grid, meta=np.empty((0, 0, 0), np.float32))
    huge = xr.DataArray(huge, dims=("channel", "y", "x"))
    pixel = dndx.guided_filter(huge, huge)[1, 123_456, 200_000]  # on a border between chunks
    assert float(pixel.compute(scheduler="synchronous")) == pytest.approx(0.8, abs=1e-6)
    assert sorted(made) == [(y, x) for y in (60, 61, 62) for x in (99, 100, 101)]


def test_the_public_steps_compose_to_the_papers_method():
    noise = (1e-6, 1e-4)  # with so many photons, counting them whole changes nothing in Eq. 3
    pair = simulate_pair(shape=(768, 768), noise=noise, changes=Changes(shift=(2.6, -1.3)))
    frames = pair.to_dataset().chunk(y=200, x=150)
    noises = {"noise": noise, "reference_noise": pair.reference_noise}
    truth = dndx.ground_truth(frames.reference, frames.noisy, method="paper", **noises).compute()
    scaled = truth.alpha1 * frames.reference + truth.alpha2
    mean = dndx.clipped_mean(dndx.shift(scaled, truth.shift_y, truth.shift_x), noise)
    drift = dndx.guided_filter(mean, (mean - frames.noisy).where(truth.valid))
    composed = dndx.inverse_clipped_mean(mean - drift, noise)
    inner = {"y": slice(80, -80), "x": slice(80, -80)}  # the public filter mirrors the borders
    assert float(abs(drift[inner]).max()) > 1e-4
    assert float(abs(composed - truth.ground_truth).where(truth.valid)[inner].max()) < 1e-6


@pytest.mark.parametrize("light", [{"drift": 0.004}, {"flicker": 0.05}])
def test_the_two_passes_compose_to_the_default_method(light):
    changes = Changes(gain=0.9, shift=(2.6, -1.3), moved_object=True, **light)
    pair = simulate_pair(shape=(256, 384), noise=NOISE, changes=changes)
    frames = pair.to_dataset()
    given = {"noise": NOISE, "reference_noise": pair.reference_noise, "settings": {"radius": 20}}
    steps = dndx.ground_truth, dndx.find_changes, dndx.resample
    truth, found, carried = dask.compute(
        *(f(frames.reference, frames.noisy, **given) for f in steps)
    )
    composed = found.light_gain * carried + found.light_offset
    inside = truth.valid & (carried > 0.05) & (carried < 0.8)  # where A changes nothing
    assert float(abs(composed - truth.ground_truth).where(inside).max()) < 1e-4
    assert pair.psnr(composed, truth.valid) > pair.psnr(carried, truth.valid) + 3
    assert found.moved.any()
    assert not (truth.valid & found.moved).any()
    assert not ((truth.flags & MOVED > 0) & ~found.moved).any()


def test_stages_run_along_further_dimensions(frames):
    moved = frames.assign(noisy=frames.noisy.roll(x=3))
    both = xr.concat([frames, moved], "pair").assign_coords(scene=("pair", ["a", "b"]))
    found = dndx.estimate_shift(both.reference, both.noisy).compute()
    assert found.scene.values.tolist() == ["a", "b"]
    np.testing.assert_allclose(found.shift_x, [-1.3, 4.7], atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: dndx.ground_truth(f.reference, f.noisy[..., 1:]), "frames of one shape"),
        (lambda f: dndx.ground_truth(f.reference, f.noisy, method="best"), "'best' is no method"),
        (lambda f: dndx.ground_truth(f.reference, f.noisy, noise=(-1, 0)), "not negative"),
        (lambda f: dndx.ground_truth(f.reference, f.noisy, mask=f.noisy[0, 1:]), "mask has shape"),
        (lambda f: dndx.resample(f.reference.expand_dims(n=2), f.noisy), "2 references"),
        (lambda f: dndx.estimate_shift(f.reference.values, f.noisy), "not ndarray"),
        (lambda f: dndx.estimate_shift(f.reference[:3], f.noisy[:3]), "3 channels"),
        (lambda f: dndx.guided_filter(f.reference, f.noisy, radius=0), "must be positive"),
    ],
)
def test_a_wrong_call_says_what_to_give(call, message, frames):
    with pytest.raises(ValueError, match=message):
        call(frames)
