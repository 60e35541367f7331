"""A second run does what is new or changed, and no more."""

import functools
import json

import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.denoisers import bm3d
from dndx.denoisers.common.wrapper import BuiltIn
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
    assert len(calls) == 16 + 8  # the four planes of one crop of each pair, as a probe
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
    invalid = np.zeros((4, 48, 72), np.uint8)
    invalid[0, 3, 3] = 8
    add_pair(Store.open(store), "attic", flags=invalid)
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


USERS_MODULE = """
import functools, pathlib, numpy as np
import neighbour

@functools.cache
def model():
    return np.load(max((pathlib.Path(__file__).parent / "runs").glob(f"epoch*.{'npy'}")))

def denoise(noisy, nlf):
    return neighbour.shrink(noisy) * model()
"""


def test_whatever_changes_a_functions_output_is_noticed(store, tmp_path, dndx_command):
    def run():
        words = "--denoiser own_method:denoise --space raw --crops 1 --crop-size 32 --json"
        done = dndx_command("benchmark", store, *words.split())
        result = json.loads(done.stdout)
        assert ("Reused 2 of" in done.stderr) == bool(result["reused"]) == (result["kept"] == 2)
        return result["computed"], result["summary"][1]["mean"]

    (tmp_path / "runs").mkdir()
    (tmp_path / "own_method.py").write_text(USERS_MODULE)
    (tmp_path / "neighbour.py").write_text("def shrink(x): return x * 1.0")
    np.save(tmp_path / "runs/epoch1.npy", 1.0)
    count, psnr = run()
    assert count == 2
    (tmp_path / "own_method.py").write_text("# a comment\n" + USERS_MODULE)
    assert run() == (0, psnr)
    (tmp_path / "neighbour.py").write_text("def shrink(x): return x * 0.5")
    count, halved = run()
    assert count == 2
    assert halved < psnr - 3
    np.save(tmp_path / "runs/epoch2.npy", 2.0)
    assert run() == (2, psnr)
    np.save(tmp_path / "runs/epoch2.npy", 2.001)
    assert run()[0] == 2


def test_a_change_that_only_one_pair_shows_is_noticed(store):
    gains = {False: 1.0, True: 1.0}

    def by_noise(noisy, nlf):
        return noisy * gains[nlf["a"] > 3e-3]  # as a model for each ISO would

    assert counts(store, by_noise, **SMALL) == (4, 0)
    gains[True] = 0.99
    assert counts(store, by_noise, **SMALL) == (4, 0)


def test_other_pairs_and_conventions_keep_their_scores_only_while_the_denoiser_is_the_same(store):
    gain = [1.0]

    def scaled(noisy, nlf):
        return noisy * gain[0]

    dndx.benchmark(store, scaled, scene="attic", **SMALL)
    dndx.benchmark(store, scaled, scene="yard", **SMALL)
    dndx.benchmark(store, scaled, keep_below_black=True, **SMALL)
    assert dndx.open_scores(store, denoiser="scaled").psnr[0, 0, 0].notnull().all()
    gain[0] = 0.9
    dndx.benchmark(store, scaled, amplify=True, **SMALL)
    assert list(dndx.open_scores(store).denoiser.values) == ["noisy"]


def test_a_stated_version_is_trusted(store):
    calls = []

    def counting(noisy, nlf):
        calls.append(1)
        return noisy

    assert counts(store, counting, version="epoch 3", **SMALL) == (4, 0)
    again = dndx.benchmark(store, counting, version="epoch 3", **SMALL)
    assert (again.kept, len(calls)) == (4, 16)
    assert again.reused == {"counting": "its stated version is the same"}
    assert counts(store, counting, version="epoch 4", **SMALL) == (4, 0)


def test_a_built_in_methods_scores_outlive_a_release_that_computes_the_same(store, monkeypatch):
    assert counts(store, "bm3d", **SMALL) == (4, 0)
    assert dndx.benchmark(store, "bm3d", **SMALL).reused == {"bm3d": "it is built in"}
    monkeypatch.setattr(BuiltIn, "fingerprint", lambda self: "tidied")
    assert counts(store, "bm3d", **SMALL) == (0, 4)
    monkeypatch.setattr(BuiltIn, "__call__", lambda self, noisy, nlf: noisy)
    assert counts(store, "bm3d", **SMALL) == (4, 0)


def test_the_scores_of_a_slightly_different_bm3d_are_not_reused(store, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(BuiltIn, "fingerprint", lambda self: "released")
        earlier.setattr(bm3d, "_WIENER", bm3d._WIENER._replace(strength=1.0))
        assert counts(store, "bm3d", **SMALL) == (4, 0)
    assert counts(store, "bm3d", **SMALL) == (4, 0)


def test_a_call_that_fails_changes_nothing(store, tmp_path):
    dndx.benchmark(store, {"mine": blur, "other": blur}, **SMALL)
    before, table = files_of(store), tmp_path / "table.md"
    options = {"crop_size": 48, "spaces": "raw", "tables": table}
    for label in ("mine", "new"):
        failed = dndx.benchmark(store, {label: lambda x, nlf: 1 / 0}, forget="other", **options)
        assert len(failed.failures) == 2
        assert failed.scores.psnr.sel(denoiser=label).isnull().all()
    for wrong in ({"forget": "absent"}, {"scene": "absent"}, {"denoisers": "bm4d"}, {"by": "age"}):
        with pytest.raises(DndxError):
            dndx.benchmark(store, **options, **wrong)
    assert files_of(store) == before
    assert not table.exists()


def test_a_version_that_fails_is_not_shown_with_the_scores_of_the_last(store):
    dndx.benchmark(store, {"mine": blur}, **SMALL)
    result = dndx.benchmark(store, {"mine": lambda x, nlf: None, "other": blur}, **SMALL)
    assert result.scores.psnr.sel(denoiser="mine").isnull().all()
    assert counts(store, {"mine": blur}, **SMALL) == (0, 4)


def test_a_crop_size_that_fits_nowhere_does_not_become_the_default(store, caplog):
    first = dndx.benchmark(store, blur, **SMALL).scores
    dndx.benchmark(store, blur, crop_size=3200, spaces="raw")
    assert "the store's default stays 32" in caplog.text
    again = dndx.benchmark(store, blur, spaces="raw")
    assert (again.computed, again.kept) == (0, 4)
    xr.testing.assert_identical(again.scores, first)
