import numpy as np
import pytest
from scipy import stats

from dndx.truth.kernels.tobit import TobitSettings, initial_fit, sample_pixels
from tests.kernels.drawn import CLIP, noisy, scene


def fit(moved_share=0.0, **options):
    reference, latent = scene(0, blur=3), 0.8 * scene(0, blur=3) + 0.02
    latent[: int(moved_share * len(latent))] += 0.3
    sample = sample_pixels(noisy(reference, 1, 0.05)[0], noisy(latent, 0)[0], 5)
    return initial_fit(sample, CLIP[0], CLIP[0], **options)


@pytest.mark.parametrize("moved_share", [0, 0.1, 0.3])
def test_the_line_ignores_what_moved(moved_share):
    found = fit(moved_share)
    assert (found.gain, found.offset) == pytest.approx((0.8, 0.02), abs=0.01)


@pytest.mark.parametrize("cut", [5, 10, 20])
def test_the_limit_is_where_the_log_likelihood_reaches_the_cut(cut):
    found = fit(settings=TobitSettings(cut=cut))
    limit, deviation = found.pixel_limit / found.top, np.sqrt(found.variance) / found.top
    np.testing.assert_allclose(stats.norm.logpdf(limit, scale=deviation), -cut)
