"""References are resampled together, and each counts only where it shows the scene."""

from dataclasses import replace

import numpy as np
import pytest

from dndx.kernels import flags
from dndx.simulation.options import Sensor
from tests.truth.simulated import POSES, SHARP, psnr_of, shoot, truth_of


@pytest.fixture(scope="module")
def sharp():
    return shoot("astronaut", sensor=SHARP, poses=POSES, references=4)


@pytest.fixture(scope="module")
def all_four(sharp):
    return truth_of(sharp)


def test_each_doubling_helps_on_a_sharp_lens(sharp, all_four):
    one, two = (psnr_of(sharp, truth_of(sharp, count)) for count in (1, 2))
    four = psnr_of(sharp, all_four)
    assert one + 1 < two < four - 1
    assert four > one + 6
    assert all_four.valid.mean() > 0.9


def test_a_binned_raw_gains_as_much(shared_data):
    raw = sorted((shared_data / "d5000" / "street").iterdir())[1]
    pair = shoot(raw, sensor=Sensor(blur=0.3, binning=4), poses=POSES, references=4)
    one, two, four = (psnr_of(pair, truth_of(pair, count)) for count in (1, 2, 4))
    assert one + 1 < two < four - 1
    assert four > one + 6


@pytest.mark.parametrize(("cfa", "rotation"), [("GRBG", 0.1), ("mono", 0), ("xtrans", 0)])
def test_other_filters_and_a_turned_camera_gain_too(cfa, rotation):
    options = {"sensor": replace(SHARP, cfa=cfa), "changes": {"rotation": rotation}}
    pair = shoot(shape=(192, 288), poses=POSES, references=4, **options)
    assert psnr_of(pair, truth_of(pair)) > psnr_of(pair, truth_of(pair, 1)) + 3


def test_groups_beyond_four_go_on_averaging_the_noise():
    pair = shoot(shape=(192, 288), references=8, reference_noise=(2e-4, 1e-7), noise=(5e-3, 2e-4))
    assert psnr_of(pair, truth_of(pair)) > psnr_of(pair, truth_of(pair, 4)) + 1


@pytest.mark.parametrize("place", [0, 2])
def test_a_stray_reference_changes_nothing(sharp, all_four, place):
    references = list(sharp.references)
    references.insert(place, shoot(sensor=SHARP).reference)
    truth = truth_of(replace(sharp, references=tuple(references)))
    np.testing.assert_array_equal(truth.ground_truth, all_four.ground_truth)
    assert (truth.verdict, truth.truth_psnr) == (all_four.verdict, all_four.truth_psnr)


@pytest.mark.parametrize("place", [0, 3])
def test_what_passed_through_one_reference_is_taken_from_the_others(sharp, all_four, place):
    references, inside = [frame.copy() for frame in sharp.references], np.s_[:, 40:80, 60:120]
    references[place][inside] = references[place][inside][:, ::-1] + 0.1
    truth = truth_of(replace(sharp, references=tuple(references)))
    assert (truth["flags"].values[inside] & flags.MOVED == 0).mean() > 0.9
    assert psnr_of(sharp, truth) > psnr_of(sharp, all_four) - 1.5


def test_references_under_different_light_still_combine(sharp, all_four):
    ramp = np.linspace(-1, 1, sharp.noisy.shape[2], dtype=np.float32)
    lit = [frame * (0.9 + 0.02 * n * ramp) for n, frame in enumerate(sharp.references)]
    truth = truth_of(replace(sharp, references=tuple(lit)))
    assert psnr_of(sharp, truth) > psnr_of(sharp, all_four) - 1.5
