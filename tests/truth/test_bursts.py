"""References that are as noisy as the noisy frame shrink neither the gain nor the contrast."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import dndx
from dndx.kernels import flags
from dndx.simulation.options import Sensor
from dndx.simulation.pair import latent_psnr
from tests.truth.simulated import psnr_of, shoot, truth_of


def detail(planes, scale=1.5):
    return planes - ndimage.gaussian_filter(planes, (0, scale, scale))


@pytest.mark.parametrize(
    ("noise", "clip_at_black", "count"),
    [((2e-3, 2e-5), False, 4), ((2e-2, 2e-3), False, 7), ((2e-2, 5e-3), True, 7)],
)
def test_a_simulated_burst_keeps_gain_and_contrast(noise, clip_at_black, count):
    sensor = Sensor(clip_at_black=clip_at_black, black_level=4096)
    pair = shoot(noise=noise, sensor=sensor, burst=True, references=count)
    truth = truth_of(pair)
    valid, made = truth.valid.values, truth.ground_truth.values
    np.testing.assert_allclose(truth.alpha1, 1, atol=0.05)
    assert valid.mean() > 0.85
    inner, wanted = ndimage.minimum_filter(valid, (0, 5, 5)), detail(pair.latent)
    contrast = (detail(made) * wanted)[inner].sum() / (wanted**2)[inner].sum()
    assert contrast == pytest.approx(1, abs=0.03)
    # Clipping lifts every frame's shadows, and the truth's must not be lifted with them.
    dark = valid & (pair.latent > 0.02) & (pair.latent < 0.06)
    assert abs(np.mean((made - pair.latent)[dark])) < 0.003
    assert float(truth.truth_psnr) == pytest.approx(psnr_of(pair, truth), abs=2)
    assert psnr_of(pair, truth) > pair.psnr(pair.noisy) + 10 * np.log10(count) - 1.5


def test_each_frame_of_a_burst_may_have_bands_of_its_own():
    pair = shoot(burst=True, references=4, changes={"flicker": 0.1, "flicker_period": 60})
    truth = truth_of(pair)
    assert truth.valid.mean() > 0.9
    # What a burst gains depends on its random poses, so it is held against the same in steady
    # light. Over seeds, the two gains differ by 0.08 dB.
    steady = shoot(burst=True, references=4)
    possible = psnr_of(steady, truth_of(steady)) - steady.psnr(steady.noisy)
    assert psnr_of(pair, truth) - pair.psnr(pair.noisy) > possible - 0.3 > 3.5


def test_the_microscopes_truth_is_no_worse_than_the_plain_mean(shared_data, tmp_path):
    frames = tifffile.imread(shared_data / "bursts" / "microscope" / "TIRF_200Hz.tif")
    tifffile.imwrite(tmp_path / "burst.tif", frames[:11], photometric="minisblack")
    levels = {"black_level": 100, "white_level": 65535, "cfa": "mono", "iso": 100}
    dndx.run(tmp_path / "burst.tif", tmp_path / "store", role="burst", **levels)
    pair = dndx.open_pairs(tmp_path / "store").isel(pair=0).compute()
    counts, valid = frames[:, None] - 100.0, pair.valid.values
    truth, plain = pair.ground_truth.values * 65435, counts[1:11].mean(axis=0)
    # Two means of frames that were left out judge without their own noise.
    one, other = counts[11::2].mean(axis=0), counts[12::2].mean(axis=0)
    errors = [np.mean(((made - one) * (made - other))[valid]) for made in (truth, plain)]
    contrasts = [np.mean((detail(made) * detail(one + other))[valid]) for made in (truth, plain)]
    assert float(pair.alpha1[0]) == pytest.approx(1, abs=0.05)
    assert valid.mean() > 0.85
    assert errors[0] <= errors[1]
    assert contrasts[0] / contrasts[1] == pytest.approx(1, abs=0.03)
    assert float(pair.truth_psnr) == pytest.approx(10 * np.log10(65435**2 / errors[0]), abs=2)


def test_the_phones_burst_keeps_gain_and_contrast(shared_data, tmp_path):
    dndx.run(shared_data / "bursts" / "phone", tmp_path / "store")
    pair = dndx.open_pairs(tmp_path / "store").isel(pair=0).compute()
    np.testing.assert_allclose(pair.alpha1, 1, atol=0.05)
    assert pair.valid.values[pair["flags"].values & flags.CLIPPED == 0].mean() > 0.85
    mean = detail(dndx.clipped_mean(pair.ground_truth, (pair.beta1, pair.beta2)).values)
    inner = ndimage.minimum_filter(pair.valid.values, (0, 9, 9))
    # The detail two pixels away has neither frame's noise at this one.
    beside = np.roll(mean, 2, axis=1) + np.roll(mean, 2, axis=2)
    contrast = (mean * beside)[inner].sum() / (detail(pair.noisy.values) * beside)[inner].sum()
    assert contrast == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("cfa", "clipped", "noise", "count"),
    [
        ("RGGB", 0.4, (1e-4, 1e-7), 3),
        ("RGGB", 0.4, (2e-2, 1e-3), 15),
        ("mono", 0.7, (2e-3, 2e-5), 7),
        ("mono", 0.01, (2e-3, 2e-5), 15),
    ],
)
def test_a_tripods_truth_is_no_worse_than_the_plain_mean(cfa, clipped, noise, count):
    pair = shoot("astronaut", sensor=Sensor(cfa=cfa), burst=True, poses=[(0, 0)] * count)
    light = pair.latent.clip(0) / np.quantile(pair.latent, 1 - clipped)
    rng = np.random.default_rng(0)
    for frame in (pair.noisy, *pair.references):
        shot = rng.normal(rng.poisson(light / noise[0]) * noise[0], np.sqrt(noise[1]))
        frame[:] = shot.clip(*pair.sensor.clip)
    truth = truth_of(pair, noise=noise, reference_noise=noise)
    made, plain = truth.ground_truth.values, np.mean(pair.references, axis=0)
    assert truth.shift_y == truth.shift_x == 0
    assert truth.valid.mean() > 0.93 - clipped
    assert latent_psnr(made, light, truth.valid) > latent_psnr(plain, light, truth.valid) - 0.1
