"""Small flat fields with a fixed gain pattern and shading give the photon-transfer line."""

import numpy as np
import pytest

from tests.calibration.shots import (
    calibrated,
    chart,
    noise_at,
    put,
    said,
    shoot,
    sigma_error,
    through_lens,
)

LEVELS = np.geomspace(0.004, 0.8, 8)


def put_flats(store, rng, levels, pattern, shading, size=64):
    """Each is a scene of its own, as loose files become."""
    y, x = np.meshgrid(*2 * [np.linspace(-1, 1, size)])
    response = rng.normal(1, pattern, (4, size, size)) * (1 - shading * (y**2 + x**2) / 2)
    for i, level in enumerate(levels):
        frame = shoot(level * rng.normal(1, 0.003) * response, noise_at(200), rng)
        labels = {"scene": str(i), "role": "calibration", "details": {"level": float(frame.mean())}}
        put(store, str(i), frame, iso=200, exposure_time=float(level), **labels)


@pytest.mark.parametrize(("pattern", "shading"), [(0, 0), (0.002, 0.3), (0.006, 0), (0.02, 0.5)])
def test_loose_repeats(store, rng, pattern, shading):
    put_flats(store, rng, np.repeat(LEVELS, 2), pattern, shading)
    noise = calibrated(store)
    assert sigma_error(noise.at(200), noise_at(200)) < 0.01
    assert not said(noise, 200)


@pytest.mark.parametrize("pattern", [0.003, 0.01])
def test_one_at_each_level(store, rng, pattern):
    put_flats(store, rng, np.geomspace(0.004, 0.8, 11), pattern, 0.2)
    noise = calibrated(store)
    assert sigma_error(noise.at(200), noise_at(200)) < 0.02
    assert not said(noise, 200)


def test_two_pictures_that_are_coupled_do_not_disturb_each_other(store, rng):
    latent = through_lens(chart(512))
    for name, picture in (("a", latent), ("b", latent[:, ::-1])):
        put(store, name, shoot(picture, noise_at(200), rng), iso=200, role="calibration")
    assert sigma_error(calibrated(store).at(200), noise_at(200)) < 0.01
