import numpy as np
import pytest

from dndx.kernels.motion import Motion
from dndx.registration.kernels.lucas_kanade import track
from tests.kernels.drawn import SEEDS, noisy, scene, window

SHAPE = (224, 288)


def tiles(reference, latent, seed=0):
    frames = window(noisy(reference, seed + 100, strength=0.05), noisy(latent, seed))
    return track(frames, Motion([0, 0], SHAPE))


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.6, 0.03)])
@pytest.mark.parametrize("shift", [(0.1, 0), (-0.5, 0.5), (0.8, -1.3)])
def test_each_tile_finds_the_shift_in_any_light(shift, gain, offset):
    found = tiles(scene(0, SHAPE), gain * scene(0, SHAPE, shift) + offset)
    errors = np.array([tile.shift for tile in found]) - shift
    assert len(found) == 12
    assert np.abs(errors).max() < 0.06
    assert np.abs(errors.mean(axis=0)).max() < 0.02


def test_tiles_tell_where_the_shift_differs():
    latent = scene(0, SHAPE)
    latent[:, 144:] = scene(0, SHAPE, (0, 1))[:, 144:]
    found = tiles(scene(0, SHAPE), latent)
    expected = [(0, 1) if tile.position[1] > 144 else (0, 0) for tile in found]
    np.testing.assert_allclose([tile.shift for tile in found], expected, atol=0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_still_scene_stays_within_the_stated_errors(seed):
    found = tiles(scene(seed, SHAPE), scene(seed, SHAPE), seed)
    chi_squared = np.mean([tile.shift @ tile.information @ tile.shift for tile in found])
    assert 2 / 5 < chi_squared < 2 * 2.5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_flat_field_gives_no_tiles(seed):
    assert tiles(np.full(SHAPE, 0.3), np.full(SHAPE, 0.3), seed) == []
