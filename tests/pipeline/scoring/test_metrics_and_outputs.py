"""Users' own metrics, saved outputs, and SIDD's submission."""

import base64

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import dndx
from dndx.errors import DndxError, UsageError
from tests.evaluation.known_pairs import blur

RAW = {"applied_on": "raw", "evaluated_on": "raw"}
SMALL = {"spaces": "raw", "crops": 2, "crop_size": 32}


def own_psnr(estimate, truth, valid):
    errors = np.mean((estimate - truth) ** 2, axis=(1, 2), where=valid)
    return np.mean(-10 * np.log10(errors))


@pytest.mark.parametrize("options", [{"crops": 1, "crop_size": 32}, {"whole_frame": True}])
def test_a_metric_gets_what_psnr_is_taken_of(store, options):
    result = dndx.benchmark(store, blur, metrics={"mine": own_psnr}, **options)
    scores = dndx.open_scores(store, whole_frame="whole_frame" in options)
    assert scores.mine.count() == 2 * 5 * 2
    np.testing.assert_allclose(scores.mine, scores.psnr, atol=1e-4)
    np.testing.assert_allclose(*result.summary["mean"].sel(metric=["mine", "psnr"]), atol=1e-4)


def test_values_of_an_edited_metric_never_stand_beside_the_new(store, tmp_path, dndx_command):
    def run(value, denoiser):
        (tmp_path / "mine.py").write_text(
            f"def f(estimate, truth, valid): return {value}\n"
            "def a(x, nlf): return x\ndef b(x, nlf): return 0.9 * x\n"
        )
        words = f"--denoiser mine:{denoiser} --metric m=mine:f --space raw --crops 1 --crop-size 32"
        result = dndx_command("benchmark", store, *words.split())
        found = dndx.open_scores(store).m.sel(RAW).mean("crop").to_series().dropna().to_dict()
        return result, found

    assert run(1, "a")[1] == {"noisy": 1, "mine:a": 1}
    assert "0 crops denoised" in run(1, "a")[0].stderr
    result, found = run(2, "b")
    assert found == {"noisy": 2, "mine:b": 2}
    assert "To get m for 'mine:a'" in result.stderr
    assert "m (dnd convention" in result.stdout
    assert run(1, "a")[1] == {"noisy": 1, "mine:a": 1}


def test_a_failing_metric_costs_no_other_score(store):
    dndx.benchmark(store, blur, metrics={"first": own_psnr}, **SMALL)
    result = dndx.benchmark(store, blur, metrics={"bad": lambda e, t, v: e}, **SMALL)
    assert "the metric bad failed on raw" in str(result.failures[0])
    assert result.scores.psnr.count() == result.scores["first"].count() == 16
    for wrong in ({"psnr": own_psnr}, {"scene": own_psnr}, {"m": "bm3d"}, {"m": "absent:f"}):
        with pytest.raises(UsageError, match="metric"):
            dndx.benchmark(store, metrics=wrong)


def test_outputs_are_saved_though_their_scores_were_stored(store, tmp_path, client):
    dndx.benchmark(store, {"a/b": blur}, **SMALL)
    options = {"save_outputs": tmp_path / "out", "metrics": {"mine": own_psnr}}
    scores = dndx.benchmark(store, {"a/b": blur}, **options, **SMALL).scores
    assert len(list(tmp_path.glob("out/**/*.npy"))) == 4
    crop = scores.sel(denoiser="a/b", **RAW).isel(crop=3)
    top, left = int(crop.top), int(crop.left)
    saved = np.load(tmp_path / f"out/a%2Fb/raw/yard/shot_{top}_{left}.npy")
    pair = dndx.open_pairs(store, scene="yard").isel(pair=0)
    truth = pair.ground_truth.values[:, top // 2 :, left // 2 :][:, :16, :16]
    assert dndx.psnr(saved, truth) == pytest.approx(float(crop.psnr), abs=1e-4)
    assert float(crop.mine) == pytest.approx(float(crop.psnr), abs=1e-4)


def test_sidds_submission_has_a_row_for_each_block(tmp_path):
    rng = np.random.default_rng(0)
    clean = np.broadcast_to(np.linspace(0.1, 0.6, 4)[:, None, None], (2, 4, 64, 64))
    deviations = np.array([0.01, 0.03])[:, None, None, None]
    blocks = rng.normal(clean, deviations).astype("f4")
    source, target = tmp_path / "BenchmarkNoisyBlocksRaw.mat", tmp_path / "out/SubmitRaw.csv"
    savemat(source, {source.stem: blocks})
    assert not dndx.bundle(source, target, lambda x, nlf: x + nlf["sigma"]).failures
    table = pd.read_csv(target)
    assert (list(table), table.ID.tolist()) == (["ID", "BLOCK"], list(range(8)))
    sent = np.reshape([np.frombuffer(base64.b64decode(b), "f4") for b in table.BLOCK], blocks.shape)
    np.testing.assert_allclose(sent - blocks, np.broadcast_to(deviations, blocks.shape), rtol=0.2)
    target.unlink()
    failures = dndx.bundle(source, target, lambda x, nlf: 255 * x).failures
    assert ("0..255" in str(failures[0]), target.exists()) == (True, False)
    savemat(source, {source.stem: blocks[0]})
    with pytest.raises(DndxError, match="Download it again"):
        dndx.bundle(source, target, blur)
