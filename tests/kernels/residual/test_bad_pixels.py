"""The three searches for single pixels: in a reference, in the residual, and in a lone frame."""

import numpy as np
import pytest

from dndx.calibration.kernels.dark_pattern import DefectSettings, outlying_pixels
from dndx.kernels.flags import DEFECT
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.residual.bad_pixels import BadPixelSettings, find_defects, repair
from dndx.truth.kernels.residual.statistics import OutlierSettings, flag_outliers
from tests.kernels.drawn import BAYER, NOISE, SEEDS, noisy, planes, scene

SHAPE, BOX = (128, 160), Box(0, 0, 64, 80)
PLACES = [(n % 4, 6 + 4 * n, 72 - 5 * n) for n in range(12)]  # channel, y and x
AT = tuple(np.transpose(PLACES))
KRIGING = Kriging(SiteClasses(BAYER), np.full(4, 0.3))


def latent(seed):
    return scene(seed, SHAPE, blur=3)


def in_reference(frame, seed, seen=None, **options):
    seen = noisy(latent(seed) if seen is None else seen, seed + 100)
    known = {"kriging": KRIGING, "motion": Motion([0, 0], SHAPE), "gain": np.ones(4)}
    return find_defects(
        frame, BOX, seen, BOX, **known, reference_noise=NOISE, noise=NOISE, **options
    )


def in_residual(frame, seed, **options):
    flags = np.zeros(frame.shape, np.uint8)
    for channel in zip(planes(latent(seed)), frame, flags, NOISE, strict=True):
        flag_outliers(*channel, **options)
    return np.argwhere(flags == DEFECT)


def in_lone_frame(frame, seed, **options):
    return outlying_pixels(frame, NOISE, BAYER, **options)


SEARCHES = in_reference, in_residual, in_lone_frame


def assert_found(found, expected):
    """Noise passes for a defect about once in a million pixels, so one more is allowed."""
    assert set(map(tuple, found.tolist())) >= set(expected)
    assert len(found) <= len(expected) + 1


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("rise", [0.5, 1, 3])
def test_hot_pixels_are_found_and_no_others(search, rise):
    frame = noisy(latent(0), 0)
    frame[AT] += rise
    assert_found(search(frame, 0), PLACES)


@pytest.mark.parametrize("value", [0, 0.005, np.nan])
def test_dead_pixels_are_found_and_repaired_to_within_the_noise(value):
    frame = noisy(latent(0), 0)
    frame[AT] = value
    found = in_reference(frame, 0)
    assert_found(found, PLACES)
    repair(frame, found, KRIGING)
    assert np.sqrt(np.mean((frame - planes(latent(0)))[AT] ** 2)) < 2 * 0.011


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_sound_frame_has_none(search, seed):
    assert_found(search(noisy(latent(seed), seed), seed), [])


@pytest.mark.parametrize("height", [0.5, 2])
def test_a_star_that_the_lens_spread_is_no_defect(height):
    y, x = np.indices(SHAPE)
    sky = latent(0) + height * np.exp(-((y - 60) ** 2 + (x - 81) ** 2) / (2 * 0.7**2))
    for found in (in_reference(noisy(sky, 0), 0, seen=sky), in_lone_frame(noisy(sky, 0), 0)):
        assert not [(y, x) for _, y, x in found if abs(y - 30) < 3 and abs(x - 40) < 3]


@pytest.mark.parametrize(
    ("search", "settings"),
    [
        (in_reference, BadPixelSettings(stands_out=100)),
        (in_reference, BadPixelSettings(range_share=50)),
        (in_residual, OutlierSettings(deviations=100)),
        (in_residual, OutlierSettings(gain=5)),
        (in_lone_frame, DefectSettings(deviations=100)),
    ],
)
def test_settings_reach_the_compiled_loops(search, settings):
    frame = noisy(latent(0), 0)
    frame[AT] += 0.5
    assert_found(search(frame, 0, settings=settings), [])
