import numpy as np
import pytest

from dndx.kernels.geometry import Box
from dndx.truth.kernels.residual.cell_sums import segment_size
from dndx.truth.kernels.residual.flicker import FlickerSettings, fit_flicker
from tests.kernels.drawn import BAYER, CELL, SEEDS, planes, positions, residual_sums, scene


def bands(depth, period):
    return np.tile(depth * np.sin(2 * np.pi * np.arange(384) / period + 1)[:, None], 512)


def fit(latent, seed=0, **options):
    rows = residual_sums(scene(seed), latent, seed).rows
    return fit_flicker(rows, BAYER, segment_size(CELL), **options)


@pytest.mark.parametrize("period", [11, 47.5, 120])
@pytest.mark.parametrize("depth", [0.01, 0.05, 0.25])
def test_bands_get_their_depth_period_and_phase(depth, period):
    found = fit(scene(0) * (1 + bands(depth, period)))
    for channel, true in enumerate(planes(bands(depth, period))):
        gain = found.gain(Box.whole(true.shape), channel)
        assert np.std(gain - true) < 0.001 + 0.05 * depth


@pytest.mark.parametrize("seed", SEEDS)
def test_steady_light_row_noise_and_a_gradient_are_no_bands(seed):
    rows = np.random.default_rng(seed).normal(0, 0.005, (384, 1))
    for latent in (scene(seed), scene(seed) + rows, scene(seed) * (1 + 0.05 * positions()[0])):
        assert fit(latent, seed) is None


def test_bands_that_add_or_lie_to_one_side_are_no_flicker():
    assert fit(scene(0) + bands(0.02, 40)) is None
    assert fit(scene(0) * (1 + bands(0.1, 40) * (positions()[1] > 0.2))) is None


def test_bands_below_the_faintest_amplitude_are_left():
    latent = scene(0) * (1 + bands(0.05, 47.5))
    assert fit(latent, settings=FlickerSettings(faintest_first=0.06)) is None
