"""The black level is wrong: β2 and the pairs are right all the same, or their errors hold it."""

import numpy as np
import pytest

import dndx
from tests.calibration.shots import (
    BLACK,
    SPAN,
    calibrated,
    chart,
    in_counts,
    noise_at,
    photograph,
    put,
    said,
    shoot,
    through_lens,
)

SCENE = through_lens(photograph()[::2, ::2])
BETA = np.array([5 / SPAN, (6 / SPAN) ** 2])


def put_pair(store, rng, long=0, short=0, ratio=100, scene=SCENE, **labels):
    for name, offset, share in (("long", long, 1), ("short", short, 1 / ratio)):
        frame = shoot(scene * share, BETA, rng) + offset / SPAN
        put(store, name, frame, iso=1600, exposure_time=10 * share, **labels)


@pytest.mark.parametrize(
    ("long", "short", "ratio"),
    [(0, 3, 100), (0, -8, 300), (16, 16, 100), (-64, -64, 10), (64, 64, 4)],
)
def test_two_exposures_show_the_offset(store, rng, long, short, ratio):
    put_pair(store, rng, long, short, ratio)
    noise = calibrated(store)
    assert in_counts(noise, "black_offset", 1600) == pytest.approx(short, rel=0.05)
    assert in_counts(noise, "beta2", 1600) == pytest.approx(36, rel=0.25)
    assert "black level of scene/short" in said(noise, 1600)


def test_a_right_black_level_raises_no_alarm(store, rng):
    put_pair(store, rng)
    noise = calibrated(store)
    assert in_counts(noise, "black_offset", 1600) == 0
    assert in_counts(noise, "beta2", 1600) == pytest.approx(36, rel=0.05)
    assert not said(noise, 1600)


@pytest.mark.parametrize(
    ("source", "offset"), [("dark frames", 5), ("dark frames", 64), ("covered pixels", -20)]
)
def test_an_offset_of_all_frames_needs_darks_or_covered_pixels(store, rng, source, offset):
    details = {"covered_level": [BLACK + offset] * 4} if source == "covered pixels" else {}
    latent = through_lens(chart(512))
    for iso in (100, 1600):
        frame = shoot(latent, noise_at(iso), rng) + offset / SPAN
        put(store, f"iso{iso}", frame, iso=iso, details=details)
    for i in range(0 if details else 2):
        frame = shoot(0 * latent, noise_at(1600), rng) + offset / SPAN
        put(store, f"dark{i}", frame, iso=1600, role="dark")
    noise = calibrated(store)
    assert noise.at(1600)[:, 1].mean() == pytest.approx(noise_at(1600)[1], rel=0.1)
    assert source in said(noise, 1600)


@pytest.mark.parametrize(
    ("reference", "noisy"), [(0, 12), (0, -40), (0, 40), (40, 0), (64, 64), (-64, -64)]
)
def test_beta2_holds_a_wrong_tag_in_a_pair_of_equal_brightness(store, rng, reference, noisy):
    for iso, offset in ((100, reference), (1600, noisy)):
        frame = shoot(through_lens(chart(256)), noise_at(iso), rng) + offset / SPAN
        put(store, f"iso{iso}", frame, iso=iso)
    noise = calibrated(store)
    for iso in (100, 1600):
        true, error = noise_at(iso)[1] * SPAN**2, in_counts(noise, "beta2_stderr", iso)
        assert in_counts(noise, "beta2", iso) == pytest.approx(true, rel=0.25, abs=2 * error)


@pytest.mark.parametrize("stray", [0.002, 0.05, -0.02])
def test_a_change_of_the_light_is_no_black_level(store, rng, stray):
    white = through_lens(np.ones((256, 256)))
    scene, stray = 0.05 * white + 0.8 * SCENE, stray * white
    put(store, "long", shoot(scene, BETA, rng), iso=1600, exposure_time=10)
    put(store, "short", shoot((0.8 * scene + stray) / 10, BETA, rng), iso=1600, exposure_time=1)
    assert "black level" not in said(calibrated(store), 1600)


def test_dark_frames_that_are_clipped_at_black_show_no_offset(store, rng):
    put_pair(store, rng, lowest=BLACK)
    for i in range(2):
        put(store, f"dark{i}", shoot(0 * SCENE, BETA, rng), iso=1600, role="dark", lowest=BLACK)
    noise = calibrated(store)
    assert abs(in_counts(noise, "black_offset", 1600)) < 0.3  # their mean is 2.4
    assert in_counts(noise, "beta2", 1600) == pytest.approx(36, rel=0.1)
    assert not said(noise, 1600)


@pytest.mark.parametrize(("offset", "haze"), [(2, 0), (-8, 0), (8, 0.05), (30, 0)])
def test_a_measured_offset_comes_off_the_pair(store, rng, offset, haze):
    scene = haze + 0.9 * SCENE
    put_pair(store, rng, short=offset, scene=scene)
    for subtract, left in ((None, 0), (False, offset)):
        assert not dndx.make_ground_truth(store, method="paper", subtract_darks=subtract).failures
        pair = dndx.open_pairs(store).isel(pair=0).compute()
        for frame in (pair.noisy, pair.ground_truth):
            assert float((frame - scene / 100).mean()) * SPAN == pytest.approx(left, abs=0.4)


@pytest.mark.parametrize("name", ["scmos", "bracket", "confocal"])
def test_the_right_black_level_of_real_cameras_stays(store, shared_data, name):
    assert not dndx.ingest(shared_data / name / "catalog.csv", store).failures
    assert not any(each.value.any() for each in calibrated(store).details.black_levels.values())
