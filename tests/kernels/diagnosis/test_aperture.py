import numpy as np
import pytest

from dndx.kernels.motion import Motion
from dndx.truth.kernels import diagnosis
from tests.kernels.drawn import SEEDS, noisy, positions, scene, window

SHAPE = (384, 512)
Y, X = positions()


def measure(reference, latent, seed=0, settings=diagnosis.DEFAULT):
    frames = window(noisy(reference, seed + 100, 0.05), noisy(latent, seed, 0.3))
    blurs = diagnosis.blur_differences(frames, Motion([0, 0], SHAPE), settings)
    return diagnosis.blur_difference(blurs, settings)


@pytest.mark.parametrize("blur", [0.8, 1.2, 2])
def test_blur_gets_its_size_and_its_frame(blur):
    assert measure(scene(0, blur=blur), scene(0)) == pytest.approx(blur**2, rel=0.3)
    assert measure(scene(0), scene(0, blur=blur)) == pytest.approx(-(blur**2), rel=0.3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_gain_and_a_cloud_are_no_blur(seed):
    cloud = 1 - 0.3 * np.exp(-((Y - 0.5) ** 2 + (X + 0.6) ** 2) / 0.4)
    for gain in (0.7, cloud):
        assert measure(scene(seed), gain * scene(seed), seed) == 0


def test_what_is_below_the_limit_is_not_told():
    settings = diagnosis.DiagnosisSettings(blurred=2)
    assert measure(scene(0), scene(0, blur=0.8), settings=settings) == 0
