"""Stars, a step of conversion gain and baked shading: the figures hold, or the verdict falls."""

import numpy as np
import pytest

import dndx
from dndx.calibration.kernels.iso import error_at_iso, noise_at_iso
from tests.calibration.shots import (
    MONO,
    SPAN,
    calibrated,
    noise_at,
    photograph,
    put,
    said,
    shoot,
    through_lens,
)

SKY, READ = 100, 3  # electrons, each of which is a count


def put_stars(store, rng, stars, width, drift, size=192):
    places, flux = rng.uniform(0, size, (2, stars, 1)), 200 * rng.pareto(1, (stars, 1)) + 100
    for i in range(4):
        down, across = (
            np.exp(-(((np.arange(size) - place - i * step) / width) ** 2) / 2)
            for place, step in zip(places, drift, strict=True)
        )
        light = SKY + (flux * down).T @ across / (2 * np.pi * width**2)
        counts = rng.normal(rng.poisson(light), READ)[None]
        put(store, str(i), counts / SPAN, cfa=MONO, role="burst")


@pytest.mark.parametrize(
    ("stars", "width", "drift"),
    [(60, 1.2, (1.43, -0.99)), (80, 0.7, (0.3, 0.2)), (300, 0.8, (0.5, 0.3)), (150, 2, (0, 0))],
)
def test_stars_are_not_noise(store, rng, stars, width, drift):
    put_stars(store, rng, stars, width, drift)
    noise = calibrated(store)
    beta1, beta2 = noise.at(100)[0] * [SPAN, SPAN**2]
    assert (beta1 * SKY + beta2) ** 0.5 == pytest.approx((SKY + READ**2) ** 0.5, rel=0.03)
    assert abs(beta1 - 1) < 3 * noise.beta1_stderr[0, 0] * SPAN
    assert "linear" not in said(noise, 100)
    assert "black" not in said(noise, 100)


@pytest.mark.parametrize("pattern", [3, 6, 15])
def test_a_fixed_pattern_that_frames_share_is_taken_off_once(store, rng, pattern):
    light = np.linspace(60, 400, 192) + rng.gamma(1, pattern, (1, 192, 192))
    for i, level in enumerate((1, 0.8)):  # unequal, so that no difference is taken
        counts = rng.normal(rng.poisson(level * light), READ)
        put(store, str(i), counts / SPAN, cfa=MONO, role="calibration")
    beta1, beta2 = calibrated(store).at(100)[0] * [SPAN, SPAN**2]
    assert beta1 * 200 + beta2 == pytest.approx(200 + READ**2, rel=0.05)


@pytest.mark.parametrize("fall", [1, 1.5, 3.5])
@pytest.mark.parametrize("switch", [640, 800, 1600])
def test_the_interval_between_two_isos_holds_a_step_of_conversion_gain(fall, switch):
    def true(iso):
        electron = 2e-7 * iso
        return np.array([[electron, (electron * (4 / fall if iso >= switch else 4)) ** 2 + 1e-9]])

    measured = {iso: true(iso) for iso in (100, 500, 3200)}
    for iso in (640, 800, 1250, 2500):
        found, error = noise_at_iso(measured, iso), error_at_iso(measured, iso)
        assert np.all(np.abs(found - true(iso)) <= 2 * error * found)
        assert fall > 1 or error.max() < 0.35


@pytest.mark.parametrize(("corner_gain", "verdict"), [(1, "good"), (2, "fair"), (4, "fair")])
def test_baked_shading_lowers_the_verdict(store, rng, corner_gain, verdict):
    latent = 0.02 + 0.5 * through_lens(photograph()[::2, ::2].repeat(2, 0).repeat(2, 1), blur=2)
    y, x = np.meshgrid(*2 * [np.linspace(-1, 1, latent.shape[1])])
    gain = 1 + (corner_gain - 1) * (y**2 + x**2) / 2
    for iso in (100, 6400):
        put(store, str(iso), gain * shoot(latent / gain, noise_at(iso), rng), iso=iso)
    assert ("lens shading" in said(calibrated(store), 6400)) == (corner_gain > 1)
    assert dndx.make_ground_truth(store).made[0].summary.verdict == verdict
