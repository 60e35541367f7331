"""From files of every kind through calibration and ground truth to scores.

The scene is a formula, so the right answer owes nothing to dndx's simulator.
"""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter

import dndx
from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from tests.sources.frames import BAYER, QUAD, XTRANS, dng, tiled, write_mosaic

SHAPE = (288, 384)
GAIN, SHIFT, BETA1 = 1.04, (0.6, -1.3), 1e-3
TINTS = {"R": 0.6, "G": 1.0, "B": 0.7, "C": 0.9, "M": 0.8, "Y": 0.85}
FOUR_COLOURS = {
    "xyz_to_camera": [[-0.5, 1.3, 0.2], [-0.3, 0.7, 0.5], [0.6, -0.1, 0.4], [0.3, 0.7, 0]],
    "neutral": (1.0, 0.9, 0.8, 0.85),
}


def light(cfa, shift=(0, 0), top=0.8):
    """Waves in every direction, seen through a colour filter."""
    rng = np.random.default_rng(1)
    y, x = np.indices(SHAPE) - np.reshape(shift, (2, 1, 1))
    waves = sum(np.sin(a * y + b * x + 100 * c) for a, b, c in rng.normal(0, 0.04, (12, 3)))
    tint = tiled([[TINTS[c] for c in row] for row in ColourFilter.parse(cfa).rows], SHAPE)
    return top * tint * (0.02 + 0.98 / (1 + np.exp(1 - waves)))


def exposed(latent, beta1, seed):
    noise = np.random.default_rng(seed).normal(size=SHAPE) * np.sqrt(beta1 * latent + 4 * beta1**2)
    return np.rint(512 + 15871 * (latent + noise)).astype(int)


def run_pair(folder, cfa, reference, noisy, clip=(16383, 16383), **options):
    colour = {} if "R" in cfa else FOUR_COLOURS
    frames = [("low", reference, 100), ("high", noisy, 3200)]
    for (name, latent, iso), level in zip(frames, clip, strict=True):
        counts = exposed(latent, BETA1 * iso / 3200, iso).clip(0, level)
        dng(
            folder / f"shoot/s/{name}.dng",
            counts,
            cfa=cfa,
            iso=iso,
            exposure_time=25 / iso,
            **colour,
        )
    assert not dndx.run(folder / "shoot", folder / "store", **options).failures
    return dndx.open_pairs(folder / "store").isel(pair=0).load()


def psnr(estimate, latent, valid=...):
    return -10 * np.log10(np.mean(np.square(estimate - latent)[valid]))


def blur(noisy, nlf):
    return uniform_filter(noisy, (3, 3, 1)[: noisy.ndim])


@pytest.mark.parametrize(
    ("cfa", "method"),
    [(cfa, "matched") for cfa in (*BAYER, XTRANS, QUAD, "GM/CY", "mono")]
    + [(cfa, "paper") for cfa in ("GBRG", XTRANS, QUAD, "mono")],
)
def test_every_sensor_is_calibrated_given_a_truth_and_scored(tmp_path, cfa, method):
    latent = GAIN * light(cfa, SHIFT)
    pair = run_pair(tmp_path, cfa, light(cfa), latent, method=method)

    noise = dndx.open_noise(tmp_path / "store").sel(iso=3200).mean()
    assert abs(noise.beta1 - BETA1) < 3 * noise.beta1_stderr < 0.12 * BETA1
    assert float(pair.alpha1.mean()) == pytest.approx(GAIN, abs=0.005)
    assert (pair.shift_y, pair.shift_x) == pytest.approx(SHIFT, abs=0.08)
    planes, valid = ColourFilter.parse(cfa).split(latent), pair.valid.values
    assert valid.mean() > 0.9
    noisy_psnr = psnr(pair.noisy.values, planes, valid)
    assert psnr(pair.ground_truth.values, planes, valid) > noisy_psnr + 12

    result = dndx.benchmark(tmp_path / "store", {"blur": blur}, crops=1, crop_size=192)
    assert not result.failures
    scores = result.scores.psnr.mean("crop")
    raw = scores.sel(applied_on="raw", evaluated_on="raw")
    assert float(raw.sel(denoiser="noisy")) == pytest.approx(noisy_psnr, abs=1)
    assert np.isfinite(scores.sel(applied_on=["raw", "vst"], evaluated_on="raw")).all()
    has_srgb = "srgb" in scores.dropna("evaluated_on", how="all").evaluated_on
    assert has_srgb == (cfa != "mono")


