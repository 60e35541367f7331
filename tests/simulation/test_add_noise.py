import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dndx import add_noise
from dndx.errors import UsageError

CHANNELS = ["R", "G1", "G2", "B"]
BETA1 = np.outer([1, 4], [1e-3, 2e-3, 3e-3, 4e-3])[None]
CALIBRATION = xr.Dataset(
    {"beta1": (("camera", "iso", "channel"), BETA1)},
    {"camera": ["A"], "iso": [800, 3200], "channel": CHANNELS},
).assign(beta2=lambda table: table.beta1 / 10)


def grey(channels=CHANNELS):
    pixels = np.full((len(channels), 200, 300), 0.4, np.float32)
    return xr.DataArray(pixels, {"channel": channels}, ("channel", "y", "x"))


def test_few_photons_follow_poissons_law():
    photons = add_noise(np.full((400, 400), 0.03), (0.01, 0), seed=1) / 0.01
    shares = np.bincount(np.rint(photons).astype(int).ravel())[:8] / photons.size
    np.testing.assert_allclose(photons, np.rint(photons), atol=1e-4)
    np.testing.assert_allclose(shares, stats.poisson(3).pmf(range(8)), atol=0.004)


@pytest.mark.parametrize("chunks", [(1, 100, 77), (3, 300, 520), ((1, 3), (7, 293), (511, 9))])
def test_chunks_do_not_change_the_values(chunks, no_compute):
    clean = np.random.default_rng(0).random((4, 300, 520))
    with no_compute():
        lazy = add_noise(da.from_array(clean, chunks), CALIBRATION.chunk(), iso=800, seed=5)
    assert lazy.chunks == da.from_array(clean, chunks).chunks
    np.testing.assert_array_equal(lazy, add_noise(clean, CALIBRATION, iso=800, seed=5))


def test_tiles_channels_and_calls_are_independent():
    clean = np.full((2, 512, 256), 0.5)
    first, second = add_noise(clean, (1e-3, 1e-4)), add_noise(clean, (1e-3, 1e-4))
    tiles = np.concatenate([first, second]).reshape(8, -1)
    assert np.abs(np.corrcoef(tiles) - np.eye(8)).max() < 0.03


def test_a_calibration_is_matched_by_label():
    clean = grey(["B", "R"]).transpose("y", "x", "channel").chunk(x=128)
    noisy = add_noise(clean, CALIBRATION, seed=0)
    assert noisy.dims == ("iso", "y", "x", "channel")
    expected = 0.5 * BETA1[0][:, [3, 0]]
    np.testing.assert_allclose(noisy.var(("y", "x")), expected, rtol=0.03)


def test_a_shipped_camera_by_name_and_clipping():
    dark = np.zeros((300, 300))
    assert add_noise(dark, "nexus-6p", iso=6400, seed=0).var() == pytest.approx(1.068e-3, rel=0.02)
    clipped = add_noise(dark, "nexus-6p", iso=6400, seed=0, clip=True)
    assert clipped.mean() == pytest.approx(np.sqrt(1.068e-3 / (2 * np.pi)), rel=0.02)


def test_missing_and_negative_pixels_keep_their_meaning():
    clean = np.full((200, 200), -0.1)
    clean[3, 4] = np.nan
    noisy = add_noise(clean, (1e-2, 1e-6), seed=0)
    assert np.isnan(noisy).sum() == 1
    assert (np.nanmean(noisy), np.nanstd(noisy)) == pytest.approx((-0.1, 1e-3), rel=0.02)


def test_one_pixel_of_an_array_too_large_to_compute():
    clean = da.full((2**16, 2**16), 0.5, chunks=1024)
    assert 0 < abs(add_noise(clean, (0, 1e-4), seed=0)[-1, -1].compute() - 0.5) < 0.05


@pytest.mark.parametrize(
    ("clean", "noise", "iso", "message"),
    [
        (np.zeros((8, 8), "u1"), (1e-3, 0), None, "must be floats"),
        (np.zeros((8, 8)), (-1, 0), None, "not negative"),
        (np.zeros((8, 8)), "sony-a7r", None, "which ISO"),
        (np.zeros((8, 8, 3)), CALIBRATION, 800, "4 channels"),
        (np.zeros((4, 8, 8)), CALIBRATION, None, "Select one"),
        (grey(), CALIBRATION, 6400, "not among the calibrated"),
        (grey(["Y"]), CALIBRATION, 800, "lacks some"),
    ],
)
def test_wrong_calls_say_what_to_do(clean, noise, iso, message):
    with pytest.raises(UsageError, match=message):
        add_noise(clean, noise, iso=iso)
