import numpy as np
import pytest
import xarray as xr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import dndx
from dndx.errors import UsageError
from dndx.simulation.pair import simulate_pair


def their_ssim(a, b, peak=1):
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": peak}
    return structural_similarity(a.astype(float), b.astype(float), **options)


@pytest.fixture(scope="module")
def frames():
    return simulate_pair(shape=(96, 140), noise=(1e-2, 1e-3)).to_dataset()


@pytest.mark.parametrize("chunks", [{}, {"y": (20, 3, 25), "x": (33, 37), "channel": 3}])
def test_both_equal_scikit_image_per_channel_then_averaged(frames, chunks, no_compute):
    noisy, truth = frames.noisy.chunk(chunks), frames.latent
    with no_compute():
        psnr, ssim = dndx.psnr(noisy, truth), dndx.ssim(noisy, truth)
    assert frames.noisy.min() < 0
    planes = list(zip(truth.values, frames.noisy.values.clip(0, 1), strict=True))
    expected = np.mean([peak_signal_noise_ratio(*p, data_range=1) for p in planes])
    assert float(psnr) == pytest.approx(expected, abs=1e-5)
    assert float(ssim) == pytest.approx(np.mean([their_ssim(*p) for p in planes]), abs=1e-9)


@pytest.mark.parametrize("metric", [dndx.psnr, dndx.ssim])
def test_what_invalid_pixels_hold_does_not_matter(frames, metric):
    valid = frames.noisy.copy(data=np.random.default_rng(0).random(frames.noisy.shape) > 0.02)
    spoilt = metric(frames.noisy, frames.latent.where(valid, 1), valid=valid)
    assert float(spoilt) == float(metric(frames.noisy.where(valid), frames.latent))
    assert float(spoilt) == pytest.approx(float(metric(frames.noisy, frames.latent)), rel=0.01)


def test_eight_bit_colour_pictures_and_further_dimensions():
    values = np.random.default_rng(1).integers(0, 256, (2, 20, 24, 3), np.uint8)
    both = xr.DataArray(values, dims=("pair", "y", "x", "rgb"))
    psnr = dndx.psnr(both, both[0], peak=255, per_channel=True).values
    assert np.isinf(psnr[0]).all()
    assert psnr[1, 2] == pytest.approx(peak_signal_noise_ratio(*values[..., 2]))
    expected = np.mean([their_ssim(*values[..., c], 255) for c in range(3)])
    assert dndx.ssim(both, both[0], peak=255).values == pytest.approx([1, expected])


def test_wrong_arguments_are_explained(frames):
    with pytest.raises(UsageError, match="differ in size"):
        dndx.psnr(frames.noisy[:, 1:], frames.latent)
    with pytest.raises(UsageError, match="DataArray"):
        dndx.psnr(frames.noisy.values[0, 0], frames.latent)
    with pytest.raises(UsageError, match="11 by 11"):
        dndx.ssim(frames.noisy[:, :10], frames.latent[:, :10])


@pytest.mark.parametrize("metric", [dndx.psnr, dndx.ssim])
def test_integers_take_the_range_of_uint8_and_otherwise_need_their_peak(metric):
    rng = np.random.default_rng(0)
    truth = rng.integers(20, 230, (32, 32), np.uint8)
    noisy = (truth + rng.integers(-9, 9, truth.shape)).astype(np.uint8)
    expected = metric(noisy / 255, truth / 255)
    assert metric(noisy, truth) == pytest.approx(expected)
    for types in (("u2", "u2"), ("f4", "u1"), ("i8", "f4"), ("f4", "f4")):
        arrays = noisy.astype(types[0]), truth.astype(types[1])
        with pytest.raises(UsageError, match="peak="):
            metric(*arrays)
        assert metric(*arrays, peak=255) == pytest.approx(expected)


def test_two_pictures_of_12_bits(shared_data):
    folder = shared_data / "situations/scores-of-integer-arrays"
    arrays = [np.load(folder / f"{name}.npy") for name in ("noisy", "truth")]
    with pytest.raises(UsageError, match="peak="):
        dndx.psnr(*arrays)
    assert dndx.psnr(*arrays, peak=4095) == pytest.approx(28.0, abs=0.05)
    assert dndx.ssim(*arrays, peak=4095) == pytest.approx(0.494, abs=0.001)
