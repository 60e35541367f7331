import numpy as np
import pytest
from scipy import ndimage

from dndx.truth.kernels.residual.change_mask import ChangeSettings, change_mask
from tests.kernels.drawn import BAYER, CELL, SEEDS, positions, residual_sums, scene

OBJECT, ITS_CELLS = np.s_[160:224, 240:320], np.s_[20:28, 30:40]


def mask(reference, latent, seed=0, **options):
    sums = residual_sums(reference, latent, seed)
    return change_mask(sums.channels, sums.grey, CELL, BAYER.period, **options).cells


def assert_only_the_object(found, share=1.0):
    inside = np.zeros_like(found)
    inside[ITS_CELLS] = True
    assert found[inside].mean() >= share
    assert not found[~ndimage.maximum_filter(inside, 5)].any()


@pytest.mark.parametrize("gain", [0.3, 0.85, 1.2, 2])
def test_an_object_of_another_brightness_is_masked_in_its_place(gain):
    latent = scene(0)
    latent[OBJECT] *= gain
    assert_only_the_object(mask(scene(0), latent))


@pytest.mark.parametrize("shift", [(0, 1), (2, 0), (5, -7)])
def test_displaced_detail_is_masked_in_its_place(shift):
    latent = scene(0)
    latent[OBJECT] = scene(0, shift=shift)[OBJECT]
    assert_only_the_object(mask(scene(0), latent), share=0.95)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("slope", [0, 0.03])
def test_noise_and_a_gradual_change_of_light_are_not_masked(seed, slope):
    assert not mask(scene(seed), scene(seed) * (1 + slope * positions()[1]), seed).any()


def test_higher_limits_let_a_faint_object_pass():
    latent = scene(0)
    latent[OBJECT] *= 1.2
    assert not mask(scene(0), latent, settings=ChangeSettings(sure=200, likely=100)).any()
