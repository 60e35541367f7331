"""Few photons and coarse counts: the shadows keep their mean, and nothing seems to move."""

import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import dndx
from dndx.kernels import flags
from dndx.kernels.noise_model import Debias
from dndx.sources.inspection.saturation import clip_levels

LIGHT = 0.6 * ndimage.gaussian_filter((skimage.data.camera()[60:316, 100:356] / 255) ** 2.2, 1)


def frame(light, electrons, read, counts, low, seed):
    """The frame, and its β."""
    rng = np.random.default_rng(seed)
    values = (rng.poisson(light * electrons) + rng.normal(0, read, light.shape)) / electrons
    values = (np.rint(values * counts) / counts).clip(low, 1).astype("f4")
    beta = 1 / electrons, (read / electrons) ** 2 + 1 / 12 / counts**2
    return xr.DataArray(values[None], dims=("channel", "y", "x")), beta


def truth_of(reference, noisy, low):
    known = {"noise": noisy[1], "reference_noise": reference[1], "clip": (low, 1)}
    return dndx.ground_truth(reference[0], noisy[0], **known).compute()


@pytest.mark.parametrize("read", [0.02, 0.5, 2])
def test_the_clipped_mean_is_that_of_whole_photons(read):
    levels = np.array([0, 0.01, 0.05, 0.2, 0.7, 0.95], np.float32)
    drawn, beta = frame(np.tile(levels, (400_000, 1)), 15, read, 65535, 0, 0)
    Debias(np.array(beta), np.array([0, 1])).forward(levels)
    np.testing.assert_allclose(levels, drawn.values[0].mean(axis=0, dtype=float), atol=2e-3)


@pytest.mark.parametrize("low", [0, -1])
@pytest.mark.parametrize(("electrons", "read"), [(15, 0.02), (15, 0.3), (60, 0.1), (60, 1)])
def test_the_shadows_keep_their_mean(electrons, read, low):
    reference = frame(LIGHT / 1.08, 50 * electrons, 7 * read, 4095, low, 1)
    truth = truth_of(reference, frame(LIGHT, electrons, read, 4095, low, 2), low)
    shadows = (LIGHT > 0.003) & (LIGHT < 0.1) & truth.valid.values[0]
    assert truth.valid.mean() > 0.93
    assert truth.alpha1.item() == pytest.approx(1.08, rel=0.02)
    found = truth.ground_truth.values[0][shadows].mean()
    assert found == pytest.approx(LIGHT[shadows].mean(), rel=0.06)


def test_a_pile_at_black_is_clipping_only_if_no_noise_lies_below_it():
    rng = np.random.default_rng(0)
    counts = np.rint(3.2 + 21 * rng.poisson(2 * LIGHT) + rng.normal(0, 0.3, LIGHT.shape))
    assert clip_levels(counts.astype("u1"), 3, 255).low < 0
    clipped = counts.clip(3).astype("u1")
    clipped[::50, ::50] = 0  # dead pixels
    assert clip_levels(clipped, 3, 255).low == 3


def test_the_confocal_microscope(shared_data, tmp_path):
    dndx.run(shared_data / "confocal/catalog.csv", tmp_path / "store")
    pair = dndx.open_pairs(tmp_path / "store").isel(pair=0).compute()
    shadows = pair.valid & (abs(252 * pair.reference + 3 - 9) < 3.1)
    assert 252 * pair.ground_truth.where(shadows).mean() == pytest.approx(5.7, rel=0.05)
    assert pair.alpha1.item() == pytest.approx(1.08, abs=0.04)


@pytest.mark.parametrize(("top", "electrons"), [(0.03, 4000), (0.1, 4000), (0.1, 30_000)])
def test_noise_below_a_count_is_not_motion_and_a_mover_is(top, electrons):
    light = top * (LIGHT + np.linspace(0.05, 0.4, 256))
    changed, mover = light.copy(), np.s_[100:150, 180:230]
    changed[mover] += 3 / 255
    reference = frame(light, 200_000, 3, 255, -1, 1)
    truth = truth_of(reference, frame(changed, electrons, 2, 255, -1, 2), -1)
    moved = truth["flags"].values[0] & flags.MOVED > 0
    assert moved[mover].mean() > 0.95
    assert moved.mean() < 0.1


def test_the_shared_scene_with_noise_below_a_count_is_still(shared_data, tmp_path):
    dndx.run(shared_data / "situations/noise-below-a-count/shoot", tmp_path / "store")
    assert not (dndx.open_pairs(tmp_path / "store")["flags"].values & flags.MOVED).any()


@pytest.mark.parametrize("unevenness", [0, 1.5, 3])
def test_dots_at_black_hold_the_gain_against_uneven_light(unevenness):
    y, x = np.indices((256, 256))
    is_paper = np.hypot(y % 32 - 16, x % 32 - 16) > 9
    light = ndimage.gaussian_filter(np.where(is_paper, 48 - 12 * x / 256, 2), 1) / 255
    short = (0.1 * 255 * light - 0.2 + unevenness * is_paper * (0.5 - x / 256)) / 255
    noisy, beta = frame(short.clip(0), 6000, 7, 255, 0, 2)
    fit = dndx.fit_tobit(frame(light, 6000, 7, 255, 0, 1)[0], noisy, noise=beta, align=False)
    assert fit.alpha1.compute().item() == pytest.approx(0.1, abs=0.03)


def test_the_gains_of_the_real_bracket(shared_data, tmp_path):
    dndx.run(shared_data / "bracket/catalog.csv", tmp_path / "store")
    gains = np.sort(dndx.open_pairs(tmp_path / "store").alpha1.values, axis=0)
    ratios = gains / (np.array([[25], [50], [100], [250]]) / 500)
    np.testing.assert_allclose(ratios[:, 1:3], 1, atol=0.1)
    # Beside bright green, this sensor adds up to two counts to red, which has only a few.
    np.testing.assert_allclose(ratios, 1, atol=0.4)
