import weakref

import numpy as np
import pytest

from benchmarks.corrected_psnr import CASES, RIVALS, SMALL_LEAD, Case, biases
from dndx.evaluation.scoring import CropPixels
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import Colour
from dndx.simulation.pair import simulate_pair
from tests.evaluation.known_pairs import MATRIX


@pytest.mark.parametrize("index", [0, 3, 4])
def test_the_correction_more_than_halves_the_bias_in_raw(index, tmp_path):
    found = biases(CASES[index], tmp_path, (256, 384))
    bias = abs(found.sel(evaluated_on="raw")).mean(skipna=False)
    assert bias.psnr > 0.3
    assert bias.psnr_corrected < bias.psnr / 2


def test_it_halves_the_bias_of_a_slight_blur_where_the_truths_lead_is_small(tmp_path):
    found = biases(SMALL_LEAD, tmp_path, (384, 512), [("blur", 0.4), ("blur", 0.6)])
    bias = abs(found.sel(evaluated_on="raw"))
    assert bias.psnr.max() > 0.2
    assert (bias.psnr_corrected < np.maximum(bias.psnr / 2, 0.05)).all()


def test_finished_crops_are_freed_at_once():
    planes = np.random.default_rng(0).random((4, 16, 16), np.float32)
    colour = Colour.of(ColourFilter.parse("RGGB"), [2, 1, 1, 1.5], MATRIX)
    beta = np.tile([1e-3, 1e-5], (4, 1))
    pixels = CropPixels(planes, planes / 2, planes > 0, colour, None, (beta, beta / 10))
    pixels.score("raw", planes)
    alive = weakref.ref(pixels)
    del pixels
    assert alive() is None


def test_behind_a_sharp_lens_with_one_reference_only_the_corrected_gaps_are_right(tmp_path):
    case = Case((6.4e-4, 2e-6), blur=0.55, scene="astronaut")
    rivals = [("bm3d", 1), ("bm3d", 2), ("blur", 0.4)]
    found = biases(case, tmp_path, (256, 384), rivals).sel(evaluated_on="raw")
    assert np.ptp(found.psnr.values) > 0.25
    assert np.ptp(found.psnr_corrected.values) < np.ptp(found.psnr.values) / 2


def test_four_references_behind_a_sharp_lens_favour_no_denoiser(tmp_path):
    case = Case((6.4e-4, 2e-6), blur=0.55, references=4, scene="coffee")
    found = biases(case, tmp_path, (256, 384), RIVALS[:5]).sel(evaluated_on="raw")
    assert np.ptp(found.psnr.values) < 0.2
    assert abs(found.psnr_corrected).max() < 0.15


def test_a_noisy_truth_is_corrected_in_both_spaces_until_too_little_is_left():
    latent = 0.1 + simulate_pair(shape=(192, 192)).latent / 4
    colour = Colour.of(ColourFilter.parse("RGGB"), [2, 1, 1, 1.5], MATRIX)
    rng, beta = np.random.default_rng(0), np.tile([1e-3, 1e-5], (4, 1))

    def with_noise(share):
        deviation = np.sqrt(share * (1e-3 * latent + 1e-5))
        return (latent + rng.normal(0, deviation)).astype(np.float32)

    def scores(estimate, truth, share):
        noises = beta, share * beta
        pixels = CropPixels(noisy, truth, np.ones(latent.shape, bool), colour, None, noises)
        return pixels.score("raw", estimate)

    noisy, truth, denoised = with_noise(1), with_noise(0.1), with_noise(0.2)
    for measured, true in zip(
        scores(denoised, truth, 0.1), scores(denoised, latent, 0), strict=True
    ):
        assert measured.psnr == pytest.approx(true.psnr - 10 * np.log10(1.5), abs=0.15)
        assert measured.psnr_corrected == pytest.approx(true.psnr, abs=0.4)
    assert np.isnan([score.psnr_corrected for score in scores(latent, truth, 0.1)]).all()
