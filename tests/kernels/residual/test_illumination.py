import numpy as np
import pytest

from dndx.kernels.geometry import Box
from dndx.truth.kernels.residual.illumination import IlluminationSettings, fit_illumination
from tests.kernels.drawn import BAYER, CELL, SEEDS, planes, positions, residual_sums, scene

Y, X = positions()
WAVE = np.sin(3 * X + 1) * np.cos(2 * Y)
EVERYWHERE = np.ones((48, 64), bool)


def corrected(latent, seed=0, keep=EVERYWHERE, **options):
    sums = residual_sums(scene(seed), latent, seed)
    light = fit_illumination(sums.channels, keep, CELL, BAYER.period, **options)
    means = planes(scene(seed))
    for channel, mean in enumerate(means):
        light.subtract(mean, Box.whole(mean.shape), channel)
    return means


def error(means, latent):
    return np.sqrt(np.mean((means - planes(latent)) ** 2))


@pytest.mark.parametrize(
    ("gain", "offset", "left"), [(0.02, 0, 0.3), (0.05, 0, 0.2), (0, 0.01, 0.2), (0.03, -0.02, 0.5)]
)
def test_most_of_a_change_of_light_is_taken_off(gain, offset, left):
    """More is left of a faint change, and of a gain and an offset that oppose each other."""
    latent = scene(0) * (1 + gain * WAVE) + offset * WAVE
    assert error(corrected(latent), latent) < left * error(planes(scene(0)), latent)


@pytest.mark.parametrize("seed", SEEDS)
def test_under_steady_light_hardly_any_noise_enters(seed):
    assert error(corrected(scene(seed), seed), scene(seed)) < 0.02 * 0.011


def test_masked_cells_have_no_say():
    latent, keep = scene(0), EVERYWHERE.copy()
    latent[160:224, 240:320], keep[20:28, 30:40] = 1, False
    assert error(corrected(latent, keep=keep), scene(0)) < 0.02 * 0.011


def test_a_radius_that_is_set_is_used():
    latent = scene(0) * (1 + 0.05 * WAVE)
    wide = corrected(latent, settings=IlluminationSettings(radii=(400,), bands=()))
    assert error(wide, latent) > 4 * error(corrected(latent), latent)
