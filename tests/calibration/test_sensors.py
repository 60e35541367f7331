"""One calibration for each sensor and mode, and figures of its own for a frame that differs."""

import numpy as np
import pytest

import dndx
from dndx.calibration.sensors import label_without_serial
from dndx.store.captures import read_captures
from dndx.store.store import Store
from tests.calibration.shots import (
    MONO,
    calibrated,
    chart,
    noise_at,
    photograph,
    put,
    said,
    shoot,
    sigma_error,
    through_lens,
)

LATENT = through_lens(chart(192), cfa=MONO)


def put_scene(store, rng, scene, scale=(1, 1), latent=LATENT, isos=(100, 1600), **labels):
    for iso in isos:
        frame = shoot(latent, noise_at(iso) * scale, rng)
        put(store, f"iso{iso}", frame, iso=iso, cfa=MONO, scene=scene, **labels)


@pytest.mark.parametrize(
    ("tag", "values", "labels", "factor"),
    [
        ("unique_model", ("Camera wide", "Camera tele"), ("wide", "tele"), 1.4),
        ("body", ("17", "42"), ("body 1", "body 2"), 1.05),
        ("lens", ("back 4.2mm", "back 6mm"), ("back 4.2mm", "back 6mm"), 3),
        (
            "shutter_type",
            ("mechanical", "electronic"),
            ("mechanical shutter", "electronic shutter"),
            2,
        ),
    ],
)
def test_tags_tell_sensors_apart(store, rng, tag, values, labels, factor):
    for scene, value, scale in zip("ab", values, (1, factor), strict=True):
        put_scene(store, rng, scene, scale, details={tag: value})
    dndx.calibrate(store)
    noise = dndx.open_noise(store, iso=1600).isel(iso=0).compute()
    for scene, label, scale in zip("ab", labels, (1, factor), strict=True):
        (camera,) = set(dndx.open_captures(store, scene=scene).camera.values)
        assert camera == f"Camera ({label})"
        assert sigma_error(noise.sel(camera=camera), noise_at(1600) * scale) < 0.03
    assert dndx.calibrate(store).surveyed == 0
    assert {c.camera for c in read_captures(Store.open(store), as_stated=True)} == {"Camera"}


def test_bodies_keep_their_numbers_and_no_file_has_a_serial(store, rng, tmp_path):
    def labels():
        return {c.details.body: c.camera for c in read_captures(Store.open(store))}

    for serial in ("SN500", "SN700"):
        put_scene(store, rng, serial[2], details={"body": serial})
    dndx.calibrate(store)
    before = labels()
    put_scene(store, rng, "new", details={"body": "SN100"})
    files = dndx.calibrate(store, export=tmp_path / "files").exported
    assert labels() == before | {"SN100": "Camera (body 3)"}
    assert len(files) == 3
    assert not any("SN" in file.name.upper() + file.read_text() for file in files)


def test_a_stored_label_with_a_serial_stays_until_its_frame_is_read_again(store, rng):
    for serial in ("17", "42"):
        details = {"body": serial, "sensor": f"Camera (body {serial})"}
        put_scene(store, rng, serial, details=details)
    names = [noise.camera for noise in dndx.calibrate(store).cameras]
    assert names == ["Camera (body 17)", "Camera (body 42)"]
    stored = read_captures(Store.open(store), as_stated=True)[0]
    assert label_without_serial(stored) is None
    assert label_without_serial(stored.with_details(body="SN1")) == stored.details.sensor


def test_an_export_replaces_only_its_own_file(store, rng, tmp_path):
    put_scene(store, rng, "a")
    dndx.calibrate(store, export=(file := tmp_path / "camera.yaml"))
    put_scene(store, rng, "b")
    dndx.calibrate(store, export=file)
    file.write_text(edited := file.read_text() + "description: mine\n")
    with pytest.raises(dndx.DndxError, match="left as it is"):
        dndx.calibrate(store, export=file)
    assert file.read_text() == edited


@pytest.mark.parametrize(
    ("share", "isos"), [(0.25, (100, 1600)), (0.5, (100, 1600)), (0.25, (200, 800))]
)
def test_a_binned_mode_is_told_by_its_size(store, rng, share, isos, tmp_path):
    put_scene(store, rng, "full", latent=through_lens(chart(384), cfa=MONO))
    for scene in "abc":  # one so small gives σ only to 0.8%
        put_scene(store, rng, scene, share, isos=isos)
    binned, full = dndx.calibrate(store, export=tmp_path / "files").cameras
    assert (binned.camera, full.camera) == ("Camera (192x192)", "Camera (384x384)")
    assert sigma_error(binned.at(isos[1]), share * noise_at(isos[1])) < 0.02
    assert sigma_error(full.at(1600), noise_at(1600)) < 0.02
    binned, full = dndx.calibrate(
        store, camera_files=tmp_path / "files/camera-192x192.yaml"
    ).cameras
    assert (binned.origin[0], full.origin[0]) == ("camera file", "pairs")


