"""`truth_psnr` against the real figure, where the method's assumptions do not hold."""

import numpy as np
import pytest

from dndx.simulation.options import Sensor
from tests.truth.simulated import ISO_25600, POSES, SHARP, psnr_of, shoot, truth_of

CASES = {
    "sharpest lens": {"sensor": Sensor(blur=0.45, binning=4)},
    "sharp lens, four references": {"sensor": SHARP, "poses": POSES, "references": 4},
    "grass": {"scene": "grass", "sensor": SHARP},
    "grass, soft lens": {"scene": "grass"},
    "pixel gains of 0.5%": {"sensor": Sensor(gain_spread=0.005)},
    "pixel gains of 1.5%": {"sensor": Sensor(gain_spread=0.015)},
    "shake of 1 pixel": {"changes": {"shake": 1.0}},
    "shake of 2.5 pixels": {"changes": {"shake": 2.5}},
    "response bent by 2%": {"changes": {"bend": 0.02}},
    "response bent by 4%": {"changes": {"bend": 0.04}},
    "thin cloud": {"changes": {"cloud": 0.1}},
    "thick cloud": {"changes": {"cloud": 0.3}, "shape": (384, 512)},
    "slight vignetting": {"changes": {"vignetting": 0.2}},
    "strong vignetting": {"changes": {"vignetting": 0.45}},
    "faint flicker": {"changes": {"flicker": 0.03, "flicker_period": 24}},
    "deep flicker": {"changes": {"flicker": 0.12, "flicker_period": 90}},
}


@pytest.mark.parametrize("case", CASES)
def test_both_methods_know_their_psnr_to_2_db(case):
    pair = shoot(**CASES[case])
    for method in ("matched", "paper"):
        truth = truth_of(pair, method=method)
        assert truth.valid.mean() > 0.9
        assert float(truth.truth_psnr) == pytest.approx(psnr_of(pair, truth), abs=2)
        assert truth.truth_psnr_low < truth.truth_psnr < truth.truth_psnr_high


def test_under_heavy_noise_the_interval_widens_and_holds_the_real_figure():
    widths = []
    for noise in ((1.6e-4, 2e-7), ISO_25600, (5e-2, 2e-3)):
        pair = shoot(sensor=SHARP, noise=noise)
        truth = truth_of(pair)
        assert truth.truth_psnr_low - 0.3 < psnr_of(pair, truth) < truth.truth_psnr_high + 0.3
        widths.append(float(truth.truth_psnr_high - truth.truth_psnr_low))
    assert widths == sorted(widths)


@pytest.mark.parametrize("factor", [0.9, 1.06, 1.3])
def test_a_calibration_that_is_off_gives_no_better_claim(factor):
    pair = shoot()
    truth = truth_of(pair, noise=pair.noise * factor)
    assert float(truth.truth_psnr) == pytest.approx(psnr_of(pair, truth), abs=2)


@pytest.mark.parametrize(("factor", "verdict"), [(1.1, "good"), (1.6, "fair"), (2.5, "fair")])
def test_a_calibration_that_is_far_too_high_is_not_called_good(factor, verdict):
    pair = shoot(noise=(1.3e-3, 1e-5))
    assert truth_of(pair, noise=pair.noise * factor).verdict == verdict


def with_unknown_noise(sigma, seed=0):
    pair = shoot(seed=seed)
    pair.reference[:] += np.random.default_rng(seed).normal(0, sigma * np.sqrt(pair.latent))
    return pair, truth_of(pair)


def test_an_error_that_looks_like_noise_is_counted():
    pair, truth = with_unknown_noise(0.013)
    assert float(truth.truth_psnr) == pytest.approx(psnr_of(pair, truth), abs=2)
    assert truth.verdict != "good"


@pytest.mark.parametrize("seed", range(4))
def test_one_that_could_be_the_calibrations_is_in_the_interval_and_not_called_good(seed):
    """This excess lies halfway between the two explanations, and chance picks one."""
    pair, truth = with_unknown_noise(0.0095, seed)
    assert truth.truth_psnr_low - 0.3 < psnr_of(pair, truth) < truth.truth_psnr_high
    assert truth.verdict == "fair"
