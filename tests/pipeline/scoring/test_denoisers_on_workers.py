"""Users' denoisers on worker processes that were started elsewhere, and earlier."""

import importlib
import sys
import threading
import types

import numpy as np
import pytest

import dndx
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec

SMALL = {"crops": 3, "crop_size": 32, "spaces": "raw"}
NETWORK = """
import functools, os

@functools.cache
def model():
    with open({log!r}, "a") as log:
        print(os.getpid(), file=log)
    return 1.0

def denoise(noisy, nlf):
    return noisy * model() * {gain}
"""


def loss(result, name):
    assert not result.failures
    psnr = result.scores.psnr.sel(applied_on="raw", evaluated_on="raw")
    return float((psnr.sel(denoiser="noisy") - psnr.sel(denoiser=name)).mean())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_a_module_of_the_current_folder_loads_once_a_worker_and_again_after_an_edit(
    store, folder, client
):
    log = folder / "loads"
    source = NETWORK.format(log=str(log), gain="far_gain.GAIN") + "import far_gain"
    (folder / "far_network.py").write_text(source)
    (folder / "far_gain.py").write_text("GAIN = 1")
    spec = "far_network:denoise"
    assert loss(dndx.benchmark(store, spec, **SMALL), spec) == 0
    workers = log.read_text().split()
    assert 1 <= len(workers) == len(set(workers)) <= 2
    (folder / "far_gain.py").write_text("GAIN = 0.5")
    assert loss(dndx.benchmark(store, spec, **SMALL), spec) > 3


def test_workers_do_not_keep_a_model_whose_weights_have_changed(store, folder, client):
    weights = folder / "weights.txt"
    source = NETWORK.format(log=str(folder / "loads"), gain=1)
    reading = f"return float(open({str(weights)!r}).read())"
    (folder / "far_cached.py").write_text(source.replace("return 1.0", reading))
    spec = "far_cached:denoise"
    weights.write_text("1")
    assert loss(dndx.benchmark(store, spec, **SMALL), spec) == 0
    weights.write_text("0.5")
    result = dndx.benchmark(store, spec, **SMALL)
    assert result.computed == 6
    psnr = result.scores.psnr.sel(applied_on="raw", evaluated_on="raw")
    assert (psnr.sel(denoiser=spec) < psnr.sel(denoiser="noisy") - 1).all()


def test_a_notebooks_function_with_a_cached_model(store, folder, client, monkeypatch):
    notebook, log = types.ModuleType("__main__"), folder / "loads"
    monkeypatch.setitem(sys.modules, "__main__", notebook)
    exec(NETWORK.format(log=str(log), gain=0.5), vars(notebook))
    assert loss(dndx.benchmark(store, notebook.denoise, **SMALL), "denoise") > 3
    workers = log.read_text().split()
    assert 1 <= len(workers) == len(set(workers)) <= 2


@pytest.mark.parametrize("held", ["True", "threading.Lock()"])
def test_an_imported_function_travels_whatever_its_module_holds(store, folder, client, held):
    source = NETWORK.format(log=str(folder / "loads"), gain="bool(HELD) * 0.5")
    (folder / "far_holder.py").write_text(f"import threading\nHELD = {held}\n{source}")
    sys.path.append(str(folder))
    try:
        function = importlib.import_module("far_holder").denoise
        assert loss(dndx.benchmark(store, function, **SMALL), "denoise") > 3
    finally:
        del sys.modules["far_holder"]


def test_one_that_cannot_travel_fails_alone(store, client):
    lock = threading.Lock()
    result = dndx.benchmark(
        store, {"held": lambda x, nlf: lock and x, "free": lambda x, nlf: x}, **SMALL
    )
    assert all("held cannot be sent to the workers" in f.reason for f in result.failures)
    assert (len(result.failures), result.computed) == (2, 6)


def test_source_files_travel_to_a_worker_that_cannot_see_them(folder, client):
    (folder / "lab_package").mkdir()
    files = {
        "__init__": "",
        "gain": "GAIN = 3",
        "method": "from . import gain\ndef f(x, nlf): return x * gain.GAIN",
    }
    for name, text in files.items():
        (folder / "lab_package" / f"{name}.py").write_text(text)
    packed = DenoiserSpec("lab_package.method:f").serialized
    (folder / "lab_package").rename(folder / "hidden")

    def use(serialized: SerializedDenoiser):
        with serialized.opened() as denoiser:
            return denoiser(np.ones(1), {})

    assert client.submit(use, client.compute(packed)).result() == 3
