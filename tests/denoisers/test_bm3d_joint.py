"""BM3D on all channels together, beside BM3D on each, on pictures whose clean version is known."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from skimage import data
from skimage.transform import downscale_local_mean

import dndx
from dndx import denoisers
from dndx.cli.app import main
from dndx.denoisers.common import wrapper
from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair

JOINT, BM3D = denoisers.get("bm3d-joint"), denoisers.get("bm3d")
PICTURE = downscale_local_mean(data.chelsea()[:288, 60:444] / 255, (2, 2, 1))
WEAK, STRONG = (2e-4, 1e-7), (4e-3, 4e-5)


def mosaic(name="RGGB"):
    cfa = ColourFilter.parse(name)
    linear = dict(zip("RGB", np.moveaxis(PICTURE**2.2 * (0.5, 1, 0.6), 2, 0), strict=True))
    return np.stack([cfa.split(linear[colour])[i] for i, colour in enumerate(cfa.colours)])


def shot(clean, beta):
    rng = np.random.default_rng(0)
    return beta[0] * rng.poisson(clean / beta[0]) + rng.normal(0, beta[1] ** 0.5, clean.shape)


def with_noise(clean, sigma):
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)


def lead(estimate, other, clean):
    return 10 * np.log10(np.mean((other - clean) ** 2) / np.mean((estimate - clean) ** 2))


@pytest.mark.parametrize("space", ["raw", "vst"])
@pytest.mark.parametrize("beta", [WEAK, STRONG])
@pytest.mark.parametrize("cfa", ["RGGB", "xtrans"])
def test_it_beats_bm3d_on_raw_planes(cfa, beta, space):
    clean = mosaic(cfa)
    joint, each = (
        dndx.denoise(shot(clean, beta), d, noise=beta, space=space) for d in (JOINT, BM3D)
    )
    assert lead(joint, each, clean) > 0.2


def test_it_beats_bm3d_on_a_real_frame_with_more_noise(shared_data):
    frame = xr.open_dataset(shared_data / "d5000/street/sample1.dng", engine="dndx")
    clean = frame.intensity.values[:, 600:728, 900:1028].clip(0, 1)
    joint, each = (dndx.denoise(shot(clean, STRONG), d, noise=STRONG) for d in (JOINT, BM3D))
    assert lead(joint, each, clean) > 0.2


def test_a_colour_picture_may_have_its_channels_first_or_last():
    noisy, nlf = with_noise(PICTURE[:64, :80], 0.05), {"sigma": 0.05}
    last = JOINT(noisy, nlf)
    assert lead(last, BM3D(noisy, nlf), PICTURE[:64, :80]) > 1
    np.testing.assert_array_equal(np.moveaxis(JOINT(np.moveaxis(noisy, 2, 0), nlf), 0, 2), last)


def test_one_channel_gets_bm3d_itself():
    noisy = with_noise(PICTURE[:40, :50, 1], 0.05)
    expected = BM3D(noisy, {"sigma": 0.05})
    np.testing.assert_array_equal(JOINT(noisy, {"sigma": 0.05}), expected)
    np.testing.assert_array_equal(JOINT(noisy[None], {"sigma": [0.05]})[0], expected)


def test_each_channel_has_its_own_noise_and_a_clean_one_stays():
    clean, sigma = mosaic(), np.array([0.003, 0.03, 0, 0.01])
    noisy = with_noise(clean, sigma[:, None, None]).astype(np.float32)
    estimate = JOINT(noisy, {"sigma": sigma})
    np.testing.assert_array_equal(estimate[2], noisy[2])
    leads = [lead(estimate[i], BM3D(noisy[i], {"sigma": sigma[i]}), clean[i]) for i in (0, 1, 3)]
    assert np.mean(leads) > 0.2
    with pytest.raises(UsageError, match="needs nlf"):
        JOINT(noisy, {"sigma": sigma[:3]})


@pytest.mark.parametrize("shape", [(4, 30, 3), (4, 30, 1), (4, 2, 40), (36, 5, 5)], ids=str)
def test_narrow_planes_are_not_taken_for_a_colour_picture(shape):
    clean = np.zeros(shape) + np.arange(shape[0])[:, None, None] % 2
    noisy = with_noise(clean, 0.1)
    assert lead(JOINT(noisy, {"sigma": np.full(shape[0], 0.1)}), noisy, clean) > 0


@pytest.mark.parametrize("tiles", ["the frame's", "its own"])
def test_tiles_leave_no_seam(monkeypatch, tiles):
    # A seam would be a step in the error, where the whole frame has none.
    clean = np.kron(mosaic(), np.ones((2, 2)))
    noisy = shot(clean, STRONG)
    whole = dndx.denoise(noisy, JOINT, noise=STRONG)
    if tiles == "its own":
        monkeypatch.setattr(wrapper, "LARGEST", 128)
    else:
        monkeypatch.setattr("dndx.evaluation.denoise.TILE", 64)
    tiled = dndx.denoise(noisy, JOINT, noise=STRONG)
    assert not np.array_equal(tiled, whole)
    assert lead(tiled, whole, clean) > -0.05
    for along, across in ((1, 2), (2, 1)):
        steps = [np.diff(e - clean, axis=across).var(axis=(0, along)) for e in (tiled, whole)]
        assert np.max(steps[0] / steps[1]) < 1.3


@pytest.mark.parametrize("cfa", ["GRBG", "xtrans", "mono"])
def test_it_is_scored_in_each_space_and_writes_a_stores_frames(tmp_path, cfa):
    pair = add_pair(Store.open(tmp_path / "s.zarr", create=True), cfa=cfa, shape=(96, 96))
    assert not dndx.benchmark(tmp_path / "s.zarr", [BM3D, JOINT], crops=1, crop_size=72).failures
    psnr = dndx.open_scores(tmp_path / "s.zarr").psnr
    leads = (psnr.sel(denoiser="bm3d-joint") - psnr.sel(denoiser="bm3d")).to_series().dropna()
    assert len(leads) == (2 if cfa == "mono" else 5)
    assert (leads == 0).all() if cfa == "mono" else leads.mean() > 0.2
    words = [tmp_path / "s.zarr", tmp_path / "out.npy", "--denoiser", "BM3D-joint", "--workers", 0]
    words += ["--noise", "2e-3,1e-5"]
    assert CliRunner().invoke(main, ["denoise", *map(str, words)]).exit_code == 0
    written = np.load(tmp_path / "out.npy")
    assert lead(written, pair.noisy, pair.latent) > 0.2
    on_arrays = dndx.denoise(pair.noisy, JOINT, noise=(2e-3, 1e-5))
    assert abs(lead(written, on_arrays, pair.latent)) < 0.05


def test_its_version_follows_the_code_that_it_shares_with_bm3d(tmp_path, monkeypatch):
    monkeypatch.setattr(wrapper, "_FOLDER", tmp_path)
    versions = set()
    for name in ("bm3d.py", "bm3d_joint.py", "wnnm.py"):
        (tmp_path / name).write_text("edited")
        versions |= {JOINT.fingerprint()}
    assert len(versions) == 2
