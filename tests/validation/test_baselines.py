import numpy as np
import pytest
from scipy import ndimage, optimize, stats
from skimage.registration import phase_cross_correlation

from dndx.simulation.pair import Changes, simulate_pair
from dndx.validation.baselines import dft_shift, even_pixels, regressions
from dndx.validation.cameras import clipping_bias, spread_noise

ALPHA, BETA = np.array([1.15, -0.01]), np.array([0.03, 2e-3])


@pytest.fixture(scope="module")
def sample():
    """Gaussian noise, clipped at both ends, so that the heteroscedastic Tobit model is exact."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 1, 200_000) ** 2
    y = np.polyval(ALPHA, x)
    noisy = rng.normal(y, np.sqrt(np.polyval(BETA, y))).clip(0, 1)
    return x, noisy, regressions(x, noisy, BETA)


def minimum(cost, start):
    return optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-5}).x[:2]


def test_only_the_full_model_finds_the_line(sample):
    errors = {name: np.abs(alpha - ALPHA).sum() for name, alpha in sample[2].items()}
    # Chance moves each by 0.001, and the least bias of another model is 0.015.
    assert errors.pop("heteroscedastic Tobit") < 0.005
    assert min(errors.values()) > 0.01


def test_least_squares_agree_with_fits_on_every_pixel(sample):
    x, noisy, fits = sample
    weighted = np.polyfit(x, noisy, 1, w=np.polyval(BETA, x) ** -0.5)
    clipped = minimum(lambda a: np.sum((np.polyval(a, x).clip(0, 1) - noisy) ** 2), ALPHA)
    assert fits["homoscedastic least squares"] == pytest.approx(np.polyfit(x, noisy, 1), abs=2e-4)
    assert fits["heteroscedastic least squares"] == pytest.approx(weighted, abs=2e-4)
    assert fits["RENOIR"] == pytest.approx(clipped, abs=2e-4)


def test_homoscedastic_tobit_agrees_with_its_likelihood(sample):
    x, noisy, fits = sample

    def cost(p):
        z = (noisy - np.polyval(p[:2], x)) / p[2]
        low, high = noisy == 0, noisy == 1
        censored = stats.norm.logcdf(z[low]).sum() + stats.norm.logsf(z[high]).sum()
        return np.sum(z[~low & ~high] ** 2 / 2 + np.log(p[2])) - censored

    assert fits["homoscedastic Tobit"] == pytest.approx(minimum(cost, [*ALPHA, 0.1]), abs=2e-4)


def test_edges_and_clipped_pixels_are_left_out():
    plane = np.repeat(np.float32([0.2, 0.5, 1.1]), 20) * np.ones((40, 1), np.float32)
    plane = np.random.default_rng(0).normal(plane, 0.003).clip(0, 1).astype(np.float32)
    keep = even_pixels(plane, np.array([2e-5, 1e-8]))
    assert not keep[:, 18:22].any()
    assert not keep[:, 38:].any()
    assert keep[:, :38].mean() > 0.15


@pytest.mark.parametrize("shift", [(0.6, -1.3), (-7.0, 4.4)])
def test_dft_alignment_agrees_with_the_answer_and_scikit_image(shift):
    pair = simulate_pair(shape=(192, 256), changes=Changes(shift=shift))
    assert 2 * dft_shift(pair.reference, pair.noisy) == pytest.approx(shift, abs=0.2)
    plane = np.pad(pair.reference[1, 20:-20, 20:-20] - pair.reference[1].mean(), 44)
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(plane), shift)).real
    theirs = phase_cross_correlation(moved, plane, upsample_factor=100, normalization=None)[0]
    assert dft_shift(plane[None], moved[None]) == pytest.approx(theirs, abs=0.021)


def test_figure_7_has_the_bias_of_a_half_gaussian_at_both_ends():
    figure = clipping_bias(seed=0)
    bias = (figure.clipped_mean - figure.latent).values
    deviations = np.sqrt([1.068e-3, 1.156e-2 + 1.068e-3])
    assert bias[[0, -1]] == pytest.approx(deviations * [1, -1] / np.sqrt(2 * np.pi), rel=1e-6)
    np.testing.assert_allclose(figure.simulated_mean, figure.clipped_mean, atol=3e-3)


def test_a_few_trials_span_the_cameras_noise():
    weakest, middle, strongest = (noise[0] for noise, _ in spread_noise(3))
    assert weakest < 3e-4 < middle < 3e-3 < strongest
    assert len({tuple(noise) for noise, _ in spread_noise(100)}) == 26
