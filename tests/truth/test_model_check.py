"""The whole model against the noisy frame, on truths and frames with a fault of known size."""

import numpy as np
import pytest
from scipy import ndimage

import dndx
from dndx.errors import UsageError
from dndx.simulation.options import Sensor
from tests.truth.simulated import ISO_1600, shoot, truth_of

NOISES = {"weak": ISO_1600, "heavy": (3e-2, 1e-3)}


@pytest.fixture(scope="module")
def pairs():
    sensors = {"weak": Sensor(), "heavy": Sensor(cfa="mono", black_level=4096)}
    return {name: shoot("astronaut", noise=NOISES[name], sensor=sensors[name]) for name in NOISES}


def assess(pair, truth, noisy=None):
    frames = pair.to_dataset()
    frames["noisy"] = frames.noisy.copy(data=pair.noisy if noisy is None else np.float32(noisy))
    truth = frames.latent.copy(data=np.float32(truth))
    return dndx.assess(truth, frames, clip=pair.sensor.clip).compute(scheduler="sync")


def noise_of(pair):
    beta1, beta2 = pair.noise[0]
    return np.random.default_rng(1).normal(0, np.sqrt(beta1 * pair.latent.clip(0) + beta2))


FAULTS = {
    "2 pixels off": lambda pair: np.roll(pair.latent, 2 // pair.sensor.colour_filter.period[1], 2),
    "5% too bright": lambda pair: pair.latent * 1.05,
    "15% too bright": lambda pair: pair.latent * 1.15,
    "15% too dark": lambda pair: pair.latent * 0.85,
    "an offset": lambda pair: pair.latent + 0.01,
    "a curve": lambda pair: pair.latent.clip(0) ** 0.9,
    "a little noise": lambda pair: pair.latent + 0.3 * noise_of(pair),
    "much noise": lambda pair: pair.latent + noise_of(pair),
    "a little blur": lambda pair: ndimage.gaussian_filter(pair.latent, (0, 0.7, 0.7)),
    "much blur": lambda pair: ndimage.gaussian_filter(pair.latent, (0, 2, 2)),
    "upside down": lambda pair: pair.latent[:, ::-1],
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_given_truths_error_is_measured(pairs, fault, noise):
    pair, truth = pairs[noise], FAULTS[fault](pairs[noise])
    judged = assess(pair, truth)
    # Under heavy noise a shift is counted twice in part: as lost detail, and as the truth's noise.
    caution = 4 if (fault, noise) == ("2 pixels off", "heavy") else 2
    assert -caution < judged.truth_psnr - pair.psnr(truth) < 2
    if fault.startswith(("2 pixels", "15%", "much noise", "upside")):
        assert judged.verdict != "good"


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_right_truth_is_good_where_it_has_pixels(pairs, noise, missing):
    pair, truth = pairs[noise], pairs[noise].latent.copy()
    truth[..., :30] = missing
    judged = assess(pair, truth)
    np.testing.assert_array_equal(judged.valid, np.isfinite(truth))
    assert judged.verdict == "good"
    assert judged.truth_psnr_low > pair.psnr(pair.noisy) + 10


def test_a_pair_with_nothing_valid_is_poor(pairs):
    pair = pairs["weak"]
    assert assess(pair, pair.latent * np.nan).verdict == "poor"
    assert truth_of(pair, mask=pair.to_dataset().latent < np.inf).verdict == "poor"


@pytest.mark.parametrize("frames", [2, 4])
def test_a_mean_that_includes_the_noisy_frame_is_not_flattered(pairs, frames):
    pair = pairs["weak"]
    error = (pair.noisy - pair.latent + (frames - 1) ** 0.5 * noise_of(pair)) / frames
    judged = assess(pair, pair.latent + error)
    assert judged.verdict != "good"
    assert judged.truth_psnr < pair.psnr(pair.latent + error) + 1


@pytest.mark.parametrize(("corners", "verdict"), [(1.05, "good"), (2, "fair"), (3, "fair")])
def test_noise_that_differs_by_place_lowers_the_verdict(pairs, corners, verdict):
    pair = pairs["weak"]
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in pair.latent.shape[1:]))
    sigma = 1 + (corners - 1) * (y**2 + x**2) / 2
    noisy = pair.latent + noise_of(pair) * sigma / np.sqrt(np.mean(sigma**2))
    assert assess(pair, pair.latent, noisy).verdict == verdict


@pytest.mark.parametrize(("factor", "is_good"), [(0.95, True), (0.7, False), (0.4, False)])
def test_noise_that_is_too_weak_in_the_highlights_lowers_the_verdict(pairs, factor, is_good):
    pair = pairs["weak"]
    sigma = np.where(pair.latent > np.quantile(pair.latent, 0.7), factor, 1)
    judged = assess(pair, pair.latent, pair.latent + noise_of(pair) * sigma)
    assert (judged.verdict == "good") == is_good


@pytest.fixture(scope="module")
def clipped():
    return shoot("astronaut", noise=(3e-3, 1e-5), sensor=Sensor(clip_at_black=True))


@pytest.mark.parametrize(("lost", "verdict"), [(0.001, "good"), (0.004, "fair"), (0.008, "fair")])
def test_shadows_that_are_too_dark_lower_the_verdict_of_a_high_psnr(clipped, lost, verdict):
    truth = np.maximum(clipped.latent - lost * (clipped.latent < 0.05), 0)
    assert clipped.psnr(truth) > clipped.psnr(clipped.noisy) + 12
    assert assess(clipped, truth).verdict == verdict


@pytest.mark.parametrize(("floor", "verdict"), [(0.001, "good"), (0.004, "fair"), (0.008, "fair")])
def test_a_camera_that_zeroes_its_shadows_lowers_the_verdict(clipped, floor, verdict):
    noisy = np.where(clipped.noisy < floor, 0, clipped.noisy)
    assert assess(clipped, clipped.latent, noisy).verdict == verdict


def test_assess_is_lazy_and_loops_over_pairs(pairs, no_compute):
    pair = pairs["weak"].to_dataset().expand_dims(pair=["right", "bright"]).chunk(pair=1)
    truth = pair.latent * pair.pair.copy(data=[1, 1.15])
    with no_compute():
        judged = dndx.assess(truth, pair, clip=pairs["weak"].sensor.clip)
    assert judged.verdict.values.tolist() == ["good", "poor"]
    with pytest.raises(UsageError, match="dataset that holds `noisy`"):
        dndx.assess(truth, pair.noisy)
