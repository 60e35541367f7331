import numpy as np
import pytest

import dndx
from dndx.store.store import Store
from tests.calibration.shots import BLACK, SPAN, photograph, put, shoot, stripes, through_lens

SCENE = through_lens(photograph()[:, ::2])
READ = 8  # counts
BETA = np.array([4 / SPAN, (READ / SPAN) ** 2])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pattern_of(rng, sigma, pixels=0.0):
    """Half of its variance is smooth and half is in the columns. It has an offset too."""
    y, x = np.mgrid[-1:1:256j, -1:1:128j]
    smooth = y**2 + x / 2
    smooth = sigma / 2**0.5 * smooth / smooth.std() + rng.normal(0, pixels, SCENE.shape)
    return smooth / SPAN + stripes(rng, SCENE.shape, columns=sigma / 2**0.5)


def put_darks(store, rng, pattern, count=8, iso=1600):
    for i in range(count):
        frame = shoot(0 * SCENE, BETA, rng) + pattern
        put(store, f"dark{iso}-{i}", frame, iso=iso, role="dark", exposure_time=0.1, scene="dark")


def put_pair(store, rng, pattern):
    """Returns the short frame as it would be without the pattern."""
    put(store, "long", shoot(SCENE, BETA, rng) + pattern, iso=1600, exposure_time=10)
    short = shoot(SCENE / 100, BETA, rng)
    put(store, "short", short + pattern, iso=1600, exposure_time=0.1)
    return short


def made(store, **options):
    assert not dndx.make_ground_truth(store, method="paper", **options).failures
    return dndx.open_pairs(store).isel(pair=0).compute()


def rms(values):
    """In units of the read noise."""
    return np.sqrt(np.mean(np.square(values))) * SPAN / READ


@pytest.mark.parametrize(("sigma", "pixels"), [(0, 0), (4, 0), (16, 4)])
def test_the_pattern_comes_off_without_the_darks_own_noise(tmp_path, rng, sigma, pixels):
    pattern = pattern_of(rng, sigma, pixels)
    put_darks(tmp_path, rng, pattern)
    short = put_pair(tmp_path, rng, pattern)
    pair = made(tmp_path)
    left = pair.noisy.values - short
    assert rms(left.mean(axis=1)) < 0.03
    # The plain mean of the darks would leave 0.35, and Wiener's filter at best this much.
    best = (pixels**2 / (8 * pixels**2 + READ**2)) ** 0.5
    assert rms(left) < np.hypot(best, 0.08)
    error = (pair.ground_truth - SCENE / 100).where(pair.valid)
    assert rms(error.coarsen(y=64, x=64).mean()) < 0.06
    # The pair's noise is what a denoiser finds between the frame and its truth.
    np.testing.assert_allclose(pair.beta2.mean(), BETA[1] * (1 + best**2), rtol=0.05)
    as_shot = dndx.open_captures(tmp_path, name="short").intensity[0].values
    assert rms(as_shot - short - pattern) < 0.05


def test_subtracting_is_switched_on_and_off(tmp_path, rng):
    pattern = pattern_of(rng, 8)
    put_darks(tmp_path, rng, pattern, 2)
    put_pair(tmp_path, rng, pattern)
    plain = made(tmp_path, subtract_darks=False)
    np.testing.assert_allclose(plain.beta2.mean(), BETA[1] * 1.5, rtol=0.1)  # with the columns
    result = dndx.make_ground_truth(tmp_path, method="paper", subtract_darks=True)
    assert result.redone == {"scene/short": "the dark frames to subtract changed"}
    assert dndx.make_ground_truth(tmp_path, method="paper", subtract_darks=True).kept
    item = dndx.Patches(tmp_path, size=128, count=1)[0]
    assert abs(np.mean(item["noisy"] - item["ground_truth"])) * SPAN < 1
    assert not dndx.verify(tmp_path).failures
    np.testing.assert_array_equal(made(tmp_path, subtract_darks=False).noisy, plain.noisy)
    assert not Store.open(tmp_path).entries("darks")


def denoised(store, out, **filters):
    dndx.denoise_files(store, out, lambda noisy, nlf: noisy, noise=tuple(BETA), **filters)
    return np.load(out)


@pytest.mark.parametrize("has_a_pair", [False, True])
def test_a_frame_without_a_pair_is_denoised_less_its_darks(tmp_path, rng, caplog, has_a_pair):
    store, out, pattern = tmp_path / "store", tmp_path / "out.npy", pattern_of(rng, 8)
    put_darks(store, rng, pattern, 4)
    alone = shoot(SCENE / 100, BETA, rng)
    put(store, "alone", alone + pattern, iso=1600, exposure_time=0.1, scene="night")
    assert rms(denoised(store, out, name="alone") - alone) > 1
    assert "not taken off 'night/alone'. Run `dndx calibrate`" in caplog.text
    if has_a_pair:
        put_pair(store, rng, pattern)
        made(store)
    else:
        dndx.calibrate(store)
    assert rms(denoised(store, out, name="alone") - alone) < 0.1
    assert not dndx.verify(store).failures
    if has_a_pair:
        made(store, subtract_darks=False)
        assert rms(denoised(store, out, name="alone") - alone - pattern) < 0.05


def test_a_frame_without_a_pair_is_denoised_less_its_measured_black(tmp_path, rng):
    store, alone, covered = tmp_path / "store", shoot(SCENE / 100, BETA, rng), (BLACK + 6.0,) * 4
    put(store, "alone", alone + 6 / SPAN, iso=1600, details={"covered_level": covered})
    dndx.calibrate(store)
    assert abs(np.mean(denoised(store, tmp_path / "out.npy") - alone)) * SPAN < 0.1


def test_between_two_isos_the_pattern_is_linear(tmp_path, rng):
    constant, slope = pattern_of(rng, 4), pattern_of(rng, 4) / 1600
    for iso in (800, 6400):
        put_darks(tmp_path, rng, constant + slope * iso, 3, iso)
    short = put_pair(tmp_path, rng, constant + slope * 1600)
    assert rms(made(tmp_path).noisy.values - short) < 0.1


def test_an_iso_that_no_darks_cover_is_named_and_left_alone(tmp_path, rng, caplog):
    pattern = pattern_of(rng, 4)
    put_darks(tmp_path, rng, pattern, 2, 6400)
    short = put_pair(tmp_path, rng, pattern)
    taken = short + pattern - made(tmp_path).noisy.values
    assert rms(taken - taken.mean()) < 0.05  # the black level's offset may come off
    assert "ISO 1600: no dark frames" in caplog.text
