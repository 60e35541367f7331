"""Rows, columns, tails and shading: measured where they are, and not where they are not."""

from itertools import product

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import stats

import dndx
from tests.calibration.shots import (
    SPAN,
    calibrated,
    chart,
    in_counts,
    noise_at,
    photograph,
    put,
    put_series,
    said,
    shoot,
    sigma_error,
    stripes,
    through_lens,
)

SCENE = through_lens(photograph("astronaut"))


def flicker(depth, period):
    rows = 2 * np.arange(256)[:, None] + np.array([0, 0, 1, 1])[:, None, None]
    return 1 + depth * np.sin(2 * np.pi * rows / period)


@pytest.mark.parametrize(
    ("rows", "columns", "in_reference"), [(1.5, 0, 1), (0, 3, 0.5), (8, 5, 0), (4, 2, 1)]
)
def test_rows_and_columns_count_in_the_total(store, rng, rows, columns, in_reference):
    for iso, read, share in ((100, 2, in_reference), (400, 4, 1)):
        frame = shoot(SCENE / 16, (2e-7 * iso, (read / SPAN) ** 2), rng)
        put(store, str(iso), frame + share * stripes(rng, SCENE.shape, rows, columns), iso=iso)
    noise = calibrated(store)
    found = dndx.open_noise(store).sel(iso=400).mean() * SPAN
    assert float(found.row_sigma) == pytest.approx(rows, rel=0.15)
    assert float(found.column_sigma) == pytest.approx(columns, rel=0.15)
    assert float(found.beta2) * SPAN == pytest.approx(16 + rows**2 + columns**2, rel=0.15)
    assert ("columns share" in said(noise, 400)) == (columns > 0)


@pytest.mark.parametrize(
    ("depth", "period", "rows"), [(0.04, 24, 0), (0.12, 60, 0), (0.12, 300, 0), (0.08, 40, 6)]
)
def test_flicker_is_no_row_noise(store, rng, depth, period, rows):
    put(store, "long", shoot(SCENE, noise_at(100), rng))
    frame = shoot(SCENE * flicker(depth, period), noise_at(800), rng)
    put(store, "short", frame + stripes(rng, SCENE.shape, rows), iso=800)
    noise = calibrated(store)
    assert in_counts(noise, "row_sigma", 800) == pytest.approx(rows, rel=0.15)
    assert sigma_error(noise.at(800), noise_at(800), [0.05, 0.2, 0.5]) < 0.02
    assert bool(said(noise, 800)) == (rows > 0)


@pytest.mark.parametrize("name", ["brick", "camera", "rocket", "coffee"])
def test_a_clean_shoot_through_a_sharp_lens_raises_no_alarm(store, rng, name):
    scene = 0.8 * photograph(name)[:400, :512]
    for i, (iso, shift) in enumerate([(100, (0, 0)), (100, (0.7, 1.2)), (1600, (-1.1, 2.6))]):
        put(
            store, str(i), shoot(through_lens(scene, shift, blur=0.55), noise_at(iso), rng), iso=iso
        )
    noise = calibrated(store)
    assert not noise.details.own_noise
    for iso in noise.isos:
        assert in_counts(noise, "row_sigma", iso) == in_counts(noise, "column_sigma", iso) == 0
        assert not any(word in said(noise, iso) for word in ("black", "corners"))
    # Aliasing is not taken for noise, and the error given covers what is left of it.
    assert sigma_error(noise.at(1600), noise_at(1600), [0.05, 0.2]) < 0.025
    assert abs(noise.beta1[1].mean() - noise_at(1600)[0]) < 2 * noise.beta1_stderr[1].mean()


def test_a_simulated_shoot_with_uneven_light_is_one_camera_without_shading(store, tmp_path):
    pictures = [tmp_path / f"{name}.png" for name in ("coffee", "rocket")]
    for path in pictures:
        Image.fromarray(getattr(skimage.data, path.stem)()).save(path)
    options = {"isos": [6400], "references": 2, "lighting": 0.02, "shape": (384, 576)}
    # By default each scene's references get a black level of their own, some 40 counts off. That
    # does give them another variance at the same level.
    options["offset"] = 0
    dndx.ingest(dndx.simulate(tmp_path / "shoot", pictures, **options).folder, store)
    noise = calibrated(store)
    assert not noise.details.own_noise
    assert not any("corners" in said(noise, iso) for iso in noise.isos)


