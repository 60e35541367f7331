"""The built-in methods as users call them, on pictures whose clean version is known."""

import importlib

import numpy as np
import pytest
from PIL import Image
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from skimage.transform import downscale_local_mean
from threadpoolctl import threadpool_info, threadpool_limits

from dndx import denoisers
from dndx.denoisers.common import wrapper as builtin
from dndx.errors import UsageError

CLEAN = data.camera()[80:208:2, 180:308:2] / 255


@pytest.fixture(params=denoisers.registry.BUILT_IN)
def denoise(request):
    return denoisers.get(request.param)


def with_noise(clean, sigma):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def gain(estimate, noisy, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((estimate - clean) ** 2))


def test_it_beats_total_variation_at_its_best_weight(denoise):
    noisy = with_noise(CLEAN, 0.1)
    rivals = [denoise_tv_chambolle(noisy, weight) for weight in (0.03, 0.05, 0.07, 0.1)]
    best = max(gain(rival, noisy, CLEAN) for rival in rivals)
    assert gain(denoise(noisy, {"sigma": 0.1}), noisy, CLEAN) > best + 0.4


@pytest.mark.parametrize("name", ["bm3d", "wnnm", "ncsr"])
def test_nonlocal_methods_clean_a_random_pattern_that_only_its_repeats_explain(name):
    clean = np.tile(np.random.default_rng(1).uniform(size=(9, 9)), (5, 5))
    noisy = with_noise(clean, 0.05)
    assert gain(denoisers.get(name)(noisy, {"sigma": 0.05}), noisy, clean) > 6


def test_wnnm_beats_bm3d():
    noisy = with_noise(CLEAN, 0.1)
    wnnm, bm3d = (denoisers.get(name)(noisy, {"sigma": 0.1}) for name in ("wnnm", "bm3d"))
    assert gain(wnnm, bm3d, CLEAN) > 0.15


@pytest.mark.parametrize(("sigma", "least"), [(0.3, 0.1), (1, 1), (3, 2)])
def test_it_improves_on_weak_noise(denoise, sigma, least):
    # Averaged, as the photograph's own noise is stronger than this and would count as signal.
    clean = (downscale_local_mean(data.camera()[40:232, 140:332], 4) / 255) ** 2.2 / 2
    noisy = with_noise(clean, sigma / 255)
    assert gain(denoise(noisy, {"sigma": sigma / 255}), noisy, clean) > least


def test_it_improves_on_a_dark_clipped_raw_crop(denoise):
    clean, a, b = 0.03 * CLEAN[:40, :40] ** 2.2, 1.4e-3, 1e-5
    noisy = with_noise(clean, np.sqrt(a * clean + b)).clip(0, 1)
    estimate = denoise(noisy, {"a": a, "b": b, "sigma": np.std(noisy - clean)})
    assert gain(estimate, noisy, clean) > 2


def test_offset_and_scale_do_not_matter_so_vst_output_works(denoise):
    clean = CLEAN[:32, :32]
    noisy = with_noise(clean, 0.02)
    plain = denoise(noisy, {"sigma": 0.02})
    stabilised = denoise(50 * noisy + 200, {"a": 0, "b": 1, "sigma": 1})
    assert gain((stabilised - 200) / 50, noisy, clean) > 0.8
    assert gain((stabilised - 200) / 50, plain, clean) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (2, 31), (27, 25), (9, 7, 1)], ids=str)
def test_any_shape_comes_back_and_the_input_is_untouched(denoise, shape):
    noisy = with_noise(np.full(shape, 0.5), 0.1).astype(np.float32)
    noisy.flags.writeable = False
    estimate = denoise(noisy, {"sigma": 0.1})
    assert (estimate.shape, estimate.dtype) == (shape, np.float32)
    assert noisy.size == 1 or gain(estimate, noisy, 0.5) > 2


