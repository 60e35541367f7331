import numpy as np
import pytest

from dndx.calibration.kernels.fit import NoiseFit, fit_curves, relative_sigma_error
from dndx.calibration.kernels.iso import iso_prior, noise_at_iso
from dndx.calibration.kernels.level_sets import Curve
from dndx.calibration.kernels.patches import ACROSS, ALL, COARSE, DOWN, FINE, MIDDLE, patch_spectra
from dndx.kernels.edges import surroundings
from dndx.kernels.noise_model import clipped_moments


@pytest.mark.parametrize("latent", [0.0, 0.02, 0.3, 0.97])
def test_clipped_moments_are_those_of_draws(latent):
    rng = np.random.default_rng(0)
    draws = (0.015 * rng.poisson(latent / 0.015, 400_000) + rng.normal(0, 0.01, 400_000)).clip(0, 1)
    mean, variance, _ = clipped_moments(np.array([latent]), np.array([0.015, 1e-4]), 0.0, 1.0)
    assert mean[0] == pytest.approx(draws.mean(), abs=0.01 * draws.std())
    assert variance[0] == pytest.approx(draws.var(), rel=0.01)


def test_a_pixel_takes_no_part_in_its_own_edge_mask():
    plane = np.random.default_rng(0).random((9, 9), np.float32)
    changed = plane.copy()
    changed[4, 4] += 5
    before, after = np.array(surroundings(plane)), np.array(surroundings(changed))
    np.testing.assert_array_equal(before[:, 2, 2], after[:, 2, 2])
    assert before[0, 2, 2] == pytest.approx((plane[2:7, 2:7].sum() - plane[4, 4]) / 24)


@pytest.mark.parametrize("side", [4, 8])
def test_every_band_sees_white_noise_and_none_an_alternating_pattern(side):
    noise = np.random.default_rng(0).normal(0, 2, (1, 512, 512))
    pattern = np.tile([[30, -10], [5, 0]], (256, 256))
    energy = patch_spectra([noise + pattern], [np.array([[-np.inf, np.inf]])], side).energy[0, :, 0]
    np.testing.assert_allclose(energy[[COARSE, MIDDLE, FINE, ALL]].mean(axis=1), 4, rtol=0.03)
    np.testing.assert_allclose(energy[[DOWN, ACROSS]].mean(axis=1), 0, atol=0.06)


def test_phi_is_the_relative_error_of_sigma_both_ways():
    beta = np.array([1e-3, 1e-6])
    assert relative_sigma_error(beta, 1.21 * beta) == pytest.approx((0.1 + 0.1 / 1.1) / 2)


def test_a_bent_curve_widens_the_interval():
    level = np.geomspace(0.01, 0.9, 30)

    def fitted(bend):
        variance = (1e-3 * level + 1e-6) * (1 + bend * np.sin(3 * np.log(level)))
        fields = np.full((4, 30), [[0.003], [0], [-np.inf], [np.inf]])
        return fit_curves([Curve(np.zeros(30, int), level, variance, *fields)], np.array([0]))

    np.testing.assert_allclose(fitted(0).beta[0], [1e-3, 1e-6], rtol=0.002)
    assert fitted(0).stderr[0, 0] < 1e-6
    assert abs(fitted(0.1).beta[0, 0] - 1e-3) < 2 * fitted(0.1).stderr[0, 0]


def test_the_model_over_iso_keeps_a_dual_gain_step_local():
    def true(iso):
        return np.array([2e-7 * iso, ((6 if iso < 640 else 2) * 2e-7 * iso) ** 2 + 1e-8])

    measured = {iso: true(iso) for iso in (100, 400, 800, 6400)}
    for iso in (200, 1600, 25600):
        np.testing.assert_allclose(noise_at_iso(measured, iso), true(iso), rtol=1e-6)


def test_other_isos_help_a_poor_fit_and_leave_a_good_one():
    def fit(beta, relative):
        return NoiseFit(np.array([beta]), np.diag((np.array(beta) * relative) ** 2)[None])

    good = {800: fit([16e-5, 2e-7], 0.002), 3200: fit([66e-5, 3e-6], 0.002)}
    shrunk = iso_prior(good | {100: fit([6e-5, 1e-4], 0.8)})
    assert shrunk[100].fit.beta[0, 0] == pytest.approx(2e-5, rel=0.05)
    assert shrunk[100].fit.beta[0, 1] < 2e-7
    np.testing.assert_allclose(shrunk[3200].fit.beta, good[3200].beta, rtol=5e-4)
