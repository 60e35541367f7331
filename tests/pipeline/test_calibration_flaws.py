"""Cameras and shoots that depart from the model: the figures hold, or the user is told."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import dndx
from tests.calibration.shots import (
    SPAN,
    chart,
    noise_at,
    put,
    put_series,
    said,
    shoot,
    sigma_error,
    through_lens,
)

LATENT = through_lens(chart(512))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def store(tmp_path, rng):
    """With a sound reference at ISO 100."""
    put_series(tmp_path / "store.zarr", LATENT, [100], rng)
    return tmp_path / "store.zarr"


def calibrated(store, frame, iso=1600, **labels):
    put(store, "noisy", frame, iso=iso, **labels)
    return dndx.calibrate(store).cameras[0]


def test_lossy_steps_are_measured_at_each_level(store, rng):
    counts = shoot(LATENT, noise_at(200), rng) * SPAN
    step = np.select([counts < 500, counts < 2000], [1, 24], 48)
    noise = calibrated(store, np.rint(counts / step) * step / SPAN, 200)
    level, found = np.array(noise.findings_at(200).steps).T * SPAN
    np.testing.assert_allclose(found[level < 400], 1, rtol=0.05)
    np.testing.assert_allclose(found[level > 2500], 48, rtol=0.05)
    assert "lossy compression" in said(noise, 200)


@pytest.mark.parametrize("gain", [1.25, 4])
def test_digital_gain_is_reported_and_its_gaps_do_no_harm(store, rng, gain):
    noise = calibrated(
        store, np.rint(shoot(LATENT, noise_at(800), rng) * SPAN / gain) * gain / SPAN, 800
    )
    assert noise.findings_at(800).digital_gain == pytest.approx(gain, rel=0.03)
    assert "digital gain" in said(noise, 800)
    assert sigma_error(noise.at(800), noise_at(800)) < 0.01


def test_an_iso_that_is_not_the_gain_keeps_its_own_noise(store, rng):
    put_series(store, LATENT, [400, 6400], rng)
    noise = calibrated(store, shoot(LATENT, noise_at(800), rng), 1600)
    assert sigma_error(noise.at(1600), noise_at(800)) < 0.01
    assert "0.50 times" in said(noise, 1600)
    assert not any(said(noise, iso) for iso in (100, 400, 6400))


def test_noise_reduction_at_the_top_iso_is_flagged_there(store, rng):
    put_series(store, LATENT, [1600], rng)
    latent = LATENT.clip(0, 0.7)
    grain = ndimage.gaussian_filter(shoot(latent, noise_at(6400), rng) - latent, (0, 0.55, 0.55))
    noise = calibrated(store, latent + grain, 6400)
    kept = np.mean(grain**2) / (noise_at(6400) @ [latent.mean(), 1])
    # What is coarser than a cell is missed, which is why the user is told.
    assert sigma_error(noise.at(6400), kept * noise_at(6400)) < 0.07
    true = np.mean(grain[..., 1:] * grain[..., :-1]) / np.mean(grain**2)
    assert noise.findings_at(6400).correlation == pytest.approx(true, abs=0.07)
    assert "correlated" in said(noise, 6400)
    assert abs(noise.findings_at(1600).correlation) < 0.02
    assert not said(noise, 1600)


def test_a_narrow_range_is_reported(tmp_path, rng):
    put_series(tmp_path / "dim", LATENT / 22, [6400, 6400], rng)
    (noise,) = dndx.calibrate(tmp_path / "dim").cameras
    assert noise.findings_at(6400).range[1] == pytest.approx(0.05, rel=0.05)
    assert "well-exposed" in said(noise, 6400)


def test_hot_pixels_leave_the_fit_where_it_was(tmp_path, rng):
    hot = (rng.random(LATENT.shape) < 0.001) * 10 ** rng.uniform(-2, 0, LATENT.shape)
    put(tmp_path / "hot", "reference", shoot(LATENT + hot, noise_at(100), rng))
    noise = calibrated(tmp_path / "hot", shoot(LATENT, noise_at(1600), rng))
    assert max(sigma_error(noise.at(iso), noise_at(iso)) for iso in (100, 1600)) < 0.007


def test_row_noise_and_pixel_noise_are_told_apart(tmp_path, rng):
    latent, store = np.tile(np.geomspace(1e-4, 0.5, 256), (4, 512, 1)), tmp_path / "rows"
    put_series(store, latent, [100], rng)
    rows = rng.normal(0, 2 / SPAN, (4, 512, 1))
    noise = calibrated(store, shoot(latent, (8e-5, (5 / SPAN) ** 2), rng) + rows, 400)
    assert noise.findings_at(400).row_sigma * SPAN == pytest.approx(2, rel=0.15)
    assert noise.at(400)[:, 1].mean() * SPAN**2 == pytest.approx(29, rel=0.1)
    assert "rows share an offset" in said(noise, 400)


def test_dark_frames_give_fixed_and_temporal_parts(store, rng):
    fixed = np.linspace(0, 12, 320)[:, None] + rng.normal(0, 3, (4, 1, 96))
    hot = np.zeros_like(fixed)
    hot[3, 300, 40] = 200
    for i in range(16):
        counts = fixed + hot + rng.normal(0, 5, fixed.shape) + rng.normal(0, 2, (4, 320, 1))
        put(store, f"dark{i}", counts / SPAN, iso=400, role="dark", details={"body": "42"})
    (noise,) = dndx.calibrate(store).cameras
    (dark,) = noise.findings_at(400).darks
    assert (dark.body, dark.exposure_time, dark.hot_pixels) == ("42", 0.25, 1)
    expected = {"offset": 6, "temporal_sigma": 29**0.5, "fixed_sigma": fixed.std(), "row_sigma": 2}
    for name, counts in expected.items():
        assert np.mean(getattr(dark, name)) * SPAN == pytest.approx(counts, rel=0.05)
    maps = xr.open_datatree(store, engine="zarr", consolidated=False)[dark.group]
    blocks = fixed.reshape(4, 20, 16, 6, 16).mean(axis=(2, 4))
    np.testing.assert_allclose(maps["dark_shading"] * SPAN, blocks, atol=1.2)
    assert maps.attrs["record"]["hot_places"] == [[601, 81]]
    assert noise.origin[1] == "dark frames, beta1 from the other ISOs"


def test_dark_frames_give_read_noise_to_bright_flats(tmp_path, rng):
    put_series(tmp_path / "flat", np.full_like(LATENT, 0.5), [800, 800], rng)
    put_series(tmp_path / "flat", 0 * LATENT, [800, 800], rng, role="dark", scene="dark")
    (noise,) = dndx.calibrate(tmp_path / "flat").cameras
    np.testing.assert_allclose(noise.at(800) / noise_at(800), 1, rtol=0.03)


@pytest.mark.parametrize("latent", [LATENT[:, ::-1], LATENT / 500], ids=["other scene", "black"])
def test_a_mismatched_pair_does_not_spoil_the_noise(tmp_path, rng, latent):
    put_series(tmp_path / "odd", latent, [100], rng)
    noise = calibrated(tmp_path / "odd", shoot(LATENT, noise_at(1600), rng))
    assert sigma_error(noise.at(1600), noise_at(1600)) < 0.02
    assert sigma_error(noise.at(100), noise_at(100)) < 0.05