def test_a_direct_call_keeps_blas_on_one_thread(denoise, monkeypatch):
    module, seen = importlib.import_module(f"dndx.denoisers.{denoise.name.replace('-', '_')}"), []

    def spy(*arguments, method=module.denoise, **models):
        seen.extend(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return method(*arguments, **models)

    monkeypatch.setattr(module, "denoise", spy)
    with threadpool_limits(2, "blas"):
        denoise(with_noise(CLEAN[:24, :24], 0.1), {"sigma": 0.1})
    assert set(seen) == {1}


def test_a_saturated_plane_stays_as_it_is(denoise):
    np.testing.assert_allclose(denoise(np.ones((24, 24)), {"sigma": 0.01}), 1, atol=1e-6)


def test_colours_are_denoised_one_at_a_time():
    noisy = with_noise(data.astronaut()[100:140, 200:230] / 255, 0.05)
    denoise, nlf = denoisers.get("bm3d"), {"a": 1e-3, "b": 1e-6, "sigma": 0.05}
    expected = np.dstack([denoise(noisy[..., colour], nlf) for colour in range(3)])
    np.testing.assert_array_equal(denoise(noisy, nlf), expected)


def test_a_large_plane_is_done_in_tiles_without_seams(monkeypatch):
    clean = data.camera()[100:250, 150:290] / 255
    noisy, denoise = with_noise(clean, 0.05), denoisers.get("bm3d")
    whole = denoise(noisy, {"sigma": 0.05})
    monkeypatch.setattr(builtin, "LARGEST", 128)
    difference = (denoise(noisy, {"sigma": 0.05}) - whole) ** 2
    assert 0 < max(difference.mean(axis=0).max(), difference.mean(axis=1).max()) < 0.01**2


def test_sigma_follows_from_a_and_b_and_zero_means_clean():
    noisy, denoise = with_noise(CLEAN + 1, 0.05), denoisers.get("bm3d")
    sigma = np.sqrt(1e-3 * noisy.mean() + 5e-4)
    derived = denoise(noisy, {"a": 1e-3, "b": 5e-4})
    np.testing.assert_allclose(derived, denoise(noisy, {"sigma": sigma}), atol=2e-3)
    np.testing.assert_array_equal(denoise(noisy, {"sigma": 0}), noisy.astype(np.float32))


@pytest.mark.parametrize(
    ("noisy", "nlf", "message"),
    [
        (np.zeros((4, 30, 30)), {"sigma": 0.1}, "one at a time"),
        (np.zeros((0, 30)), {"sigma": 0.1}, r"shape \(0, 30\)"),
        (np.full((5, 5), np.nan), {"sigma": 0.1}, "25 NaN"),
        (CLEAN, 0.1, "needs nlf"),
        (CLEAN, {"sigma": -1}, "needs nlf"),
        (CLEAN, {"sigma": np.nan}, "needs nlf"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(noisy, nlf, message):
    with pytest.raises(UsageError, match=message):
        denoisers.get("wnnm")(noisy, nlf)


def test_bm3d_gets_the_published_score_on_house(shared_data):
    clean = np.asarray(Image.open(shared_data / "Set12" / "02.png").convert("L")) / 255
    estimate = denoisers.get("bm3d")(with_noise(clean, 25 / 255), {"sigma": 25 / 255})
    assert -10 * np.log10(np.mean((estimate - clean) ** 2)) == pytest.approx(32.86, abs=0.15)


def test_bm3d_is_as_good_as_its_authors_package_outside_set12():
    theirs = {"chelsea": 28.5, "coffee": 32.37, "coins": 27.63, "moon": 36.48}  # version 4.0.3
    gaps = []
    for name, psnr in theirs.items():
        grey = Image.fromarray(getattr(data, name)()).convert("L")
        clean = np.asarray(grey)[40:232, 100:292] / 255
        estimate = denoisers.get("bm3d")(with_noise(clean, 25 / 255), {"sigma": 25 / 255})
        gaps.append(psnr + 10 * np.log10(np.mean((estimate - clean) ** 2)))
    assert np.mean(gaps) < 0.1
