"""Flicker and shadows are followed, and what only looks like them is not."""

import numpy as np
import pytest
import skimage.data

from dndx.kernels import flags
from tests.truth.simulated import ISO_800, ISO_1600, psnr_of, shoot, truth_of


@pytest.mark.parametrize(("depth", "period"), [(0.12, 24), (0.02, 37.3), (0.06, 110), (0.12, 300)])
def test_the_truth_follows_flicker(depth, period):
    pair = shoot(shape=(384, 256), changes={"flicker": depth, "flicker_period": period})
    truth = truth_of(pair)
    assert truth.valid.mean() > 0.9
    assert psnr_of(pair, truth) > 52


def relit(pair, gain, offset=0.0):
    """The noisy frame anew, with this gain and offset on the mosaic."""
    cfa, rng = pair.sensor.colour_filter, np.random.default_rng(0)
    shape = cfa.merge(pair.latent).shape
    pair.latent[:] *= cfa.split(np.broadcast_to(gain, shape))
    deviation = np.sqrt(ISO_1600[0] * pair.latent + ISO_1600[1])
    pair.noisy[:] = rng.normal(pair.latent, deviation) + cfa.split(np.broadcast_to(offset, shape))
    return pair


def test_a_rectified_sine_that_fades_across_the_frame_is_followed():
    rows, across = np.arange(256)[:, None], np.linspace(0.6, 1, 384)
    pair = relit(shoot(), 1 + 0.15 * across * (np.abs(np.sin(np.pi * rows / 70)) - 0.64))
    truth = truth_of(pair)
    assert truth.valid.mean() > 0.9
    assert psnr_of(pair, truth) > 51


@pytest.mark.parametrize("depth", [0, 0.08])
def test_row_noise_stays_out(depth):
    rows = np.arange(256)[:, None]
    offsets = np.random.default_rng(1).normal(0, 1e-3, rows.shape)
    pair = relit(shoot(), 1 + depth * np.sin(rows / 6), offsets)
    truth = truth_of(pair)
    error = (truth.ground_truth - pair.latent).where(truth.valid, 0).values
    taken_up = pair.sensor.colour_filter.merge(error).mean(axis=1) @ offsets / (offsets**2).sum()
    assert abs(taken_up) < 0.15


@pytest.mark.parametrize("scene", ["rocket", "chelsea"])
def test_a_bright_mover_and_a_drift_are_neither_bands_nor_shadows(scene):
    changes = {"moved_object": True, "drift": 0.001}
    pair = shoot(getattr(skimage.data, scene)(), shape=(384, 512), changes=changes)
    truth = truth_of(pair)
    np.testing.assert_allclose(truth.alpha1, 1, atol=0.02)
    assert psnr_of(pair, truth) > 55


def test_dark_shading_is_not_taken_for_a_shadow():
    pair = shoot(changes={"exposure_ratio": 10}, noise=(2e-5, 1e-8))
    sound = psnr_of(pair, truth_of(pair))
    shading = np.linspace(-0.001, 0.001, pair.noisy.shape[2], dtype=np.float32) + 0.001
    for frame in (pair.latent, pair.noisy):
        frame += shading
    truth = truth_of(pair)
    np.testing.assert_allclose(truth.alpha1, 0.1, rtol=0.03)
    assert psnr_of(pair, truth) > sound - 3


@pytest.mark.parametrize("depth", [0.1, 0.3])
def test_a_cloud_is_corrected_and_a_mover_under_it_is_masked(depth):
    pair = shoot(shape=(384, 512), changes={"cloud": depth, "moved_object": True})
    moved = truth_of(pair)["flags"].values & flags.MOVED > 0
    assert moved[pair.moved].mean() > 0.95
    assert moved[~pair.moved].mean() < 0.1


@pytest.mark.parametrize("shadows", [0.0005, 0.002, 0.01])
def test_lamps_in_the_dark_do_not_tilt_the_light_around_them(shadows):
    y, x = np.indices((512, 768))
    scene = np.where(x < 384, 0.2 + 0.1 * np.sin(y / 9) * np.sin(x / 13), shadows)
    for row, column in np.random.default_rng(1).uniform((40, 420), (470, 730), (5, 2)):
        scene[np.hypot(y - row, x - column) < 14] = 3
    pair = shoot(scene[..., None].repeat(3, 2), noise=ISO_800, changes={"lighting": 0.02})
    assert psnr_of(pair, truth_of(pair)) > 53
