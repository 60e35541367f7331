"""Several frames of a burst each get a truth from the others, and auto exposure splits no burst."""

import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import dndx
from dndx.cluster.executors import Threads
from dndx.graphs.tasks import task
from dndx.pipeline.truth import ground_truth
from dndx.pipeline.truth.graph import pair_graph
from dndx.pipeline.truth.outdated import outdated_pairs
from dndx.store.masks import write_mask
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from tests.sources.frames import cli
from tests.truth.bursts import pairs_of, write_burst, write_frame
from tests.truth.simulated import ISO_800, ISO_25600, SHARP, shoot

BURSTS = {
    "still, in changing light": {"jitter": 0, "own": lambda n: {"gain": 1 + 0.04 * (-1) ** n}},
    "dim": {"noise": ISO_25600, "turn": 0.1},
    "hand-held": {"turn": 0.1, "own": lambda n: {"gain": 1 - 0.02 * n, "offset": 0.002 * n}},
    "bright and sharp": {"noise": ISO_800, "sensor": SHARP},
    "flickering": {"own": lambda n: {"flicker": 0.1, "flicker_period": 40 + 7 * n}},
}


def each_alone(store, first, orders):
    return task("commit", list, [pair_graph(store, order) for order in orders])


def detail(planes):
    return planes - ndimage.gaussian_filter(planes, (0, 1.5, 1.5))


@pytest.mark.parametrize("kind", BURSTS)
def test_shared_work_gives_what_each_pair_gets_alone(tmp_path, monkeypatch, kind):
    frames = write_burst(tmp_path / "s", 6, **BURSTS[kind])
    dndx.run(tmp_path / "s", tmp_path / "shared", role="burst")
    shutil.copytree(tmp_path / "shared", tmp_path / "alone")
    assert not dndx.make_ground_truth(tmp_path / "shared", burst_frames=3).failures
    monkeypatch.setattr(ground_truth, "burst_graph", each_alone)
    dndx.make_ground_truth(tmp_path / "alone", burst_frames=3)
    shared, alone = pairs_of(tmp_path / "shared"), pairs_of(tmp_path / "alone")
    for n in (1, 2):
        frame, ours, theirs = frames[n], shared[n], alone[n]
        valid, truth = (ours.valid & theirs.valid).values, ours.ground_truth.values
        assert ours.valid.mean() > theirs.valid.mean() - 0.07
        assert frame.psnr(truth, valid) > frame.psnr(theirs.ground_truth, valid) - 0.6
        assert ours.truth_psnr == pytest.approx(frame.psnr(truth, ours.valid), abs=1.5)
        np.testing.assert_allclose(ours.alpha1, theirs.alpha1, atol=0.02)
        shifts = ([float(p.shift_y), float(p.shift_x)] for p in (ours, theirs))
        np.testing.assert_allclose(*shifts, atol=0.15)
        # Left in the mean of six, a frame's noise would correlate by 0.4.
        errors = ((made - frame.latent)[valid] for made in (truth, frame.noisy))
        assert abs(np.corrcoef(*errors)[0, 1]) < 0.04
        inner, wanted = ndimage.minimum_filter(valid, (0, 5, 5)), detail(frame.latent)
        contrasts = [(detail(p.ground_truth.values) * wanted)[inner].sum() for p in (ours, theirs)]
        assert contrasts[0] / contrasts[1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("jitter", "visited"), [(0, 0), (0, 2), (2, 2)])
def test_what_passes_through_one_frame_enters_no_other_truth(tmp_path, jitter, visited):
    frames, spot = write_burst(tmp_path / "s", 5, jitter=jitter), np.s_[:, 30:50, 40:60]
    frames[visited].noisy[spot] += 0.3
    write_frame(tmp_path / "s" / f"{visited}.dng", frames[visited])
    dndx.run(tmp_path / "s", tmp_path / "store", role="burst", burst_frames=3)
    for n, pair in pairs_of(tmp_path / "store").items():
        valid, error = pair.valid.values, pair.ground_truth.values - frames[n].latent
        assert valid.mean() > 0.6
        if n == visited:
            assert valid[spot].mean() < 0.05
        else:
            assert abs((error * valid)[spot].mean()) < 0.003


