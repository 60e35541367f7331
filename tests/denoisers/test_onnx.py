"""ONNX files, made here and run by the real runtime, against SciPy."""

import sys

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import dndx
from dndx.errors import DndxError, UsageError
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

PLANES = np.random.default_rng(0).random((4, 41, 75), np.float32)
NLF = {"a": np.arange(1, 5) * 1e-3, "b": np.full(4, 1e-5), "sigma": np.full(4, 0.02)}
SMALL = {"crops": 2, "crop_size": 48}


def save(path, *, shape=(1, 4, "y", "x"), gain=1.0, multiple=None, noise=None, external=False):
    """A mean of 3 by 3 pixels; it adds its second input, if it has one of the shape `noise`."""
    node, channels = onnx.helper.make_node, shape[1]
    weights = np.full((channels, 1, 3, 3), gain / 9, np.float32)
    nodes = [node("Conv", ["noisy", "weights"], ["mean"], pads=[1] * 4, group=channels)]
    if multiple:  # down and up again, as in a U-Net
        nodes.append(node("SpaceToDepth", ["mean"], ["deep"], blocksize=multiple))
        nodes.append(node("DepthToSpace", ["deep"], ["up"], blocksize=multiple))
    last = nodes[-1].output[0]
    nodes.append(node("Add", [last, "noise"], ["out"]) if noise else node("Relu", [last], ["out"]))
    inputs = {"noisy": shape, "noise": noise} if noise else {"noisy": shape}
    graph = onnx.helper.make_graph(
        nodes,
        "mean",
        [onnx.helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, inputs[n]) for n in inputs],
        [onnx.helper.make_tensor_value_info("out", onnx.TensorProto.FLOAT, None)],
        [onnx.numpy_helper.from_array(weights, "weights")],
    )
    opset = [onnx.helper.make_opsetid("", 17)]
    model = onnx.helper.make_model(graph, opset_imports=opset, ir_version=8)
    path.with_name("weights.data").unlink(missing_ok=True)
    options = {"location": "weights.data", "size_threshold": 0}
    onnx.save(model, path, save_as_external_data=external, **options)
    return path


def mean(planes, nlf=None):
    return uniform_filter(planes, 3, mode="constant", axes=(-2, -1))


@pytest.fixture
def store(tmp_path):
    opened = Store.open(tmp_path / "store", create=True)
    add_pair(opened)
    return tmp_path / "store"


@pytest.mark.parametrize(
    "options",
    [
        {"multiple": 16},
        {"multiple": 32},
        {"shape": (1, 1, "y", "x")},
        {"shape": (1, 4, 96, 96)},
        {"shape": (1, 4, 32, 32)},
        {"shape": (8, 4, 32, 96), "multiple": 32},
    ],
)
def test_any_size_goes_through_any_network(tmp_path, options, capfd):
    result = dndx.denoisers.get(save(tmp_path / "net.onnx", **options))(PLANES, NLF)
    np.testing.assert_allclose(result[:, :-1, :-1], mean(PLANES)[:, :-1, :-1], atol=1e-6)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("shape", "axes"), [((1, 4, "y", "x"), ()), ((1, 1, "y", "x"), 0), ((1,), (0, 1, 2))]
)
def test_a_second_input_gets_the_noises_deviation(tmp_path, shape, axes):
    result = dndx.denoisers.get(save(tmp_path / "net.onnx", noise=shape))(PLANES, NLF)
    variance = NLF["a"][:, None, None] * PLANES + 1e-5
    np.testing.assert_allclose(result, mean(PLANES) + np.sqrt(variance.mean(axes)), atol=1e-6)


@pytest.mark.parametrize("external", [False, True])
def test_scores_are_reused_until_the_weights_change(store, tmp_path, external, caplog):
    path = save(tmp_path / "net.onnx", external=external)
    first = dndx.benchmark(store, {"net": path, "scipy": mean}, **SMALL)
    assert not first.failures
    assert "net does not run on 3 channels, so not on sRGB" in caplog.text
    psnr = first.scores.psnr.sel(applied_on=["raw", "vst"])
    np.testing.assert_allclose(*psnr.sel(denoiser=["net", "scipy"]), atol=1e-4, equal_nan=False)
    again = dndx.benchmark(store, {"net": save(path, external=external)})
    assert (again.computed, again.kept, again.reused) == (0, 4, {"net": "its file is unchanged"})
    assert dndx.benchmark(store, {"net": save(path, gain=0.9, external=external)}).computed == 4


def test_a_model_travels_to_the_workers(store, tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "net.onnx", multiple=16, external=True)
    result = dndx.benchmark(store, "net.onnx", spaces="raw", **SMALL)
    assert (result.computed, result.failures) == (2, [])


def test_what_cannot_run_is_told_before_the_store_changes(store, tmp_path, monkeypatch):
    path, before = save(tmp_path / "net.onnx", external=True), set(store.rglob("*"))
    with pytest.raises(DndxError, match=r"net\.onnx cannot be loaded on the device quantum"):
        dndx.benchmark(store, path, device="quantum")
    with pytest.raises(UsageError, match="chooses its own device"):
        dndx.benchmark(store, mean, device="cuda")
    with pytest.raises(UsageError, match="no file"):
        dndx.benchmark(store, "absent.onnx")
    (tmp_path / "weights.data").unlink()
    with pytest.raises(DndxError, match=r"net\.onnx cannot be loaded .*weights\.data"):
        dndx.benchmark(store, path)
    path.write_text("torn")
    with pytest.raises(DndxError, match=r"net\.onnx cannot be loaded"):
        dndx.benchmark(store, path)
    (failure,) = dndx.benchmark(store, save(path, shape=(1, 5, "y", "x")), spaces="raw").failures
    assert "fails on an input of shape (1, 4, 32, 32)" in failure.reason
    for suffix, module, extra in ((".onnx", "onnxruntime", "onnx"), (".pt2", "torch", "torch")):
        monkeypatch.setitem(sys.modules, module, None)
        path = path.rename(path.with_suffix(suffix))
        with pytest.raises(DndxError, match=rf'pip install "dndx\[{extra}\]"'):
            dndx.benchmark(store, path)
    assert set(store.rglob("*")) == before
