"""A second run does what is new or changed, and no more."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.denoisers.user.fingerprint import Fingerprint
from dndx.errors import DndxError, UsageError
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair, blur

SMALL = {"crops": 2, "crop_size": 32, "spaces": "raw"}


def counts(*arguments, **options):
    result = dndx.benchmark(*arguments, **options)
    assert not result.failures
    return result.computed, result.kept


def files_of(store):
    return {path: path.stat().st_mtime_ns for path in store.rglob("*") if path.is_file()}


def test_only_new_crops_spaces_and_pairs_are_done(store):
    calls = []

    def counting(noisy, nlf):
        calls.append(1)
        return noisy

    assert counts(store, counting, **SMALL) == (4, 0)
    before = files_of(store)
    assert counts(store, counting, spaces="raw") == (0, 4)
    assert len(calls) == 16
    assert files_of(store) == before
    assert counts(store, counting, spaces="raw", crops=3) == (2, 4)
    assert counts(store, counting, spaces=["raw", "vst"]) == (6, 6)
    add_pair(Store.open(store), "barn", seed=2)
    assert counts(store, counting, spaces="raw") == (3, 6)
    assert counts(store, counting, spaces="raw", force=True, scene="barn") == (3, 0)


def test_scores_return_with_their_crops(store):
    first = dndx.benchmark(store, blur, **SMALL).scores
    other = dndx.benchmark(store, seed=1, spaces="raw").scores
    assert list(other.denoiser.values) == ["noisy"]
    dndx.benchmark(store, seed=0, spaces="raw")
    xr.testing.assert_identical(dndx.open_scores(store).compute(), first)


def test_scores_on_a_replaced_truth_are_gone(store):
    dndx.benchmark(store, blur, **SMALL)
    reasons = np.zeros((4, 48, 72), np.uint8)
    reasons[0, 3, 3] = 8
    add_pair(Store.open(store), "attic", flags=reasons)
    assert set(dndx.open_scores(store).scene.values) == {"yard"}
    assert counts(store, blur, **SMALL) == (2, 2)


def test_versions_of_one_name_are_never_mixed(store):
    def scaled(noisy, nlf, gain):
        return noisy * gain

    dndx.benchmark(store, {"mine": functools.partial(scaled, gain=1)}, **SMALL)
    assert counts(store, {"mine": functools.partial(scaled, gain=2)}, scene="yard", **SMALL) == (
        2,
        0,
    )
    known = (
        dndx.open_scores(store, denoiser="mine").psnr.notnull().any(["applied_on", "evaluated_on"])
    )
    assert known.values.tolist() == [[False, False, True, True]]


def test_only_failed_crops_are_tried_again(store, tmp_path):
    trap = tmp_path / "trap"
    trap.touch()

    def flaky(noisy, nlf):
        try:
            trap.unlink()
        except FileNotFoundError:
            return noisy
        raise MemoryError("out of GPU memory")

    first = dndx.benchmark(store, flaky, **SMALL)
    assert (first.computed, len(first.failures)) == (3, 1)
    assert counts(store, flaky, **SMALL) == (1, 3)


def test_names_forgetting_and_filters(store):
    with pytest.raises(DndxError, match="no scores yet"):
        dndx.open_scores(store)
    dndx.benchmark(store, [lambda x, nlf: x, lambda x, nlf: x / 2, blur, blur], **SMALL)
    names = ["noisy", "<lambda>", "<lambda> (2)", "blur"]
    assert list(dndx.open_scores(store).denoiser.values) == names
    dndx.benchmark(store, forget=names[1:3], spaces="raw")
    scores = dndx.open_scores(store, camera="Beta Two")
    assert list(scores.denoiser.values) == ["noisy", "blur"]
    assert scores.sel(scene="yard", iso=3200).sizes["crop"] == 2
    with pytest.raises(DndxError, match="to forget"):
        dndx.benchmark(store, forget="absent")
    with pytest.raises(UsageError, match="untouched input"):
        dndx.benchmark(store, {"noisy": blur})


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated")
def test_plain_xarray_reads_the_stored_scores(store):
    scores = dndx.benchmark(store, {"a/b": blur}, scene="yard", **SMALL).scores
    tree = xr.open_datatree(store, engine="zarr")
    (table,) = (node for node in tree["scores"].children.values() if node["denoiser"] == "a/b")
    assert np.array_equal(table["psnr"], scores.psnr.sel(denoiser="a/b", applied_on="raw"))
    assert np.array_equal(table["top"], scores.top)
    assert table["scene"] == "yard"
    assert table.attrs["record"]["convention"] == scores.attrs


OWN = """
import functools, numpy as np
import neighbour
NAMES = {"a", "b", "c"}
@functools.cache
def model():
    return np.load("weights.npy")
def unrelated():
    return 1
def denoise(noisy, nlf):
    assert "a" in NAMES and "b" in {"b", "c", "d"}
    return neighbour.shrink(noisy) * model()
"""


def test_edits_of_a_module_its_neighbour_and_its_weights_are_noticed(store, tmp_path, dndx_command):
    def computed():
        words = "--denoiser own_method:denoise --space raw --crops 1 --crop-size 32 --json"
        result = json.loads(dndx_command("benchmark", store, *words.split()).stdout)
        return result["computed"], result["summary"][1]["mean"]

    (tmp_path / "own_method.py").write_text(OWN)
    (tmp_path / "neighbour.py").write_text("def shrink(x): return x")
    np.save(tmp_path / "weights.npy", 1.0)
    count, psnr = computed()
    assert count == 2
    (tmp_path / "own_method.py").write_text("# a comment\n" + OWN.replace("return 1", "return 2"))
    assert computed() == (0, psnr)
    (tmp_path / "neighbour.py").write_text("def shrink(x): return x * 0.5")
    count, halved = computed()
    assert count == 2
    assert halved < psnr - 3
    digest = Fingerprint(dndx.denoisers.get("own_method:denoise")).digest
    script = (
        "from dndx.denoisers.user.fingerprint import Fingerprint;"
        "from dndx.denoisers import get;"
        "print(Fingerprint(get('own_method:denoise')).digest)"
    )
    other_process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert other_process.stdout.strip() == digest
    np.save(tmp_path / "weights.npy", 2.0)
    assert Fingerprint(dndx.denoisers.get("own_method:denoise")).digest != digest


def test_an_objects_data_is_part_of_its_identity():
    class Network:
        def __init__(self, weights):
            self.layers, self.lock = [{"w": np.array(weights)}], __import__("threading").Lock()

        def __call__(self, noisy, nlf):
            return noisy * self.layers[0]["w"]

    digests = [Fingerprint(Network(w).__call__).digest for w in ([1.0], [1.0], [1.1])]
    assert digests[0] == digests[1] != digests[2]


def test_a_package_installed_in_any_folder_counts_by_its_version(tmp_path, monkeypatch):
    for name, text in {
        "vendored/__init__.py": "",
        "v-1.dist-info/RECORD": "vendored/__init__.py,,",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    vendored = __import__("vendored")
    first = Fingerprint(vendored)
    vendored.inner_state = 1
    assert (Fingerprint(vendored).digest, first.modules) == (first.digest, set())
    vendored.__version__ = "2"
    assert Fingerprint(vendored).digest != first.digest
