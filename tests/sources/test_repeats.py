"""Frames that show next to no picture still stay together: star fields and flat fields."""

import shutil

import numpy as np
import pytest
from scipy import ndimage

import dndx
from tests.sources.frames import counts_of, dng, pairs_in

MONO = {"cfa": "mono", "iso": 1000, "black_level": 700, "white_level": 65535}


@pytest.mark.parametrize(("stars", "hot"), [(20, 0.002), (60, 0.002), (60, 0.01), (300, 0)])
@pytest.mark.parametrize("drift", [1.3, 4, 9])
def test_drifting_stars_and_hot_pixels_make_no_stray(tmp_path, stars, hot, drift):
    rng = np.random.default_rng(stars)
    sky, frames = np.zeros((320, 320)), []
    sky[*rng.integers(0, 320, (2, stars))] = 2000 * rng.pareto(1.5, stars)
    defects = (rng.random(sky.shape) < hot) * rng.uniform(200, 5000, sky.shape)
    for n in range(6):
        light = ndimage.shift(
            ndimage.gaussian_filter(sky, 1.3), (drift * n, -0.7 * drift * n), order=1
        )
        frames.append((700 + rng.poisson(100 + light + defects)).clip(0, 65535).astype(np.uint16))
        np.save(tmp_path / f"{n}.npy", frames[-1])
    found = pairs_in(tmp_path, role="burst", scene="sky", exposure_time=60, **MONO)
    assert found == [("sky", *"012345")]
    np.save(tmp_path / "stack.npy", frames)
    (pair,) = dndx.preview(tmp_path / "stack.npy", role="burst", **MONO).pairing.pairs
    assert len(pair.references) == 5


def test_the_shared_star_field_keeps_its_frames(shared_data):
    shoot = shared_data / "situations/hot-pixels-and-drift/shoot"
    assert pairs_in(shoot, role="burst", **MONO) == [("m", *"012345")]


def test_loose_flat_fields_of_one_level_are_repeats(tmp_path):
    response = np.random.default_rng(0).normal(1, 0.01, (96, 144))
    for n, level in enumerate(np.repeat([0.05, 0.2, 0.5, 0.8], 2)):
        dng(tmp_path / f"{n}.dng", counts_of(level * response, seed=n))
    repeats = dndx.preview(tmp_path, role="calibration").pairing.repeats
    assert sorted("".join(c.name for c in group) for group in repeats) == ["01", "23", "45", "67"]


def test_the_shared_flat_fields_are_repeats_without_their_catalog(shared_data, tmp_path):
    for file in (shared_data / "ccd_flats").glob("*.png"):
        shutil.copy(file, tmp_path)
    levels = {"cfa": "mono", "iso": 100, "black_level": 14.7, "white_level": 4095}
    repeats = dndx.preview(tmp_path, role="calibration", **levels).pairing.repeats
    assert [len(group) for group in repeats] == [2] * 13
