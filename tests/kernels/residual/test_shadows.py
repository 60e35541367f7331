import numpy as np
import pytest

from dndx.kernels.geometry import Box
from dndx.truth.kernels.residual.shadows import ShadowSettings, fit_shadows
from tests.kernels.drawn import BAYER, CELL, SEEDS, planes, positions, residual_sums, scene

Y, X = positions()
CLOUD = np.exp(-((Y - 0.2) ** 2 + (X + 0.3) ** 2) / 0.4)


def fit(latent, seed=0, **options):
    sums = residual_sums(scene(seed), latent, seed)
    return fit_shadows(sums.channels, sums.grey, 1.0, CELL, BAYER.period, **options)


@pytest.mark.parametrize("depth", [0.15, 0.3, 0.5])
def test_a_cloud_gets_its_depth_and_place(depth):
    true = planes(1 - depth * CLOUD).mean(axis=0)
    found = fit(scene(0) * (1 - depth * CLOUD))
    assert np.sqrt(np.mean((found.gain(Box.whole(true.shape)) - true) ** 2)) < 0.03 * depth
    assert found.mean == pytest.approx(true.mean(), abs=0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_steady_light_a_slight_change_and_stray_light_are_no_shadows(seed):
    for latent in (scene(seed), scene(seed) * (1 - 0.03 * CLOUD), scene(seed) + 0.06 * CLOUD):
        assert fit(latent, seed) is None


def test_a_cloud_below_the_least_depth_is_left():
    assert fit(scene(0) * (1 - 0.15 * CLOUD), settings=ShadowSettings(least_depth=0.2)) is None
