import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import uniform_filter

import dndx
from dndx.calibration.kernels.patches import diagonal_detail
from dndx.simulation.comparison import compare_noise
from tests.calibration.shots import MONO, SPAN, labelled, put, said


@pytest.fixture
def calibrated(shared_data, tmp_path):
    def calibrate(folder):
        dndx.ingest(shared_data / folder, tmp_path / "store.zarr")
        return dndx.calibrate(tmp_path / "store.zarr").cameras[0]

    return calibrate


def test_ccd_flats_give_their_photon_transfer_line(calibrated):
    beta1, beta2 = calibrated("ccd_flats").at(100)[0]
    y = np.linspace(0, 1, 200)
    np.testing.assert_allclose((beta1 * y + beta2) ** 0.5, (6.92e-5 * y + 5.7e-7) ** 0.5, rtol=0.02)


def test_a_hand_held_street_agrees_with_foi_and_between_the_greens(calibrated):
    noise = calibrated("d5000")
    assert noise.findings_at(200).phi < 0.05
    assert abs(noise.beta1[0, 1] - noise.beta1[0, 2]) < 2 * noise.beta1_stderr[0, 1]
    assert noise.beta1_stderr.max() < 0.1 * noise.beta1.min()


def test_a_pattern_of_amplifiers_is_neither_noise_nor_correlation(calibrated):
    noise = calibrated("mono_room")
    assert abs(noise.findings_at(100).correlation) < 0.1
    assert "not linear" not in said(noise, 100)
    # In the shadows nearly all is rounding to 8 bits.
    assert noise.beta2[0, 0] * 255**2 == pytest.approx(1 / 12, rel=0.5)


def left_out_comparison(store, frames, left_out):
    """Calibrate on `frames` by scene, and compare synthetic noise with two others."""
    for scene, counts in frames.items():
        for i, frame in enumerate(counts):
            put(store, str(i), frame[None] / SPAN, cfa=MONO, scene=scene)
    dndx.calibrate(store)
    first, second = (labelled(frame[None] / SPAN) for frame in left_out)
    table = dndx.open_noise(store).isel(camera=0, iso=0).compute()
    return compare_noise(first, second, table, np.array([[-1, 1]]))


def test_a_microscope_burst_gives_its_photon_transfer_line(shared_data, tmp_path):
    levels = {"cfa": "mono", "black_level": 100, "white_level": 100 + SPAN}
    stack = shared_data / "bursts/microscope/TIRF_200Hz.tif"
    dndx.ingest(stack, tmp_path, role="burst", iso=100, **levels)
    (noise,) = dndx.calibrate(tmp_path).cameras
    y, (beta1, beta2) = np.linspace(0, 30, 50), noise.at(100)[0] * [SPAN, SPAN**2]
    counts = tifffile.imread(stack).reshape(20, -1) - 100.0
    over_time = np.polyfit(counts.mean(axis=0), counts.var(axis=0, ddof=1), 1)
    sigma = (beta1 * y + beta2) ** 0.5
    np.testing.assert_allclose(sigma, np.polyval(over_time, y) ** 0.5, rtol=0.015)
    np.testing.assert_allclose(sigma, (2.54 * y + 12.5) ** 0.5, rtol=0.04)  # as its README has it


def test_synthetic_microscope_frames_are_like_those_left_out(shared_data, tmp_path):
    # The unlit parts of the field lie 2 counts below the nominal black of 100.
    stack = tifffile.imread(shared_data / "bursts/microscope/TIRF_200Hz.tif") - 98.0
    found = left_out_comparison(tmp_path, {"cells": stack[:10]}, stack[18:])
    real, ours, plain = found.variance.values
    np.testing.assert_allclose(ours[0], real[0], rtol=0.04)
    np.testing.assert_allclose(ours[1:], real[1:], rtol=0.3)  # 256 lines scatter by 9% each
    assert plain[1] < 0.5 * real[1]
    real, ours, plain = found.density.where(abs(found.value) > 3.9).sum("value").values
    # The same pixels are noisy in both real frames, which doubles the tails of their difference.
    assert ours == pytest.approx(real / 2, rel=0.3)
    assert plain < 0.1 * real


def test_synthetic_flats_are_like_those_left_out(shared_data, tmp_path):
    files = sorted((shared_data / "ccd_flats").glob("*.png"))
    flats = np.array([Image.open(path) for path in files[:10]], float).reshape(5, 2, 480, 640) - 15
    found = left_out_comparison(tmp_path, {str(i): flats[i] for i in (0, 2, 4)}, flats[1])
    real, ours, plain = found.variance.values
    np.testing.assert_allclose(ours[0], real[0], rtol=0.04)
    np.testing.assert_allclose(ours[1:], real[1:], rtol=0.25)
    assert plain[1] < 0.4 * real[1]
    np.testing.assert_allclose(*found.density.values[:2], atol=0.01)


def test_a_hand_held_phone_burst_that_is_clipped_at_black(shared_data, tmp_path):
    dndx.ingest(shared_data / "bursts/phone/catalog.csv", tmp_path)
    (noise,) = dndx.calibrate(tmp_path).cameras
    assert not noise.details.own_noise
    # Its codes are seven times closer in the window than in the shadows, and its noise is lower.
    assert "not linear" in said(noise, 1600)
    assert noise.beta1_stderr.min() > 0.25 * noise.beta1.min()
    # Haar's detail in the dim, plain parts of a frame, against draws from the clipped model.
    frame = dndx.open_captures(tmp_path).intensity[0].values
    level = uniform_filter(frame, (1, 16, 16))
    drawn = dndx.add_noise(level, noise.at(1600), seed=0, clip=True)
    dim = ((level > 0.025) & (level < 0.06))[:, ::2, ::2]
    real, ours = (diagonal_detail(values)[dim].std() for values in (frame, drawn))
    assert ours == pytest.approx(real, rel=0.03)
