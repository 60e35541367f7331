"""Which crops the means cover, and whom a table names as the best."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.errors import DndxError
from dndx.evaluation.summary import summarise
from dndx.evaluation.tables import score_tables
from dndx.records.captures import Details
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair, blur
from tests.pipeline.scoring.test_score_tables import made_up

RAW = {"applied_on": "raw", "evaluated_on": "raw"}
SMALL = {"spaces": "raw", "crops": 2, "crop_size": 32}


def half(noisy, nlf):
    return (noisy + blur(noisy, nlf)) / 2


def figures(result, name="mean"):
    return result.summary[name].sel(metric="psnr", **RAW).to_series().to_dict()


def two_rivals(plain, corrected):
    """Three scenes on which "a" and "b" lie so far above a common score."""
    base = np.array([30.0, 36, 42])
    scores = made_up(np.add.outer(plain, base), ["a", "b"], list("xyz"))
    scores["psnr_corrected"] = made_up(np.add.outer(corrected, base), ["a", "b"], list("xyz")).psnr
    return scores


def test_the_corrected_score_names_the_best_and_the_plain_one_stands_beside_it():
    scores = two_rivals(plain=[0.31, 0], corrected=[0.5, 0.61])
    table = score_tables(scores)[0]
    assert (table.rows[0][2:], table.best) == (["36.50 (36.31)", "36.61 (36.00)"], {(0, 3)})
    table = score_tables(scores, rank_by="psnr")[0]
    assert (table.rows[0][2:], table.best) == (["36.31 (36.50)", "36.00 (36.61)"], {(0, 2)})


def test_no_best_is_named_within_the_error_of_the_correction():
    means, *_, gaps = score_tables(two_rivals(plain=[0.31, 0], corrected=[0.6, 0.63]))
    assert (means.best, means.tied) == (set(), {(0, 2), (0, 3)})
    assert "best" not in " ".join(gaps.rows[0])


def test_a_score_that_cannot_be_corrected_is_not_set_beside_a_corrected_one():
    scores = two_rivals(plain=[1, 0], corrected=[np.nan, 2])
    scores["psnr_corrected"][0, 0, 0, 0] = 33
    row = summarise(scores).sel(metric="psnr_corrected", **RAW)
    assert row["mean"].values == pytest.approx([(33 + 37 + 43) / 3, (32 + 36 + 42) / 3])
    assert row.is_best.values.tolist() == [True, False]


def test_a_denoiser_near_the_truth_is_limited_by_it(empty, tmp_path):
    latent = add_pair(empty, shape=(512, 512)).latent

    @dndx.denoisers.all_channels
    def oracle(noisy, nlf):
        return latent + 0.1 * (noisy - latent)

    result = dndx.benchmark(empty, [oracle, half], spaces="raw", crop_size=512)
    limited = dndx.open_scores(empty).truth_limited.sel(RAW).squeeze("crop").to_series()
    assert limited.to_dict() == {"noisy": False, "half": False, "oracle": True}
    table = score_tables(result.scores)[0]
    assert [cell.endswith("*") for cell in table.rows[0][2:]] == [False, False, True]
    page = dndx.report(empty, tmp_path / "report.html", pictures=0).path.read_text("utf-8")
    assert "Limited by the truth" in page


def test_poor_pairs_are_scored_but_enter_no_mean_unless_asked_for(empty):
    add_pair(empty, "good")
    add_pair(empty, "poor", seed=1, verdict="poor")
    result = dndx.benchmark(empty, [blur, half], **SMALL)
    psnr = result.scores.psnr.sel(denoiser="blur", **RAW)
    assert psnr.count() == 4
    assert figures(result)["blur"] == pytest.approx(psnr.sel(scene="good").mean())
    assert "1 poor pair left out" in score_tables(result.scores)[0].title
    asked = dndx.benchmark(empty, verdict=["good", "fair", "poor"])
    assert figures(asked)["blur"] == pytest.approx(psnr.mean())
    only_poor = dndx.benchmark(empty, scene="poor")
    assert figures(only_poor)["blur"] == pytest.approx(psnr.sel(scene="poor").mean())
    for table in score_tables(only_poor.scores):
        assert "all pairs poor" in table.title
        assert not table.best
    assert dndx.compare(empty, "blur", "half").crops[0] == 2


def test_a_filter_value_may_match_nothing_if_another_does(store, caplog):
    assert dndx.open_pairs(store, scene=["yard", "yrad"]).sizes["pair"] == 1
    assert "yrad" in caplog.text
    with pytest.raises(DndxError, match="yrad"):
        dndx.open_pairs(store, scene=["yrad", "atic"])
    with pytest.raises(DndxError, match="yrad"):
        dndx.remove(store, scene=["yard", "yrad"])


def test_means_side_by_side_cover_the_same_crops_in_the_report_too(store, tmp_path):
    dndx.benchmark(store, blur, **SMALL)
    dndx.benchmark(store, half, scene="attic", **SMALL)
    result = dndx.benchmark(store, **SMALL)
    common = result.scores.psnr.sel(scene="attic", **RAW).mean("crop").to_series().to_dict()
    assert figures(result) == pytest.approx(common)
    page = dndx.report(store, tmp_path / "report.html", pictures=0).path.read_text("utf-8")
    cells = re.findall(r"<td[^>]*>(.*?)</td>", page.partition('id="scores"')[2])
    assert cells[:5] == score_tables(result.scores)[0].rows[0]


def test_a_denoiser_that_fails_on_a_pair_is_not_the_best_on_the_rest(store):
    def picky(noisy, nlf):
        return half(noisy, nlf) if nlf["a"] < 3e-3 else 255 * noisy

    denoisers = {"picky": picky, "dim": lambda noisy, nlf: 0.8 * noisy}
    assert "0..255" in str(dndx.benchmark(store, denoisers, **SMALL).failures[0])
    later = dndx.benchmark(store, **SMALL)
    assert later.scores.psnr.sel(denoiser="picky", scene="yard").count() == 0
    assert figures(later)["picky"] > figures(later)["dim"] + 3
    assert not later.summary.is_best.any()


def test_a_stored_score_of_a_faulty_output_enters_no_mean():
    scores = two_rivals([1, 0], [1, 0]).assign_coords(likely_fault=("denoiser", ["is flipped", ""]))
    table = score_tables(scores)[0]
    assert table.rows[0][2:] == ["n/a", "36.00 (36.00)"]
    assert table.notes == ["Likely fault: the output of a is flipped, so it has no mean."]


def test_scoring_takes_the_test_split(empty):
    for seed, split in enumerate(["train", "val", "test"]):
        add_pair(empty, split, seed=seed, shape=(48, 48), details=Details(split=split))

    def scenes(**options):
        return sorted(dndx.benchmark(empty, spaces="raw", **options).scores.scene.values)

    assert scenes(convention="sid") == ["test"]
    assert scenes(convention="pmn") == ["test", "val"]
    assert scenes(convention="sid", split="train") == ["train"]
    assert dndx.open_scores(empty, convention="sid").in_means.values.tolist() == [True, False]
    words = ["benchmark", str(empty), "--convention", "sid", "--split", "val", "--workers", "0"]
    shown = json.loads(CliRunner().invoke(main, [*words, "--space", "raw", "--json"]).stdout)
    scores = dndx.open_scores(empty, convention="sid", scene="val").psnr.sel(RAW)
    assert shown["summary"][0]["mean"] == pytest.approx(float(scores.mean()))


def test_the_stored_scores_are_listed_no_more_often_for_more_denoisers(store, monkeypatch):
    kinds, scan = [], Store.scan
    monkeypatch.setattr(Store, "scan", lambda self, kind: kinds.append(kind) or scan(self, kind))

    def listings(count):
        denoisers = {f"{count}-{n}": blur for n in range(count)}
        dndx.benchmark(store, denoisers, scene="yard", **SMALL)
        kinds.clear()
        assert dndx.benchmark(store, denoisers, scene="yard", **SMALL).kept == 2 * count
        return kinds.count("scores")

    assert listings(1) == listings(4) > 0
