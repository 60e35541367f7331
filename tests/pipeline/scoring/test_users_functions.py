"""A user's function is scored rightly, whatever it keeps, starts or imports."""

import threading
import time

import dask
import distributed
import numpy as np
import pytest

import dndx
from dndx.cluster.connect import ClusterOptions, connect
from tests.evaluation.known_pairs import blur

SMALL = {"crops": 2, "crop_size": 32, "spaces": "raw"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nowhere")  # so that the path is restored afterwards
    return tmp_path


@pytest.fixture
def four_threads(monkeypatch):
    monkeypatch.setattr("dndx.cluster.executors.CPU_COUNT", 4)
    with dask.config.set(num_workers=4):
        yield


def test_functions_that_share_a_state_take_turns(store, four_threads):
    net = {}

    def stateful(noisy, nlf):
        net["input"] = noisy  # as with OpenCV's setInput and forward
        time.sleep(0.005)
        return blur(net["input"], nlf)

    denoisers = {"one": stateful, "two": lambda x, nlf: stateful(x, nlf), "plain": blur}
    psnr = dndx.benchmark(store, denoisers, **SMALL).scores.psnr
    for name in ("one", "two"):
        np.testing.assert_array_equal(psnr.sel(denoiser=name), psnr.sel(denoiser="plain"))


def test_a_function_that_is_declared_safe_runs_on_several_threads(store, four_threads):
    inside, met = set(), threading.Event()

    @dndx.denoisers.thread_safe
    def waiting(noisy, nlf):
        inside.add(threading.get_ident())
        if len(inside) > 1:
            met.set()
        met.wait(0.2)
        inside.remove(threading.get_ident())
        return noisy

    assert not dndx.benchmark(store, waiting, **SMALL).failures
    assert met.is_set()


def test_a_function_may_have_dndx_run_another(store):
    def outer(noisy, nlf):
        return dndx.denoise(noisy, blur, noise=(nlf["a"], nlf["b"]))

    assert dndx.benchmark(store, outer, **SMALL).computed == 4


POOL = """
from concurrent.futures import ProcessPoolExecutor
import dndx

def soften(planes):
    return 0.99 * planes

@dndx.denoisers.all_channels
def denoise(noisy, nlf):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(soften, noisy).result()
"""


def test_the_commands_cluster_lets_a_function_start_processes_and_obeys_no_stranger(store, folder):
    (folder / "pooled.py").write_text(POOL)
    with connect(ClusterOptions(workers=1)):
        options = SMALL | {"crops": 1, "scene": "yard"}
        result = dndx.benchmark(store, "pooled:denoise", **options)
        assert (result.computed, result.failures) == (1, [])
        client = distributed.get_client()
        (worker,) = client.scheduler_info()["workers"].values()

        async def ask(address, security):
            arguments = security.get_connection_args("client")
            async with distributed.rpc(address, timeout=0.5, connection_args=arguments) as server:
                return await server.identity()

        for address in (client.scheduler.address, *client.nthreads(), worker["nanny"]):
            assert client.sync(ask, address, client.security)["type"]
            with pytest.raises((OSError, EOFError)):
                client.sync(ask, address.replace("tls:", "tcp:"), distributed.Security())
            stranger = distributed.Security.temporary()
            stranger.tls_ca_file = client.security.tls_ca_file  # which the server shows to all
            with pytest.raises((OSError, EOFError)):
                client.sync(ask, address, stranger)


SPARING = """
import json, pathlib
import spared_limits
FIRST = 2

def denoise(noisy, nlf):
    from spared_late import THIRD
    fourth = json.loads((pathlib.Path(__file__).parent / "settings.json").read_text())
    return noisy.clip(0, min(FIRST, spared_limits.second(), THIRD, fourth))
"""


def test_an_edit_that_changes_no_probed_crop_voids_the_scores(store, folder):
    files = {
        "sparing.py": SPARING,
        "spared_limits.py": "def second(): return 2",
        "spared_late.py": "THIRD = 2",
        "settings.json": "2",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    assert dndx.benchmark(store, "sparing:denoise", **SMALL).computed == 4
    for name, text in files.items():
        assert dndx.benchmark(store, "sparing:denoise", **SMALL).kept == 4, name
        (folder / name).write_text(text.replace("2", "3.0"))
        assert dndx.benchmark(store, "sparing:denoise", **SMALL).computed == 4, name


def test_a_value_that_a_notebooks_function_holds_voids_the_scores(store):
    limit = [2]

    def clipped(noisy, nlf):
        return noisy.clip(0, limit[0])

    assert dndx.benchmark(store, clipped, **SMALL).computed == 4
    limit[0] = 3
    assert dndx.benchmark(store, clipped, **SMALL).computed == 4


def test_an_output_in_0_to_255_leaves_no_file(store, tmp_path):
    result = dndx.denoise_files(store, tmp_path / "out", lambda x, nlf: 255 * blur(x, nlf))
    assert ["0..255" in failure.reason for failure in result.failures] == [True, True]
    assert not [path for path in (tmp_path / "out").rglob("*") if path.is_file()]


def test_a_module_that_is_imported_late_reaches_a_worker_that_cannot_see_it(folder, client):
    (folder / "late_method.py").write_text(
        "def f(x, nlf):\n    import late_gain\n    return x * late_gain.GAIN"
    )
    (folder / "late_gain.py").write_text("GAIN = 0.9")
    planes = dask.array.full((8, 8), 0.5)
    lazy = dndx.denoise(planes, "late_method:f", noise=(1e-3, 1e-5))
    for path in folder.glob("late_*.py"):
        path.unlink()
    np.testing.assert_allclose(lazy, 0.45)
