import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, median_filter

from dndx.evaluation.protocol import likely_fault
from dndx.simulation.pair import simulate_pair

MISTAKES = {
    "0..255": lambda x: np.rint(255 * x),
    "divided by 255": lambda x: x / 255,
    "transposed": lambda x: x.swapaxes(1, 2),
    "flipped": lambda x: x[:, ::-1],
    "channels exchanged": lambda x: x[[3, 1, 2, 0]],
}


def smooth(planes, width=1.0):
    return gaussian_filter(planes, width, axes=(1, 2))


@pytest.fixture(scope="module", params=[1e-5, 1e-3, 1e-2])
def noisy(request):
    return simulate_pair(shape=(128, 128), noise=(request.param, request.param / 100)).noisy


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(noisy, words):
    assert words in likely_fault(noisy, MISTAKES[words](smooth(noisy, 0.6)))


def test_a_network_that_returns_the_noise_is_named(noisy):
    assert "the noise" in likely_fault(noisy, noisy - smooth(noisy))


@pytest.mark.parametrize("side", [16, 24, 64])
def test_sound_and_merely_bad_denoisers_raise_no_alarm(noisy, side):
    rng, crop = np.random.default_rng(side), noisy[:, :side, :side]
    flat, black = (rng.normal(level, 0.05, crop.shape) for level in (0.3, 0))
    for planes in (crop, flat, black, 0 * crop):
        mean = np.broadcast_to(planes.mean((1, 2), keepdims=True), planes.shape)
        outputs = planes, smooth(planes), smooth(planes, 5), median_filter(planes, (1, 5, 5)), mean
        assert {likely_fault(planes, output) for output in (*outputs, planes * 0.8)} == {None}
