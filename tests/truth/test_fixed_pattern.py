"""Offsets and gains of single pixels, which a still camera's truth shares with the noisy frame."""

import numpy as np
import pytest

from dndx.simulation.options import Sensor
from dndx.truth.kernels.residual.fixed_pattern import estimate_pattern, pattern_cells
from tests.truth.simulated import shoot, truth_of

FRAMES = 11


def measured(scene, sensor, beta, *, offsets=0.0, gains=0.0):
    """The pattern's estimated and real variance, over that of the noise in a burst's mean."""
    latent = shoot(scene, shape=(252, 384), noise=(0, 0), sensor=sensor).latent
    rng, variance = np.random.default_rng(0), beta[0] * latent.clip(0) + beta[1]
    unit = variance.mean() / FRAMES
    pattern = rng.normal(0, np.sqrt(offsets * unit + (gains * latent) ** 2))
    truth, noisy = (rng.normal(latent + pattern, np.sqrt(variance / n)) for n in (FRAMES, 1))
    cells = pattern_cells(truth, noisy, np.zeros(latent.shape, np.uint8), sensor.colour_filter)
    return estimate_pattern(cells).variance / unit, pattern.var() / unit


@pytest.mark.parametrize("cfa", ["RGGB", "mono", "xtrans"])
@pytest.mark.parametrize("flaw", [{"offsets": 1}, {"offsets": 10}, {"gains": 0.06}], ids=str)
def test_the_pattern_is_measured(cfa, flaw):
    found, real = measured("astronaut", Sensor(cfa=cfa), (5e-3, 2e-4), **flaw)
    assert found == pytest.approx(real, rel=0.35)


@pytest.mark.parametrize("cfa", ["RGGB", "mono", "xtrans"])
@pytest.mark.parametrize("scene", ["coffee", "grass", "chart"])
def test_detail_behind_a_sharp_lens_is_no_pattern(scene, cfa):
    found, _ = measured(scene, Sensor(cfa=cfa, blur=0.55, binning=4), (3e-4, 5e-7))
    assert found < 0.3


def test_nothing_is_measured_where_nothing_is_valid():
    frame, sensor = np.ones((4, 64, 64), np.float32), Sensor()
    cells = pattern_cells(frame, frame, np.ones(frame.shape, np.uint8), sensor.colour_filter)
    assert estimate_pattern(cells) == (0, 0)


@pytest.mark.parametrize("gains", [0.018, 0.03])
def test_faint_gains_are_found_beside_bold_edges(gains):
    found, real = measured("coffee", Sensor(blur=1.2), (1e-3, 1e-6), gains=gains)
    assert found == pytest.approx(real, rel=0.5)


@pytest.mark.parametrize("gains", [0, 0.008, 0.012])
@pytest.mark.parametrize("poses", [[(0, 0)] * 4, [(0.2, 0), (0, -0.3), (-0.2, 0.2), (0.1, 0.1)]])
def test_the_interval_holds_gains_that_are_too_faint_to_show(gains, poses):
    pair = shoot("coffee", noise=(7e-4, 1e-6), reference_noise=(1e-5, 1e-9), poses=poses)
    pattern = np.random.default_rng(0).normal(1, gains, pair.latent.shape)
    for frame in (pair.noisy, *pair.references):
        frame *= pattern
    made = truth_of(pair)
    assert made.truth_psnr_low < pair.psnr(made.ground_truth, made.valid) < made.truth_psnr_high
