"""EPLL, FoE, MLP and TNRD with their shipped weights, and with weights that are not fit for use."""

import json
from pathlib import Path

import numpy as np
import pytest
from skimage import data
from skimage.transform import downscale_local_mean

from dndx import denoisers
from dndx.errors import DndxError

TRAINED = ["epll", "foe", "mlp", "tnrd"]
SHIPPED = Path(denoisers.__file__).with_name("weights")
# Averaged down, so that little of the photograph's own noise is left.
SCENE = downscale_local_mean(data.camera()[32:320, 112:400], 3) / 255
WHITE_NOISE = np.random.default_rng(0).standard_normal(SCENE.shape)


def decibels(picture, clean):
    return -10 * np.log10(np.mean((picture - clean) ** 2))


@pytest.mark.parametrize("sigma", [4, 10, 25, 50])
@pytest.mark.parametrize(
    ("name", "allowance"), [("epll", 0.4), ("foe", 1.0), ("mlp", 0.5), ("tnrd", 0.0)]
)
def test_it_keeps_up_with_bm3d_at_each_trained_level(name, allowance, sigma):
    noisy, nlf = SCENE + sigma / 255 * WHITE_NOISE, {"sigma": sigma / 255}
    ours, bm3d = (decibels(denoisers.get(each)(noisy, nlf), SCENE) for each in (name, "bm3d"))
    assert ours > bm3d - allowance


@pytest.mark.parametrize("name", TRAINED)
def test_a_plane_whose_contrast_dwarfs_the_noise_is_not_harmed(name):
    clean = data.gravel()[:96, :96] / 255
    noisy = clean + 0.3 / 255 * WHITE_NOISE
    estimate = denoisers.get(name)(noisy, {"sigma": 0.3 / 255})
    assert decibels(estimate, clean) > decibels(noisy, clean) - 0.02


@pytest.mark.parametrize("name", ["epll", "foe"])
def test_knowing_each_pixels_variance_pays_on_raw_input(name):
    clean, a, b = SCENE**2.2, 4e-3, 4e-6
    noisy = clean + np.sqrt(a * clean + b) * WHITE_NOISE
    sigma, denoise = np.std(noisy - clean), denoisers.get(name)

    informed = denoise(noisy, {"a": a, "b": b, "sigma": sigma})
    uniform = denoise(noisy, {"sigma": sigma})

    assert decibels(informed, clean) > decibels(uniform, clean) + 0.5


@pytest.mark.parametrize("name", TRAINED)
def test_a_dark_flat_area_keeps_its_brightness(name):
    brightness, a, b = 0.01, 2e-3, 1e-6
    sigma = np.sqrt(a * brightness + b)
    noisy = brightness + sigma * WHITE_NOISE
    estimate = denoisers.get(name)(noisy, {"a": a, "b": b, "sigma": sigma})
    assert estimate.mean() == pytest.approx(noisy.mean(), abs=0.05 * sigma)


@pytest.mark.parametrize(("sigma", "level"), [(0.2, 1), (5, 4), (14, 10), (30, 25), (200, 50)])
def test_the_model_of_the_nearest_level_is_the_one_that_runs(sigma, level, tmp_path):
    with np.load(SHIPPED / "tnrd.npz") as shipped:
        kept = {key: shipped[key] for key in shipped if key.startswith(f"{level}/")}
    np.savez(tmp_path / "one.npz", settings=json.dumps({"method": "tnrd"}), **kept)
    noisy, nlf = SCENE * 50 / SCENE.std() + sigma * WHITE_NOISE, {"sigma": sigma}

    alone = denoisers.get(str(tmp_path / "one.npz"))(noisy, nlf)

    np.testing.assert_array_equal(alone, denoisers.get("tnrd")(noisy, nlf))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.write_text("text"), "damaged"),
        (lambda path: np.savez(path, filters=np.ones(3)), "another kind"),
        (lambda path: path.write_bytes((SHIPPED / "tnrd.npz").read_bytes()[:999]), "damaged"),
        (lambda path: np.savez(path, settings=json.dumps({"method": "bm3d"})), "another kind"),
    ],
)
def test_unusable_weights_are_named_with_the_cause(write, message, tmp_path):
    write(tmp_path / "mine.npz")
    with pytest.raises(DndxError, match=rf"mine\.npz.*{message}"):
        denoisers.get(tmp_path / "mine.npz")
