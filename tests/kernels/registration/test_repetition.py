import numpy as np
import pytest

from dndx.registration.kernels.phase_correlation import ShiftSettings, consensus, correlate
from tests.kernels.drawn import SEEDS, noisy, scene, window

SHAPE = (240, 240)


def motion(reference, shift, seed=0, **options):
    frames = noisy(reference, seed + 100, 0.05), noisy(np.roll(reference, shift, (0, 1)), seed)
    return consensus(correlate(window(*frames), **options), SHAPE)


def tiled(period):
    return np.tile(scene(0, SHAPE)[:period, :period], (240 // period,) * 2)


@pytest.mark.parametrize("period", [16, 24, 40])
def test_an_exact_repeat_is_ambiguous_and_gets_the_least_shift(period):
    found = motion(tiled(period), (period + 2, -4))
    assert found.is_ambiguous
    np.testing.assert_allclose(found.shift, (2, -4), atol=0.5)


@pytest.mark.parametrize("period", [16, 24, 40])
@pytest.mark.parametrize("gain", [0.7, 2])
def test_one_flaw_settles_it(period, gain):
    picture = tiled(period)
    picture[100:124, 90:114] *= gain
    found = motion(picture, (period + 2, -4))
    assert not found.is_ambiguous
    np.testing.assert_allclose(found.shift, (period + 2, -4), atol=0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_picture_that_does_not_repeat_is_not_ambiguous(seed):
    found = motion(scene(seed, SHAPE), (18, -4), seed)
    assert not found.is_ambiguous
    np.testing.assert_allclose(found.shift, (18, -4), atol=0.5)


def test_no_flaw_settles_it_if_more_is_asked_for():
    picture = tiled(24)
    picture[100:124, 90:114] *= 0.7
    assert motion(picture, (26, -4), settings=ShiftSettings(clearly_more=100)).is_ambiguous
