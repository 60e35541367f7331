import numpy as np
import pytest
from scipy.stats import theilslopes

from dndx.kernels.motion import Motion
from dndx.truth.kernels import diagnosis
from dndx.truth.kernels.diagnosis import DEFAULT, DiagnosisSettings
from tests.kernels.drawn import NOISE, SEEDS, noisy, positions, scene, window


def frames(reference, latent, seed=0):
    return window(noisy(reference, seed + 100, 0.05), noisy(latent, seed))


def exponent(pair, settings=DEFAULT):
    return diagnosis.contrast_exponent(diagnosis.local_lines(pair, settings))


@pytest.mark.parametrize("power", [0.45, 0.8, 1.3])
def test_a_bent_response_gets_its_exponent(power):
    bend = exponent(frames(scene(0), scene(0) ** power)) - 1
    assert 0.7 < bend / (power - 1) < 1.1  # it is the least that the frames allow


@pytest.mark.parametrize("ratio", [2, 4, 16])
@pytest.mark.parametrize("rows", [2, 4])
def test_alternating_rows_get_their_ratio(ratio, rows):
    is_dark = (np.arange(384) // rows % 2 == 0)[:, None]
    pair = frames(scene(0), np.where(is_dark, scene(0) / ratio, scene(0)))
    np.testing.assert_allclose(diagnosis.row_gains(pair, DEFAULT), [[1, ratio]], rtol=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_pair_shows_neither(seed):
    pair = frames(scene(seed), 0.7 * scene(seed) + 0.02, seed)
    assert exponent(pair) == pytest.approx(1, abs=0.02)
    assert diagnosis.row_gains(pair, DEFAULT).tolist() == [[1, 1]]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_noise_of_each_level_is_found(seed):
    ramp = 0.2 * np.exp(1.2 * positions()[1]) * scene(seed, blur=4) / 0.3
    patches = diagnosis.patch_noise(frames(ramp, ramp, seed), Motion([0, 0], ramp.shape))
    level, variance, error = diagnosis.noise_by_level(patches, DEFAULT).T
    assert len(level) >= 6
    assert np.all(np.abs(np.log(variance / (NOISE[0] @ [level, level**0]))) < 4 * error)


def test_no_tile_counts_if_it_must_follow_exactly():
    assert exponent(frames(scene(0), scene(0) ** 0.45), DiagnosisSettings(follows=1)) == 1


@pytest.mark.parametrize("count", [24, 101, 400])
def test_the_interval_of_a_slope_is_scipys(count):
    x, noise = np.random.default_rng(count).standard_cauchy((2, count))
    theirs = theilslopes(0.3 * x + noise, x, 0.999)
    expected = theirs.low_slope, theirs.high_slope
    assert diagnosis.slope_interval(x, 0.3 * x + noise) == pytest.approx(expected)
