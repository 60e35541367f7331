"""Ground truth against the latent image, and against the plain script."""

import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

from benchmarks import plain
from dndx.kernels import flags
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair
from tests.truth.simulated import ISO_800, ISO_6400, ISO_25600, psnr_of, truth_of

SHAPE = (384, 512)


@pytest.fixture(scope="module")
def results():
    scenes = "photograph", skimage.data.astronaut(), skimage.data.coffee()
    pairs = [
        simulate_pair(scene, shape=SHAPE, noise=noise, seed=seed)
        for seed, (scene, noise) in enumerate(
            zip(scenes, (ISO_6400, ISO_25600, ISO_800), strict=True)
        )
    ]
    return [
        (
            pair,
            plain.ground_truth(pair.reference.clip(0, 1), pair.noisy.clip(0, 1))[0],
            {method: truth_of(pair, method=method) for method in ("paper", "matched")},
        )
        for pair in pairs
    ]


def leads(results, method):
    return [
        psnr_of(pair, truths[method]) - pair.psnr(peer, truths[method].valid)
        for pair, peer, truths in results
    ]


def test_the_papers_method_matches_the_plain_script(results):
    assert -0.3 < np.mean(leads(results, "paper")) < 1


def test_matched_resampling_beats_the_plain_script(results):
    assert np.mean(leads(results, "matched")) > 5
    assert min(leads(results, "matched")) > 0


def test_gain_and_shift_are_the_true_ones_and_nearly_all_is_valid(results):
    for pair, _, truths in results:
        for truth in truths.values():
            # The simulated drift of the light passes for some gain where it follows the scene.
            np.testing.assert_allclose(truth.alpha1, pair.changes.alpha1, rtol=0.03)
            np.testing.assert_allclose(
                (truth.shift_y, truth.shift_x), pair.changes.shift, atol=0.02
            )
            assert truth.valid.values[pair.latent < 0.9].mean() > 0.95
            assert np.isfinite(truth.ground_truth).all()


def test_the_truth_knows_its_own_accuracy(results):
    errors = [t["matched"].truth_psnr - psnr_of(pair, t["matched"]) for pair, _, t in results]
    assert np.median(np.abs(errors)) < 1.5


def test_the_truth_does_not_absorb_the_noisy_frames_noise(results):
    for pair, _, truths in results:
        valid = truths["matched"].valid.values
        error = truths["matched"].ground_truth.values - pair.latent
        assert abs(np.corrcoef(error[valid], (pair.noisy - pair.latent)[valid])[0, 1]) < 0.03


def test_strong_clipped_noise_leaks_no_more():
    sensor = Sensor(clip_at_black=True)
    pair = simulate_pair(
        shape=SHAPE, noise=(0.1, 1e-3), sensor=sensor, changes=Changes(shift=(1, 2))
    )
    assert psnr_of(pair, truth_of(pair)) > psnr_of(pair, truth_of(pair, method="paper")) + 1


@pytest.mark.parametrize(("noise", "seed"), [(ISO_800, 0), (ISO_25600, 1)])
def test_a_turned_pair_with_a_mover_and_hot_pixels(noise, seed):
    changes = Changes.random(seed, rotation=0.1, moved_object=True, hot_pixels=0.0005)
    pair = simulate_pair(shape=(512, 768), noise=noise, changes=changes, seed=seed)
    truth = truth_of(pair)
    assert truth.valid.values[pair.moved].mean() < 0.05
    assert truth.valid.values[~pair.moved].mean() > 0.9
    assert psnr_of(pair, truth) > 50


def test_defects_of_either_frame_are_masked_and_shared_highlights_stay():
    pair = simulate_pair("chart", shape=SHAPE, changes=Changes())
    pair.reference[0, 50, 60] += 0.3
    pair.noisy[1, 80, 90] += 0.6
    for frame in (pair.reference, pair.noisy):
        frame[2, 120, 150] += 0.4
        frame[0, 120:122, 150] += 0.1  # the lens spreads it to the adjacent sites
        frame[3, 120, 149:151] += 0.1
    truth = truth_of(pair)
    assert truth["flags"][0, 50, 60] == truth["flags"][1, 80, 90] == flags.DEFECT
    assert abs(truth.ground_truth[0, 50, 60] - pair.latent[0, 50, 60]) < 0.02
    assert not truth["flags"][2, 120, 150] & flags.MOVED
    assert truth.ground_truth[2, 120, 150] > pair.latent[2, 120, 150] + 0.1


def test_a_change_of_light_is_corrected_and_not_masked():
    pair = simulate_pair(shape=SHAPE, changes=Changes(shift=(0.3, 0.4), lighting=0.02))
    truth = truth_of(pair)
    assert not (truth["flags"] & flags.MOVED).any()
    assert psnr_of(pair, truth) > 50


@pytest.mark.parametrize("method", ["paper", "matched"])
def test_what_the_reference_did_not_see_is_not_valid(method):
    pair = simulate_pair(shape=SHAPE, changes=Changes(shift=(10, -6), exposure_ratio=2))
    truth = truth_of(pair, method=method)
    outside = truth["flags"].values & flags.OUTSIDE > 0
    assert outside[:, :5].all()
    assert outside[..., -3:].all()
    assert not outside[:, 7:-2, 2:-5].any()
    blown = ndimage.shift(pair.reference >= 1, (0, 5, -3), order=0)
    assert blown.sum() > 20
    assert not truth.valid.values[blown].any()


@pytest.mark.parametrize("method", ["paper", "matched"])
def test_a_users_mask_is_added_and_does_not_bleed(method):
    pair = simulate_pair(shape=SHAPE, changes=Changes())
    mask = np.zeros(pair.noisy.shape[1:], bool)
    mask[60:120, 80:160] = True
    options = {"method": method, "mask": xr.DataArray(mask, dims=("y", "x"))}
    before = truth_of(pair, **options)
    pair.noisy[:, mask] += 0.02
    after = truth_of(pair, **options)
    assert (after["flags"].values[:, mask] & flags.USER).all()
    np.testing.assert_array_equal(after.ground_truth, before.ground_truth)


def test_four_references_are_better_than_one():
    options = {"shape": SHAPE, "reference_noise": (2e-4, 1e-7), "seed": 2}
    one, four = (simulate_pair(references=count, **options) for count in (1, 4))
    assert psnr_of(four, truth_of(four)) > psnr_of(one, truth_of(one)) + 3


def test_an_exposure_ratio_of_300():
    changes = Changes(shift=(0.6, -1.4), exposure_ratio=300)
    pair = simulate_pair(shape=SHAPE, noise=(2e-5, 1e-8), changes=changes)
    truth = truth_of(pair)
    np.testing.assert_allclose(truth.alpha1, 1 / 300, rtol=0.02)
    assert truth.valid.mean() > 0.9
    assert psnr_of(pair, truth) > pair.psnr(pair.noisy) + 20
