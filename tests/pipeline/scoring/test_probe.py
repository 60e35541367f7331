"""A network is fitted here, and then published with each of the habits that networks have."""

import shutil

import numpy as np
import pytest
import yaml
from numpy.lib.stride_tricks import sliding_window_view

import dndx
from dndx.errors import DndxError
from dndx.simulation.options import Sensor
from dndx.simulation.pair import simulate_pair
from dndx.store.store import Store
from tests.denoisers.onnx_files import PLANES, describe, write
from tests.evaluation.known_pairs import add_pair

OPTIONS = {"spaces": "raw", "crops": 1, "crop_size": 128}
CONV = "Conv<pads=[2,2,2,2]>(noisy, weights)"
IDENTITY = np.einsum("ab,y,x->abyx", np.eye(4), *[np.eye(5)[2]] * 2)
BOX = np.einsum("ab,yx->abyx", np.eye(4), np.full((5, 5), 1 / 25))


@pytest.fixture(scope="module")
def fitted():
    """The best 5 x 5 convolution for an RGGB sensor, by least squares."""
    pair = simulate_pair(shape=(256, 256), sensor=Sensor(cfa="RGGB"), noise=(4e-3, 1e-5), seed=1)
    windows = sliding_window_view(pair.noisy, (4, 5, 5)).reshape(-1, 100)
    weights = np.linalg.lstsq(windows, pair.latent[:, 2:-2, 2:-2].reshape(4, -1).T)[0]
    return weights.T.reshape(4, 4, 5, 5).astype(float)


@pytest.fixture(scope="module")
def one_scene(tmp_path_factory):
    path = tmp_path_factory.mktemp("probe") / "store"
    add_pair(Store.open(path, create=True), cfa="GBRG", shape=(256, 256), seed=1)
    return path


@pytest.fixture
def store(one_scene, tmp_path):
    return shutil.copytree(one_scene, tmp_path / "store")


def psnr(store, spec, **options):
    result = dndx.benchmark(store, {"net": spec}, **OPTIONS | options)
    assert not result.failures
    return result.scores.psnr.sel(denoiser="net", applied_on="raw", evaluated_on="raw").item()


def reordered(weights, order):
    return weights[order][:, order]


# What the probe must find, and the weights or the graph of such a network.
HABITS = {
    "channels": (lambda w: reordered(w, [0, 1, 3, 2]), f"out = {CONV}"),
    "gain": (lambda w: 1.6 * w, f"out = {CONV}"),
    "returns": (lambda w: IDENTITY - w, f"out = {CONV}"),
    "shift": (lambda w: w, "out = Conv<pads=[1,2,3,2]>(noisy, weights)"),
    "scale": (lambda w: w, f"c = {CONV} d = Sub(c, grey) out = Max(d, black)"),
    "output": (lambda w: w, f"second = {CONV} out = Mul(second, second)"),
}


@pytest.mark.parametrize("key", HABITS)
def test_a_misread_network_gets_no_score_but_the_description_that_mends_it(
    store, tmp_path, fitted, key
):
    right = psnr(store, write(tmp_path / "sound.onnx", f"out = {CONV}", weights=fitted))
    change, body = HABITS[key]
    outputs = f"{PLANES} out" + (f", {PLANES} second" if key == "output" else "")
    constants = {"weights": change(fitted), "grey": 0.1, "black": 0.0}
    path = write(tmp_path / "net.onnx", body, outputs=outputs, **constants)
    result = dndx.benchmark(store, {"misread": path}, **OPTIONS)
    (failure,) = result.failures
    assert "misread" not in dndx.open_scores(store).denoiser
    text = failure.reason.split("\n\n")[1]
    assert list(yaml.safe_load(text)) == ["model", key]
    (tmp_path / "net.yaml").write_text(text)
    assert psnr(store, tmp_path / "net.yaml") == pytest.approx(right, abs=0.5)


@pytest.mark.parametrize("kind", ["fitted", "idle", "blurring", "dim", "sharpening", "rough"])
def test_a_sound_network_is_never_stopped_however_weak(store, tmp_path, fitted, kind):
    weights = {
        "fitted": fitted,
        "idle": IDENTITY,
        "blurring": BOX,
        "dim": 0.92 * fitted,
        "sharpening": 1.5 * IDENTITY - 0.5 * BOX,
        "rough": fitted + np.random.default_rng(0).normal(0, 0.004, fitted.shape),
    }[kind]
    path = write(tmp_path / "net.onnx", f"out = {CONV}", weights=weights)
    assert psnr(store, path) == psnr(store, describe(path))


def test_a_network_for_stronger_noise_is_not_taken_for_another_scale(store, tmp_path):
    """It takes off details up to a limit, which a larger scale would lower to fit this noise."""
    body = f"detail = {CONV} noise = Clip(detail, low, high) out = Sub(noisy, noise)"
    path = write(tmp_path / "net.onnx", body, weights=IDENTITY - BOX, low=-0.2, high=0.2)
    assert not dndx.probe(store, path).changed


def test_a_dark_frame_is_not_taken_for_another_scale(tmp_path, fitted):
    """The network has a slight offset, which hurts less the more its input is amplified."""
    add_pair(Store.open(tmp_path / "dark", create=True), shape=(256, 256), seed=1, ratio=100)
    body = f"c = {CONV} out = Add(c, offset)"
    path = write(tmp_path / "net.onnx", body, weights=fitted, offset=5e-4)
    assert not dndx.probe(tmp_path / "dark", path).changed


def test_the_command_writes_a_description_and_spares_the_users(
    store, tmp_path, fitted, dndx_command
):
    write(tmp_path / "net.onnx", f"out = {CONV}", weights=0.5 * reordered(fitted, [0, 1, 3, 2]))
    words = "probe", store, "--denoiser", "net.onnx", "-o", "models/net.yaml"
    done, path = dndx_command(*words), tmp_path / "models/net.yaml"
    assert done.stdout == path.read_text()
    expected = {"model": "../net.onnx", "channels": "RGBG", "gain": pytest.approx(0.5, rel=0.03)}
    assert yaml.safe_load(done.stdout) == expected
    assert not dndx.probe(store, path).changed
    path.write_text("model: ../net.onnx  # mine")
    with pytest.raises(DndxError, match="left as it is"):
        dndx.probe(store, "net.onnx", output=path)


@pytest.mark.parametrize(
    ("situation", "key", "expected"),
    [
        ("other-bayer-layout", None, 44.3),
        ("channels-last-network", None, 44.4),
        ("network-wants-the-variance", None, 40.3),
        ("rgbg-network", "channels", 44.3),
        ("network-with-own-gain", "gain", 44.2),
        ("network-wants-white-balance", "white_balance", 40.5),
        ("network-shifts-its-output", "shift", 42.7),
    ],
)
def test_the_shared_situations(shared_data, tmp_path, situation, key, expected):
    folder, store = shared_data / "situations" / situation, tmp_path / "store"
    dndx.run(folder / "shoot", store)
    spec, options = folder / "net.onnx", {"crop_size": 256}
    if key:
        (failure,) = dndx.benchmark(store, spec, **OPTIONS | options).failures
        assert f"    {key}: " in failure.reason
        dndx.probe(store, spec, output=(spec := tmp_path / "net.yaml"))
    assert psnr(store, spec, **options) > expected - 0.2
