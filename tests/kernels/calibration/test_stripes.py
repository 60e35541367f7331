import numpy as np
import pytest

from dndx.calibration.kernels.patches import patch_spectra, patch_weights
from dndx.calibration.kernels.read_noise import COLUMNS, ROWS, StripeSettings, stripe_variance
from tests.kernels.drawn import CLIP, SEEDS, noisy, scene

SHAPE = (512, 512)


def stripes(reference, latent, seed=0, **options):
    """Of rows and of columns, in a pair or, without a reference, in a lone frame."""
    frames = [noisy(latent, seed)]
    if reference is not None:
        frames.insert(0, noisy(reference, seed + 100, 0.05))
    patches = patch_spectra(frames, [CLIP] * len(frames), 8)
    flat = patch_weights(patches, np.arange(4))
    return [stripe_variance(patches, flat, each, **options) for each in (ROWS, COLUMNS)]


@pytest.mark.parametrize("direction", [ROWS, COLUMNS])
@pytest.mark.parametrize(
    ("is_flat", "deviation"),
    [(True, 0.002), (True, 0.005), (False, 0.002), (False, 0.008), (False, 0.015)],
)
def test_offsets_get_their_variance_and_direction(direction, is_flat, deviation):
    offsets = np.random.default_rng(0).normal(0, deviation, 512)
    picture = np.full(SHAPE, 0.3) if is_flat else scene(0, SHAPE, blur=4)
    found = stripes(picture, picture + np.expand_dims(offsets, 1 - direction))
    assert found[direction].value == pytest.approx(offsets.var(), rel=0.25)
    assert found[direction].exceeds(3)
    assert not found[1 - direction].exceeds(3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("depth", [0, 0.05])
def test_white_noise_and_flicker_are_no_stripes(seed, depth):
    picture, bands = scene(seed, SHAPE, blur=4), 1 + depth * np.sin(np.arange(512) / 9)[:, None]
    for found in stripes(picture, picture * bands, seed):
        assert found.is_known
        assert not found.exceeds(3)


def test_a_lone_frame_cannot_tell_stripes_as_faint_as_the_scenes():
    frame = 0.3 + np.tile(np.random.default_rng(0).normal(0, 0.003, (512, 1)), 512)
    assert stripes(None, frame)[ROWS].exceeds(3)
    assert not stripes(None, frame, settings=StripeSettings(faint_scene=0.1))[ROWS].exceeds(3)
