import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.kernels import flags
from tests.calibration.shots import BAYER, SPAN, noise_at, photograph, put, shoot, through_lens

SIZE = 256


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def put_scene(store, rng, name, defects, body="1", scene=None):
    latent = through_lens(photograph(name)[:SIZE, :SIZE] if scene is None else scene, blur=0.6) / 2
    for iso in (100, 1600):
        frame = shoot(latent, noise_at(iso), rng) + defects
        put(store, str(iso), frame, iso=iso, scene=f"{name}{body}", details={"body": body})


def some(rng, count):
    mosaic = np.zeros((SIZE, SIZE), bool)
    mosaic[*rng.integers(8, SIZE - 8, (2, count))] = True
    return BAYER.split(mosaic)


def mapped(store, noise):
    mosaic, tree = (
        np.zeros((SIZE, SIZE), bool),
        xr.open_datatree(store, engine="zarr", consolidated=False),
    )
    for each in noise.details.defects:
        mosaic[*tree[each.group]["defects"].values.T] = True
    return BAYER.split(mosaic)


@pytest.mark.parametrize("size", [0.03, -1])
def test_each_body_has_the_defects_that_recur_in_its_scenes(tmp_path, rng, size):
    defects = some(rng, 30)
    for name in ("camera", "moon", "rocket", "grass"):
        put_scene(tmp_path, rng, name, size * defects)
    put_scene(tmp_path, rng, "camera", 0, body="2")
    first, second = dndx.calibrate(tmp_path).cameras
    found = mapped(tmp_path, first)
    assert found.sum() >= 0.9 * defects.sum()
    assert not (found & ~defects).any()
    assert not second.details.defects


def test_a_defect_that_texture_hides_in_one_scene_is_flagged_there_too(tmp_path, rng):
    defects = some(rng, 30)
    for name in ("camera", "moon", "grass"):
        put_scene(tmp_path, rng, name, 0.03 * defects)
    found = mapped(tmp_path, *dndx.calibrate(tmp_path).cameras)
    assert found.sum() > 20
    assert not dndx.make_ground_truth(tmp_path).failures
    pair = dndx.open_pairs(tmp_path, scene="grass1").isel(pair=0).compute()
    assert (pair["flags"].values[found] & flags.DEFECT).all()
    assert pair.valid.mean() > 0.9


def test_hot_pixels_of_dark_frames_are_flagged_and_redo_the_pair(tmp_path, rng):
    hot = some(rng, 10)
    put_scene(tmp_path, rng, "grass", 0)
    dndx.make_ground_truth(tmp_path, method="paper")
    dark = shoot(np.zeros(hot.shape), noise_at(100), rng) + hot * 60 / SPAN
    put(tmp_path, "dark", dark, role="dark", exposure_time=30)
    (reason,) = dndx.make_ground_truth(tmp_path, subtract_darks=False).redone.values()
    assert "defects changed" in reason
    assert not dndx.open_pairs(tmp_path).valid[0].values[hot].any()


def test_new_darks_with_as_many_hot_pixels_in_other_places_redo_the_pair(tmp_path, rng):
    first = some(rng, 10)
    second = np.roll(first, 3, axis=2)
    put_scene(tmp_path, rng, "grass", 0)
    dark = shoot(np.zeros(first.shape), noise_at(100), rng)
    for hot in (first, second):
        put(tmp_path, "dark", dark + hot * 60 / SPAN, role="dark", exposure_time=30)
        result = dndx.make_ground_truth(tmp_path, method="paper", subtract_darks=False)
    assert list(result.redone.values()) == ["the known defects changed"]
    valid = dndx.open_pairs(tmp_path).valid[0].values
    assert not valid[second].any()
    assert valid[first].all()


def test_stars_in_the_same_place_are_no_defects(tmp_path, rng):
    sky = 0.01 + 2.0 * BAYER.merge(some(rng, 60))
    for name in ("first", "second"):
        put_scene(tmp_path, rng, name, 0, scene=sky)
    assert not dndx.calibrate(tmp_path).cameras[0].details.defects
