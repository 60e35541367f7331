import json

import numpy as np
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.errors import DndxError
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair, blur


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    path = tmp_path_factory.mktemp("compared") / "store"
    store = Store.open(path, create=True)
    for seed in range(4):
        iso = (800, 3200)[seed % 2]
        labels = {"iso": iso, "camera": "AB"[seed == 3], "reference_time": iso / 100_000}
        add_pair(store, f"s{seed}", seed=seed, **labels)
    denoisers = {
        "blur": blur,
        "nearly": lambda x, nlf: x + 1e-4 * nlf["sigma"] * (x - blur(x, nlf)) / 0.01,
        "dim": lambda x, nlf: x / 2,
    }
    dndx.benchmark(path, denoisers, crops=2, crop_size=48, spaces="raw")
    dndx.benchmark(path, {"late": blur}, spaces="vst", iso=800)
    return path


def test_the_difference_is_paired_by_crop_and_grouped(scored):
    found = dndx.compare(scored, "noisy", "dim")
    psnr = dndx.open_scores(scored).psnr.sel(applied_on="raw", evaluated_on="raw").compute()
    differences = psnr.sel(denoiser="noisy") - psnr.sel(denoiser="dim")
    assert found.group.values.tolist() == ["all", "ISO 800", "ISO 3200", "A", "B"]
    parts = [{}, {"iso": 800}, {"iso": 3200}, {"camera": "A"}, {"camera": "B"}]
    np.testing.assert_allclose(found.difference, [differences.sel(p).mean() for p in parts])
    assert found.scenes.values.tolist() == [4, 2, 2, 3, 1]
    assert found.finding.values[[0, -1]].tolist() == ["noisy is better", "one scene only"]
    assert dndx.compare(scored, "dim", "noisy").finding[0] == "noisy is better"
    by_scene = differences.values.reshape(4, 2).mean(axis=1)
    student = 3.182 * by_scene.std(ddof=1) / 2
    assert found.high[0] - found.difference[0] == pytest.approx(student, rel=0.05)
    largest = differences[np.abs(differences.values).argmax()]
    assert (found.scene[0], found.top[0]) == (largest.scene, largest.top)


def test_a_steady_gap_below_the_truths_error_is_not_called_a_lead(scored):
    row = dndx.compare(scored, "noisy", "nearly").sel(group="all")
    assert 0 < abs(row.difference) < 0.01 < row.truth_error < 1
    assert "within the truth's error" in row.finding.item()


def test_the_command_compares_across_spaces_on_common_crops(scored):
    def run(*words):
        return CliRunner().invoke(main, ["compare", str(scored), *words], catch_exceptions=False)

    found = json.loads(run("late", "blur", "--json", "--top", "3").stdout)
    assert (found["first"], found["second"]) == ("late in vst", "blur in raw")
    assert (found["groups"][0]["crops"], len(found["crops"])) == (4, 3)
    assert "PSNR of blur in raw minus dim in raw" in run("blur", "dim").stdout
    assert "The choices are" in run("blur", "absent").stderr
    with pytest.raises(DndxError, match="no scores of 'late' here"):
        dndx.compare(scored, "late", "blur", iso=3200)
    with pytest.raises(DndxError, match="No crop has scores"):
        dndx.compare(scored, "late", "blur", applied_on="raw")
