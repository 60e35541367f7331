import numpy as np
import pytest

import dndx
from dndx.calibration.camera import load_camera
from dndx.errors import DndxError
from dndx.store.store import Store
from tests.calibration.shots import (
    MONO,
    chart,
    noise_at,
    photograph,
    put,
    put_series,
    said,
    shoot,
    sigma_error,
    through_lens,
)

SMALL = through_lens(chart(256), cfa=MONO)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_chart_gives_half_a_per_cent_at_every_iso_from_one_base_frame(store, rng):
    put_series(store, through_lens(chart(768)), [100, 800, 25600], rng)
    (noise,) = dndx.calibrate(store).cameras
    assert list(noise.origin) == ["pairs"] * 3
    for iso in noise.isos:
        assert sigma_error(noise.at(iso), noise_at(iso)) < 0.005
        assert noise.findings_at(iso).phi < 0.005
        assert not said(noise, iso)
        level, variance, error = (
            np.array(getattr(noise.findings_at(iso).points, name))
            for name in ("level", "variance", "error")
        )
        misses = (variance / (noise_at(iso)[0] * level + noise_at(iso)[1]) - 1) / error
        assert 0.7 < np.sqrt(np.mean(misses**2)) < 1.4


def test_flat_fields_of_one_level_a_pair(store, rng):
    response = rng.normal(1, 0.01, (1, 256, 256))
    for level in (0.002, 0.02, 0.1, 0.4, 0.8, 1.5):
        put_series(store, level * response, [400, 400], rng, cfa=MONO, scene=str(level))
    (noise,) = dndx.calibrate(store).cameras
    assert list(noise.origin) == ["equal pairs"]
    assert sigma_error(noise.at(400), noise_at(400)) < 0.005


def test_a_short_and_a_long_exposure_at_one_iso(store, rng):
    put(store, "long", shoot(through_lens(photograph()), noise_at(800), rng), iso=800)
    short = shoot(through_lens(photograph(), (3, 1.5)) / 300, noise_at(800), rng)
    put(store, "short", short, iso=800, exposure_time=1 / 2400)
    (noise,) = dndx.calibrate(store).cameras
    assert sigma_error(noise.at(800), noise_at(800), [0, 0.002, 0.05, 0.5]) < 0.02


def test_a_given_truth_helps_and_is_not_measured(store, rng):
    latent = photograph("camera")[None]
    put(store, "truth", latent, iso=1600, cfa=MONO, role="truth")
    put(store, "noisy", shoot(latent, noise_at(1600), rng), iso=1600, cfa=MONO, role="noisy")
    (noise,) = dndx.calibrate(store).cameras
    assert list(noise.origin) == ["given truths"]
    assert sigma_error(noise.at(1600), noise_at(1600), [0.1, 0.3]) < 0.02


def test_a_rerun_reads_and_writes_only_what_changed(store, rng):
    put_series(store, SMALL, [100, 800], rng, cfa=MONO)
    assert dndx.calibrate(store).surveyed == 1
    written = {path: path.stat().st_mtime_ns for path in store.rglob("zarr.json")}
    assert dndx.calibrate(store).surveyed == 0
    assert written == {path: path.stat().st_mtime_ns for path in store.rglob("zarr.json")}
    put_series(store, SMALL, [3200], rng, cfa=MONO, scene="alone")
    result = dndx.calibrate(store)
    assert result.surveyed == 1
    assert list(result.cameras[0].origin) == ["pairs", "pairs", "single frames"]
    put_series(store, SMALL, [100, 800], rng, cfa=MONO)
    assert dndx.calibrate(store).surveyed == 1
    assert len(Store.open(store).entries("surveys")) == 2


def test_an_iso_that_was_not_shot_is_marked_and_kept(store, rng):
    put_series(store, SMALL, [100, 6400], rng, cfa=MONO)
    dndx.calibrate(store, isos=[1600])
    dndx.calibrate(store)
    found = dndx.open_noise(store).sel(camera="Camera", iso=1600)
    assert found.origin == "interpolated"
    assert sigma_error(found, noise_at(1600)) < 0.02


def test_a_later_shoot_uses_the_exported_file(store, rng, tmp_path):
    put_series(store, SMALL, [100, 6400], rng, cfa=MONO)
    file, later = tmp_path / "camera.yaml", tmp_path / "later.zarr"
    (first,) = dndx.calibrate(store, isos=[200], export=file).cameras
    assert list(load_camera(file).noise) == [100, 6400]
    put_series(later, SMALL, [100, 800], rng, cfa=MONO)
    assert dndx.calibrate(later, camera_files=file).surveyed == 0
    (second,) = dndx.calibrate(later).cameras
    assert list(second.origin) == ["camera file", "interpolated from the camera file"]
    np.testing.assert_array_equal(second.at(100), first.at(100))
    assert list(dndx.calibrate(later, measure=True).cameras[0].origin) == ["pairs"] * 2
    with pytest.raises(DndxError, match="aliases"):
        dndx.calibrate(later, camera_files="sony-a7r")


def test_frames_without_noise_still_leave_usable_values(store, rng):
    put_series(store, SMALL, [100, 800], rng, cfa=MONO)
    put(store, "white", np.ones_like(SMALL), iso=400, cfa=MONO, scene="white")
    put(store, "grey", np.full_like(SMALL, 0.5), cfa=MONO, scene="grey", camera="Other")
    measured, other = dndx.calibrate(store).cameras
    assert measured.origin[1] == "interpolated"
    assert list(other.origin) == ["assumed"]
    assert (other.at(100) > 0).all()
    assert "no frame shows measurable noise" in said(other, 100)


def test_a_black_scene_does_not_promise_highlights_without_noise(store, rng):
    put_series(store, 0 * SMALL, [1600, 1600], rng, cfa=MONO)
    (noise,) = dndx.calibrate(store).cameras
    assert 0.1 < noise.beta1[0, 0] / noise_at(1600)[0] < 10
    assert noise.beta2[0, 0] == pytest.approx(noise_at(1600)[1], rel=0.03)
    assert said(noise, 1600)


def test_a_damaged_frame_is_named_and_the_rest_goes_on(store, rng):
    put_series(store, SMALL, [100, 800], rng, cfa=MONO)
    lost = put(store, "lost", shoot(SMALL, noise_at(3200), rng), iso=3200, cfa=MONO)
    for chunk in (store / lost.group / "counts").rglob("*"):
        if chunk.is_file() and chunk.name != "zarr.json":
            chunk.unlink()
    result = dndx.calibrate(store)
    assert ["scene/lost" in str(failure) for failure in result.failures] == [True]
    assert sigma_error(result.cameras[0].at(800), noise_at(800)) < 0.02
