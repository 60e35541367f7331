import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import dndx
from dndx.errors import DndxError, UsageError
from dndx.evaluation import denoise as module
from dndx.simulation.pair import simulate_pair

NOISE = (1e-3, 1e-5)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(module, "TILE", 64)


def smooth(noisy, nlf=None):
    return gaussian_filter(noisy, 2, axes=(-2, -1))


def labelled(values):
    return xr.DataArray(values, dims=("pair", "channel", "y", "x")[-values.ndim :])


@pytest.mark.parametrize("shape", [(2, 4, 129, 200), (1, 64, 66), (5, 3)])
def test_tiles_give_what_the_whole_frame_gives_however_it_is_chunked(shape, no_compute):
    values = np.random.default_rng(0).normal(0.2, 0.3, shape).astype(np.float32)
    with no_compute():
        lazy = dndx.denoise(labelled(values).chunk(y=37, x=50), smooth, noise=NOISE, margin=8)
    assert (lazy.dtype, lazy.dims) == (np.float32, labelled(values).dims)
    np.testing.assert_allclose(lazy, smooth(values), atol=1e-6)
    plain = dndx.denoise(values, smooth, noise=NOISE, margin=8)
    assert isinstance(plain, np.ndarray)
    np.testing.assert_array_equal(plain, lazy)


def test_a_denoiser_that_sees_its_whole_tile_leaves_no_seam():
    ramp = np.tile(np.linspace(0, 1, 256, dtype=np.float32), (64, 1))
    steps = {}
    for margin in (0, 32):
        flat = dndx.denoise(ramp, lambda x, nlf: 0 * x + x.mean(), noise=NOISE, margin=margin)
        steps[margin] = np.abs(np.diff(flat)).max()
    assert steps[32] < steps[0] / 25


def test_a_corner_of_a_huge_frame_costs_one_tile(monkeypatch):
    monkeypatch.setattr(module, "TILE", 512)
    calls, frame = [], da.full((4, 8000, 12000), 0.2, chunks=(4, 1000, 1000), dtype="f4")
    result = dndx.denoise(frame, lambda x, nlf: calls.append(x.shape) or x, noise=NOISE)
    assert result[0, 5, 5].compute() == np.float32(0.2)
    assert calls == [(608, 608)] * 4


def test_bm3d_with_the_noise_estimated_or_given_and_without_seams():
    pair = simulate_pair(shape=(256, 256), noise=NOISE)
    noisy, latent = labelled(pair.noisy[:1]), labelled(pair.latent[:1])
    estimated, given = (dndx.denoise(noisy, "bm3d", noise=n).compute() for n in (None, NOISE))
    assert dndx.psnr(given, latent) > dndx.psnr(noisy, latent) + 2
    assert dndx.psnr(estimated, latent) > dndx.psnr(given, latent) - 0.3
    assert len({dndx.denoise(noisy, "bm3d").data.name for _ in range(2)}) == 1
    squared = (given - latent.clip(0, 1)) ** 2 / (latent + 0.01)
    errors = squared.where(latent < 0.9).mean(["channel", "y"])
    assert errors[62:82].mean() < 1.2 * errors.mean()


def test_the_denoiser_is_told_each_channels_noise_and_never_sees_nan():
    values, seen = np.full((2, 20, 20), 0.25, np.float32), []
    values[0, 3:9, :4] = np.nan

    def spy(noisy, nlf):
        seen.append((nlf["a"], nlf["sigma"], noisy.min()))
        return noisy

    result = dndx.denoise(values, spy, noise=[[4e-4, 0], [16e-4, 0]])
    np.testing.assert_allclose(seen, [(4e-4, 0.01, 0.25), (16e-4, 0.02, 0.25)])
    np.testing.assert_array_equal(result, values)


def test_a_notebooks_function_runs_on_a_cluster(client):
    values = np.random.default_rng(0).random((4, 70, 70), np.float32)
    result = dndx.denoise(labelled(values), lambda x, nlf: 0.9 * x, noise=NOISE)
    np.testing.assert_allclose(result, 0.9 * values, atol=1e-6)


def test_mistakes_are_named():
    values = np.random.default_rng(0).random((20, 20), np.float32)
    with pytest.raises(DndxError, match=r"<lambda> returned an output .* 0\.\.255"):
        dndx.denoise(values, lambda x, nlf: 255 * x, noise=NOISE)
    with pytest.raises(DndxError, match="<lambda> returned NaN"):
        dndx.denoise(values, lambda x, nlf: np.nan * x, noise=NOISE)
    with pytest.raises(DndxError, match="noise cannot be estimated"):
        dndx.denoise(0 * values + 0.5, smooth)
    with pytest.raises(UsageError, match="black at 0"):
        dndx.denoise(values.astype(np.uint16), smooth)
    with pytest.raises(UsageError, match="raw or vst"):
        dndx.denoise(values, smooth, space="srgb")