@pytest.mark.parametrize("share", [0.001, 0.005, 0.02])
def test_dead_pixels_do_not_spoil_the_noise(store, rng, share):
    is_dead = rng.random(SCENE.shape) < share
    for scene, iso in product("abcd", (100, 1600)):  # one scene gives σ only to 1.5%
        frame = np.where(is_dead, -1, shoot(SCENE, noise_at(iso), rng))
        put(store, str(iso), frame, iso=iso, scene=scene)
    assert sigma_error(calibrated(store).at(1600), noise_at(1600), [0.02, 0.1, 0.4]) < 0.025


@pytest.mark.parametrize(
    ("shape", "role"), [(0.14, "auto"), (0.0, "dark"), (-0.15, "dark"), (-0.15, "auto")]
)
def test_heavy_tails_are_measured_and_count_in_the_variance(store, rng, shape, role):
    law, light = stats.tukeylambda(shape), SCENE / 2000 * (role != "dark")
    for i in range(2):
        read = law.ppf(rng.random(SCENE.shape)) * 6 / law.std() / SPAN
        put(store, str(i), shoot(light, (2 / SPAN, 0), rng) + read, iso=3200, role=role)
    noise = calibrated(store)
    assert in_counts(noise, "tail_lambda", 3200) / SPAN == pytest.approx(shape, abs=0.04)
    assert in_counts(noise, "beta2", 3200) == pytest.approx(36, rel=0.04)
    assert in_counts(noise, "quantisation_step", 3200) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("corner_gain", "first_iso"), [(1, 100), (1.6, 100), (3, 100), (3, 1600)])
def test_baked_shading_is_named(store, rng, corner_gain, first_iso):
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    gain = 1 + (corner_gain - 1) * (y**2 + x**2) / 2
    for i, iso in enumerate((first_iso, 1600)):
        put(store, str(i), gain * shoot(0.8 * SCENE / gain, noise_at(iso), rng), iso=iso)
    noise = calibrated(store)
    # Read noise grows with the gain, and shot noise at one intensity with its root.
    assert corner_gain**0.5 <= noise.findings_at(1600).corner_sigma <= corner_gain
    assert ("shading" in said(noise, 1600)) == (corner_gain > 1)


@pytest.mark.parametrize("slope", [1, 0.6, 0.3])
def test_highlights_that_a_tone_curve_compressed_are_named(store, rng, slope):
    latent = np.where(SCENE > 0.4, SCENE, SCENE / 20)  # a dim room with a few windows
    for i in range(2):
        frame = shoot(latent, noise_at(3200), rng)
        put(store, str(i), np.minimum(frame, 0.1 + slope * (frame - 0.1)), iso=3200)
    noise = calibrated(store)
    assert ("not linear" in said(noise, 3200)) == (slope < 1)


@pytest.mark.parametrize("darks", [1, 3])
def test_dark_frames_count_at_an_iso_without_pairs(store, rng, darks):
    latent = through_lens(chart(256))
    put_series(store, latent, [100, 400], rng)
    # A dual-gain sensor: far less read noise than the lower ISOs predict.
    beta = noise_at(6400) / [1, 5]
    for i in range(darks):
        frame = shoot(0 * latent, beta, rng) + stripes(rng, latent.shape, rows=5)
        put(store, f"dark{i}", frame, iso=6400, role="dark")
    (noise,) = dndx.calibrate(store, isos=[3200]).cameras
    np.testing.assert_allclose(
        noise.at(6400).mean(axis=0), np.add(beta, [0, (5 / SPAN) ** 2]), rtol=0.05
    )
    assert in_counts(noise, "row_sigma", 6400) == pytest.approx(5, rel=0.15)
    assert noise.at(400)[0, 1] < noise.at(3200)[0, 1] < noise.at(6400)[0, 1]