def test_a_crop_another_lens_and_a_missing_serial_number_keep_the_label(store, rng):
    put_scene(store, rng, "a", details={"body": "17", "lens": "50mm"})
    put_scene(store, rng, "b", latent=LATENT[:, ::2, ::2], details={"lens": "85mm"})
    noise = calibrated(store)
    assert noise.camera == "Camera"
    assert not noise.details.own_noise


def test_the_label_goes_back_when_the_other_sensor_is_removed(store, rng):
    for body in "12":
        put_scene(store, rng, body, details={"body": body})
    made = dndx.make_ground_truth(store, method="paper").made
    assert [pair.noisy.camera for pair in made] == ["Camera (body 1)", "Camera (body 2)"]
    dndx.remove(store, camera="Camera (body 2)")
    assert calibrated(store).camera == dndx.open_captures(store).camera[0] == "Camera"


@pytest.mark.parametrize(("read", "others"), [(2, 1), (4, 1), (4, 3)])
def test_a_scene_with_more_read_noise_gets_its_own_figures(store, rng, read, others):
    for scene in range(others):
        put_scene(store, rng, f"usual{scene}", latent=LATENT / 4)
    put_scene(store, rng, "silent", (1, read**2), latent=LATENT / 4)
    noise = calibrated(store)
    assert "scene silent" in said(noise, 1600)
    for capture in read_captures(Store.open(store)):
        true = noise_at(1600) * (1, read**2 if capture.scene == "silent" else 1)
        if capture.iso == 1600:
            assert sigma_error(noise.of(capture), true, [0.001, 0.01, 0.2]) < 0.04


@pytest.mark.parametrize(("frames", "iso"), [(2, 1600), (8, 1600), (100, 1600), (16, 100)])
def test_a_reference_that_is_a_mean_is_measured_as_such(store, rng, frames, iso):
    latent = through_lens(photograph()[128:384, 128:384], cfa=MONO)
    mean = shoot(latent, noise_at(iso) / frames, rng)
    reference = put(store, "mean", mean, iso=iso, cfa=MONO, role="reference")
    put(store, "noisy", shoot(latent, noise_at(1600), rng), iso=1600, cfa=MONO, role="noisy")
    (pair,) = dndx.make_ground_truth(store, method="paper").made
    noise = calibrated(store)
    assert sigma_error(noise.at(1600), noise_at(1600), [0.02, 0.1, 0.4]) < 0.03
    assert noise.at(iso)[0, 0] == pytest.approx(noise_at(iso)[0], rel=0.06)
    (used,) = np.array(pair.parameters.reference_noises)
    np.testing.assert_array_equal(used, noise.of(reference))
    assert used[0, 0] == pytest.approx(noise_at(iso)[0] / frames, rel=0.35)
    assert "mean of several frames" in said(noise, iso)


@pytest.mark.parametrize("offset", [0.002, 0.006])
def test_a_reference_with_a_lifted_black_area_is_no_mean(store, rng, offset):
    latent = through_lens(photograph()[128:384, 128:384], cfa=MONO)
    latent[:, : latent.shape[1] // 2] = 0
    lifted = shoot(latent, noise_at(100), rng) + offset
    reference = put(store, "base", lifted, iso=100, cfa=MONO)
    put(store, "noisy", shoot(latent, noise_at(1600), rng), iso=1600, cfa=MONO)
    noise = calibrated(store)
    assert "mean of several frames" not in said(noise, 100)
    np.testing.assert_array_equal(noise.of(reference), noise.at(100))
    for iso in (100, 1600):
        assert noise.at(iso)[0] == pytest.approx(noise_at(iso), rel=0.25)


@pytest.mark.parametrize("lowest", [0, 512], ids=["kept below black", "clipped at black"])
def test_a_dim_hand_held_burst(store, rng, lowest):
    beta = noise_at(12800)
    for i, shift in enumerate(rng.normal(0, 3, (5, 2))):
        frame = shoot(through_lens(photograph()[::2, ::2] / 10, shift), beta, rng)
        put(store, str(i), frame, iso=12800, role="burst", lowest=lowest)
    noise = calibrated(store)
    # Over seeds, the error of clipped frames is 2.4%, with a standard deviation of 0.6%.
    assert sigma_error(noise.at(12800), beta, [0, 0.01, 0.05]) < (0.048 if lowest else 0.03)
    assert not noise.details.own_noise