def test_each_pair_is_kept_resumed_and_redone_by_itself(tmp_path):
    write_burst(tmp_path / "s", 4, jitter=0, shape=(96, 128))
    store = tmp_path / "store"

    def made(**options):
        return [pair.noisy.name for pair in dndx.make_ground_truth(store, **options).made]

    dndx.run(tmp_path / "s", store, role="burst")
    assert made(burst_frames=2) == ["1"]
    assert cli("ground-truth", store, "--burst-frames", "all").exit_code == 0
    assert made() == []
    before, opened = pairs_of(store), Store.open(store)
    assert list(before) == [0, 1, 2, 3]
    for lost in read_pairs(opened)[::2]:
        shutil.rmtree(store / lost.entry.path)
    assert made() == ["0", "2"]
    for n, pair in pairs_of(store).items():
        xr.testing.assert_identical(pair, before[n])
    write_mask(opened, read_pairs(opened)[0].noisy, np.indices((48, 64))[0] < 9)
    assert list(outdated_pairs(opened).values()) == ["the mask changed"]
    assert made() == ["0"]
    assert made(burst_frames=1) == []
    assert list(pairs_of(store)) == [0]


def test_redoing_a_store_holds_no_truth_twice(tmp_path, monkeypatch):
    for scene in "abc":
        write_burst(tmp_path / "s" / scene, 2, jitter=0, shape=(96, 128), seed=ord(scene))
    store, held = tmp_path / "store", []
    dndx.run(tmp_path / "s", store, role="burst", burst_frames=2)

    def counting(*arguments):
        held.append(len(list(store.glob("pairs/*-*"))))
        return pair_graph(*arguments)

    monkeypatch.setattr(Threads, "width", lambda self: 1)
    monkeypatch.setattr(ground_truth, "pair_graph", counting)
    assert len(dndx.make_ground_truth(store, method="paper", burst_frames=1).made) == 3
    assert held == [3, 3, 3]


@pytest.mark.parametrize("count", [0, -1, "some", 2.5, True])
def test_a_wrong_count_is_refused(tmp_path, count):
    with pytest.raises(dndx.DndxError, match="Give 'all', or a whole number"):
        dndx.run(tmp_path, tmp_path / "store", burst_frames=count)


@pytest.mark.parametrize("brighter", [1, 1.1])
def test_auto_exposure_leaves_each_frame_its_gain_and_noise(tmp_path, brighter):
    frames, isos, gains = (
        [],
        np.array([3200, 3200, 2500, 2000, 1600]),
        brighter ** np.arange(-4.0, 1),
    )
    for n, (iso, gain) in enumerate(zip(isos.tolist(), gains.tolist(), strict=True)):
        changes = {"shift": (0.7 * n, -0.4 * n), "gain": gain}
        frames.append(shoot(noise=(iso * 6e-7, 1e-5), changes=changes, seed=n))
        write_frame(tmp_path / f"s/{n}.dng", frames[-1], iso=iso, exposure_time=30 * gain / iso)
    dndx.run(tmp_path / "s", tmp_path / "store", role="burst", burst_frames="all")
    pairs = pairs_of(tmp_path / "store")
    assert len(pairs) == 5
    for n, pair in pairs.items():
        psnr = frames[n].psnr(pair.ground_truth, pair.valid)
        others = np.delete(isos / gains, n) * gains[n] / isos[n]  # their variances, beside its own
        lead = -10 * np.log10(others.mean() / len(others))
        assert psnr > frames[n].psnr(frames[n].noisy) + lead - 1.6  # resampling loses detail
        assert pair.truth_psnr == pytest.approx(psnr, abs=1.5)
        np.testing.assert_allclose(pair.alpha1, brighter ** (n or -1), rtol=0.03)


def test_the_shared_burst_with_auto_exposure(shared_data, tmp_path):
    folder = shared_data / "situations/auto-exposure-in-a-burst"
    (made,) = dndx.run(folder / "shoot", tmp_path / "store", role="burst").made
    assert len(made.references) == 5
    pair = pairs_of(tmp_path / "store")[0]
    error = (pair.ground_truth.values - np.load(folder / "latent.npy"))[pair.valid.values]
    assert -10 * np.log10(np.mean(error**2)) > 45.5


def test_no_frame_of_the_phones_burst_is_in_its_own_truth(shared_data, tmp_path):
    dndx.run(shared_data / "bursts/phone", tmp_path / "store", role="burst", burst_frames=3)
    pairs = pairs_of(tmp_path / "store")
    residuals = [float((p.ground_truth - p.noisy).where(p.valid).std()) for p in pairs.values()]
    # The first is made alone. With its own noise in its truth, a residual would be 11% smaller.
    np.testing.assert_allclose(residuals, [residuals[0]] * 3, rtol=0.06)
