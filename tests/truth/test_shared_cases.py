"""Files from outside the simulator, from the folder to the stored truth."""

import numpy as np
import pytest

import dndx
from dndx.kernels.cfa import ColourFilter
from dndx.simulation.pair import latent_psnr

ROWS = np.arange(512)[:, None]


def stored(shared_data, tmp_path, case, latent="latent", light=1.0):
    """The pair, its real PSNR and its advice, once its claim is checked."""
    assert not dndx.run(shared_data / "cases" / case, tmp_path / "store").failures
    pair = dndx.open_pairs(tmp_path / "store").isel(pair=0).compute()
    planes = ColourFilter.parse("RGGB").split(
        np.load(shared_data / "cases" / f"{latent}.npy") * light
    )
    psnr = latent_psnr(pair.ground_truth.values, planes, pair.valid.values)
    assert pair.valid.mean() > 0.9
    assert float(pair.truth_psnr) == pytest.approx(psnr, abs=2)
    return pair, psnr, " ".join(dndx.info(tmp_path / "store")["pairs"][0]["advice"])


def test_four_references_behind_a_sharp_lens(shared_data, tmp_path):
    assert stored(shared_data, tmp_path, "sharp-lens", "latent-sharp")[1] >= 53


@pytest.mark.parametrize(("case", "depth", "period"), [("fine", 0.04, 24), ("mains", 0.12, 300)])
def test_bands(shared_data, tmp_path, case, depth, period):
    light = 1 + depth * np.sin(2 * np.pi * ROWS / period)
    assert stored(shared_data, tmp_path, f"{case}-bands", light=light)[1] > 52


def test_dead_pixels(shared_data, tmp_path):
    pair, psnr, _ = stored(shared_data, tmp_path, "dead-pixels")
    dead = pair.noisy.values < -0.03
    assert dead.mean() == pytest.approx(0.005, rel=0.1)
    assert not pair.valid.values[dead].any()
    assert psnr > 53


@pytest.mark.parametrize("case", ["stray-reference", "stacked-mean/catalog.csv", "nd-filter"])
def test_a_good_truth_is_called_good(shared_data, tmp_path, case):
    pair, psnr, advice = stored(shared_data, tmp_path, case)
    assert psnr > 53
    assert pair.verdict == "good"
    assert ("neutral-density" in advice) == (case == "nd-filter")


def test_shading_that_the_camera_baked_in_is_not_good(shared_data, tmp_path):
    (pair,) = dndx.run(shared_data / "cases/baked-shading", tmp_path / "store").made
    assert pair.summary.verdict == "fair"
    assert "lens shading" in " ".join(pair.summary.advice)
