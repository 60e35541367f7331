"""What a study of a sensor reads: a data sheet's units, the curve, and darktable's profiles."""

import io
import json

import numpy as np
import pytest
import rawpy

import dndx
from dndx.formats.darktable import Profile, noise_profiles
from dndx.formats.dng import DngTags, write_dng
from tests.calibration.shots import SPAN, put

GAIN, READ = 2.0, 3.0  # counts an electron, and electrons
ELECTRONS = np.repeat(np.geomspace(1, 6000, 16), 8) * np.ones((4, 64, 1))


def shoot_wedges(store, scenes):
    for scene in scenes:
        rng = np.random.default_rng(scene)
        for name in "ab":
            counts = GAIN * rng.normal(rng.poisson(ELECTRONS), READ)
            labels = {"scene": str(scene), "camera": "NIKON D5000", "role": "calibration"}
            put(store, name, counts / SPAN, iso=400, **labels)
    dndx.calibrate(store, isos=[800])
    return dndx.views.noise_points(store)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A store, and its points after one scene and after six."""
    store = tmp_path_factory.mktemp("study") / "store.zarr"
    return store, shoot_wedges(store, [0]), shoot_wedges(store, range(1, 6))


def test_gain_and_read_noise_are_a_data_sheets(study):
    noise = dndx.open_noise(study[0]).isel(camera=0)
    np.testing.assert_allclose(noise.gain.mean("channel"), [GAIN, 2 * GAIN], rtol=0.02)
    np.testing.assert_allclose(noise.read_noise.sel(iso=400), READ, rtol=0.04)
    np.testing.assert_allclose(noise.full_scale, SPAN)
    for variable in (*noise.values(), *study[1].values()):
        assert {"units", "long_name"} <= set(variable.attrs)


def test_the_curve_has_every_channel_and_improves_with_frames(study):
    misses = []
    for points in study[1:]:
        assert list(np.unique(points.channel, return_counts=True)[1] >= 15) == [True] * 4
        true = GAIN * points.level * SPAN + (GAIN * READ) ** 2 + 1 / 12
        miss = points.variance * SPAN**2 / true - 1
        assert 0.6 < float((miss / points.error).std()) < 1.4
        misses.append(float(abs(miss).median()))
    assert misses[1] < 0.65 * misses[0]


def test_darktable_gets_the_measured_isos_under_its_names(study, tmp_path):
    (file,) = dndx.calibrate(study[0], export=tmp_path / "profiles.json").exported
    (maker,) = json.loads(file.read_text())["noiseprofiles"]
    (model,) = maker["models"]
    (profile,) = model["profiles"]
    assert (maker["maker"], model["model"], profile["iso"]) == ("Nikon", "D5000", 400)
    assert profile["a"][1] / profile["b"][1] == pytest.approx(SPAN / GAIN / READ**2, rel=0.08)
    file.write_text("{}")
    with pytest.raises(dndx.DndxError, match="left as it is"):
        dndx.calibrate(study[0], export=file)


def test_a_profile_is_what_darktables_tool_finds_in_the_demosaiced_picture():
    file, counts = io.BytesIO(), np.random.default_rng(0).normal(8000, 200, (400, 400))
    write_dng(file, counts.astype("u2"), DngTags(cfa="RGGB", black=0, white=65535))
    file.seek(0)
    linear = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16, "user_wb": [1] * 4}
    rgb = (
        rawpy.imread(file)
        .postprocess(
            demosaic_algorithm=rawpy.DemosaicAlgorithm.PPG,
            output_color=rawpy.ColorSpace.raw,
            **linear,
        )[12:-12, 12:-12]
        .astype(float)
    )
    detail = (rgb[::2, ::2] - rgb[1::2, ::2] - rgb[::2, 1::2] + rgb[1::2, 1::2]) / 4
    found = (np.median(abs(detail), axis=(0, 1)) / 0.6745) ** 2
    text = noise_profiles([Profile("A B", "A B", 100, [*"RGGB"], np.tile([0, 200**2], (4, 1)))])
    (profile,) = json.loads(text)["noiseprofiles"][0]["models"][0]["profiles"]
    np.testing.assert_allclose(profile["b"], found, rtol=0.06)