def test_a_covered_border_leaves_the_gain_alone_and_is_not_valid(tmp_path):
    frames = light("RGGB"), GAIN * light("RGGB", (4, 6))
    for frame in frames:
        frame[-40:] = frame[:, -64:] = 0
    pair = run_pair(tmp_path, "RGGB", *frames)
    np.testing.assert_allclose(pair.alpha1, GAIN, atol=0.005)
    assert not pair.valid[:, -20:].any()
    assert not pair.valid[:, :, -32:].any()
    assert pair.valid[:, :-20, :-32].mean() > 0.9


def test_clipping_in_either_frame_is_not_valid_and_biases_no_fit(tmp_path):
    scene = light("RGGB", top=1.3)
    pair = run_pair(tmp_path, "RGGB", scene, GAIN * scene, clip=(15950, 12995))
    np.testing.assert_allclose(pair.alpha1, GAIN, atol=0.005)
    latent, level = ColourFilter.parse("RGGB").split(GAIN * scene), (12995 - 512) / 15871
    assert not pair.valid.values[latent > level + 0.02].any()
    assert pair.valid.values[latent < level - 0.1].mean() > 0.9


def test_a_data_sets_own_truth_is_scored_as_it_is(tmp_path):
    folder, truth = tmp_path / "Data/0001_001_S6_00100_00060_3200_L", light("GRBG")
    noisy = ((exposed(truth, BETA1, 0) - 512) / 15871).clip(0, 1)
    write_mosaic(folder / "0001_GT_RAW_010.MAT", "x", truth)
    write_mosaic(folder / "0001_NOISY_RAW_010.MAT", "x", noisy)
    assert not dndx.run(tmp_path / "Data", tmp_path / "store").failures

    split = ColourFilter.parse("GRBG").split
    stored = dndx.open_pairs(tmp_path / "store").ground_truth[0]
    np.testing.assert_array_equal(stored, split(truth).astype("f4"))
    result = dndx.benchmark(tmp_path / "store", {"blur": blur}, spaces="raw", crop_size=128)
    score = result.scores.psnr.sel(denoiser="blur", applied_on="raw", evaluated_on="raw")[0]
    top, left = int(score.top), int(score.left)
    crops = (split(frame[top : top + 128, left : left + 128]) for frame in (noisy, truth))
    expected = np.mean([psnr(blur(n, None), t) for n, t in zip(*crops, strict=True)])
    assert float(score) == pytest.approx(expected, abs=0.01)


def test_real_ccd_flats_give_their_photon_transfer_curve(shared_data, tmp_path):
    assert not dndx.run(shared_data / "ccd_flats/catalog.csv", tmp_path / "store").failures
    noise = dndx.open_noise(tmp_path / "store").squeeze()
    assert float(noise.beta1) == pytest.approx(6.92e-5, rel=0.03)
    assert float(noise.beta2) == pytest.approx(5.70e-7, rel=0.1)


def test_a_real_monochrome_room_doubles_with_each_step(shared_data, tmp_path):
    assert not dndx.run(shared_data / "mono_room/catalog.csv", tmp_path / "store").failures
    pairs = dndx.open_pairs(tmp_path / "store").sortby("exposure_time")
    gains = np.append(pairs.alpha1, 1)
    np.testing.assert_allclose(gains[1:] / gains[:-1], 2, rtol=0.08)
    assert float(abs(xr.concat([pairs.shift_y, pairs.shift_x], "pair")).max()) < 0.15
    assert (pairs["flags"] & flags.MOVED > 0).mean(("channel", "y", "x")).max() < 0.15
    assert (pairs.valid & (pairs.reference > 205 / 255)).mean() < 0.002
