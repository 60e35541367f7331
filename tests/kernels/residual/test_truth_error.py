import numpy as np
import pytest
from scipy import ndimage

from dndx.truth.kernels.residual.truth_error import error_cells, estimate_error
from tests.kernels.drawn import CLIP, NOISE, SEEDS, noisy, planes, positions, scene

VARIANCE = 1.3e-4  # of the noisy frame
KNOWN = NOISE / 100


def measure(truth, latent, seed=0):
    """The estimate and the real error of a truth, which gets the `KNOWN` noise on top."""
    truth = noisy(truth, seed + 100, strength=0.01)
    cells = error_cells(truth, noisy(latent, seed), np.zeros(truth.shape, np.uint8), NOISE, CLIP)
    return estimate_error(cells, NOISE, KNOWN, np.arange(4)), np.mean((truth - planes(latent)) ** 2)


def decibels_apart(first, second):
    return abs(10 * np.log10(first / second))


def partly_smooth(seed):
    """Lost detail is told from noise by the parts of the picture that have none."""
    smooth, share = scene(seed, blur=8), positions()[1].clip(0)
    return smooth + share * (scene(seed) - smooth)


@pytest.mark.parametrize("blur", [0.7, 1, 1.5])
def test_lost_detail_is_measured_to_2_db(blur):
    found, real = measure(ndimage.gaussian_filter(partly_smooth(0), blur), partly_smooth(0))
    assert decibels_apart(found.total, real) < 2
    assert found.lost_detail.mean() > found.other.mean()


@pytest.mark.parametrize("size", [0.003, 0.01, 0.03])
def test_an_error_of_light_is_measured_to_1_db(size):
    latent = partly_smooth(0)
    found, real = measure(latent + size * np.sin(5 * positions()[0]), latent)
    assert decibels_apart(found.total, real) < 1
    assert found.other.mean() > found.lost_detail.mean()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sound_truth_is_given_little_more_than_its_known_error(seed):
    found, real = measure(partly_smooth(seed), partly_smooth(seed), seed)
    assert decibels_apart(found.total, real) < 2
    assert found.interval[1] < VARIANCE / 20
    assert not found.unstated_noise.any()
