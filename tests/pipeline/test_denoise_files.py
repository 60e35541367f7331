import json
import shutil

import numpy as np
import pytest
import rawpy
import xarray as xr
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.errors import UsageError
from tests.evaluation.known_pairs import blur

BLUR = "tests.evaluation.known_pairs:blur"


@pytest.fixture
def raw(demo_folder, tmp_path):
    return shutil.copy(demo_folder / "shoot/phone/phone-iso1600.dng", tmp_path / "phone.dng")


def command(*words):
    words = ["denoise", *map(str, words), "--denoiser", BLUR, "--workers", "0"]
    return CliRunner().invoke(main, words, catch_exceptions=False)


def intensity(path):
    return xr.open_dataset(path, engine="dndx").intensity.values


def test_a_raw_file_becomes_a_dng_that_libraw_develops_alike(raw, tmp_path, monkeypatch):
    monkeypatch.setattr("dndx.evaluation.denoise.TILE", 200)
    done = command(raw, tmp_path / "out.dng")
    assert done.exit_code == 0
    assert "estimated from the frame" in done.stderr
    assert "denoise: 100 of 100" in done.stderr
    expected = np.stack([blur(plane, None) for plane in intensity(raw)])
    np.testing.assert_allclose(intensity(tmp_path / "out.dng"), expected, atol=1e-5)
    pictures = []
    for path in (raw, tmp_path / "out.dng"):
        with rawpy.imread(str(path)) as file:
            options = {"use_camera_wb": True, "no_auto_bright": True, "half_size": True}
            pictures.append(file.postprocess(gamma=(1, 1), **options))
    assert pictures[0].shape == pictures[1].shape
    np.testing.assert_allclose(*(picture.mean(axis=(0, 1)) for picture in pictures), rtol=0.03)


def test_a_stores_noisy_frames_get_its_calibration(demo_folder, raw, tmp_path):
    store = demo_folder / "shoot.zarr"

    def tell_noise(noisy, nlf):
        return noisy + nlf["a"]

    result = dndx.denoise_files(store, tmp_path, tell_noise, format="npy", scene="still-life")
    assert sorted(path.name for path in result.files) == [
        f"still-life-iso{iso}_denoised.npy" for iso in (12800, 1600)
    ]
    pair = dndx.open_pairs(store, scene="phone").isel(pair=0)
    dndx.denoise_files(raw, tmp_path / "one.npy", tell_noise, noise=store, amplify=2)
    expected = 2 * (pair.noisy + pair.beta1)
    np.testing.assert_allclose(np.load(tmp_path / "one.npy"), expected, atol=1e-6)
    for wrong in ({"out": tmp_path / "two.dng"}, {"out": tmp_path / "a.png", "scene": "phone"}):
        with pytest.raises(UsageError):
            dndx.denoise_files(store, denoiser=blur, **wrong)


def test_nothing_is_overwritten_unasked_and_a_bad_file_fails_alone(raw, tmp_path):
    before, noise = raw.read_bytes(), ["--noise", "1e-3,1e-5"]
    assert "one of the frames to denoise" in command(raw, raw, "--force", *noise).stderr
    (tmp_path / "notes.npy").write_text("mine")
    assert "Give --force" in command(raw, tmp_path / "notes.npy", *noise).stderr
    assert (raw.read_bytes(), (tmp_path / "notes.npy").read_text()) == (before, "mine")
    assert command(raw, tmp_path / "notes.npy", "--force", *noise).exit_code == 0

    (tmp_path / "card").mkdir()
    shutil.copy(raw, tmp_path / "card")
    (tmp_path / "card/broken.dng").write_text("torn")
    done = command(tmp_path / "card", tmp_path / "out", "--json", *noise)
    result = json.loads(done.stdout)
    assert (done.exit_code, len(result["files"])) == (1, 1)
    assert "broken.dng" in result["failures"][0]["reason"]
