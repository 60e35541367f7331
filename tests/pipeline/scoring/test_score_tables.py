import csv
import json

import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.evaluation.summary import by_noise_level, summarise
from dndx.evaluation.tables import score_tables
from tests.evaluation.known_pairs import blur


def made_up(psnr, names, scenes, sigma=0.01):
    """Scores from (denoiser, crop), for the row raw, raw."""
    values = np.full((len(names), 3, 2, len(scenes)), np.nan)
    values[:, 0, 0] = psnr
    dims = ("denoiser", "applied_on", "evaluated_on", "crop")
    coordinates = dict(zip(dims, (names, ["raw", "vst", "srgb"], ["raw", "srgb"]), strict=False))
    coordinates["scene"] = "crop", scenes
    coordinates["sigma"] = "crop", np.broadcast_to(sigma, len(scenes))
    return xr.Dataset(
        dict.fromkeys(("psnr", "ssim", "psnr_corrected"), (dims, values)), coordinates
    )


def raw_row(scores):
    return summarise(scores).sel(metric="psnr", applied_on="raw", evaluated_on="raw")


@pytest.mark.parametrize("count", [3, 10])
def test_intervals_cover_the_true_mean_though_crops_of_a_scene_are_alike(count):
    rng, scenes, trials = np.random.default_rng(count), np.repeat(np.arange(count), 10), 300
    psnr = (
        40 + rng.normal(0, 3, (trials, count))[:, scenes] + rng.normal(0, 1, (trials, 10 * count))
    )
    row = raw_row(made_up(psnr, list(map(str, range(trials))), scenes))
    assert 0.91 < ((row.low < 40) & (row.high > 40)).mean() < 0.985


def test_pairing_tells_a_steady_small_lead_from_a_chance_one():
    rng, scenes = np.random.default_rng(0), np.repeat(np.arange(12), 5)
    base = rng.normal(45, 4, 12)[scenes]
    steady, erratic = rng.normal(0, 0.02, 12)[scenes], np.resize([0.5, -0.5], 12)[scenes]
    psnr = [base + 9, base, base - 0.05 + steady, base - 0.05 + erratic]
    row = raw_row(made_up(psnr, ["noisy", "first", "steady", "erratic"], scenes))
    assert row.is_tied.values.tolist() == [False, True, False, True]
    assert not row.is_best.any()
    without = raw_row(made_up(psnr[:3], ["noisy", "first", "steady"], scenes))
    assert without.is_best.values.tolist() == [False, True, False]
    assert (row.high - row.low).min() > 2
    assert row.gap_high.sel(denoiser="steady") < 0 < row.gap_high.sel(denoiser="erratic")


def test_failing_on_the_hard_crop_does_not_win_and_one_scene_has_no_interval():
    scores = made_up([[30, 50], [np.nan, 45], [np.nan] * 2], ["whole", "part", "none"], ["s", "s"])
    assert raw_row(scores).low.isnull().all()
    means, *_, gaps = score_tables(scores)
    assert means.header[2:] == ["whole", "part"]
    assert means.rows == [["raw", "raw", "50.00 (50.00)", "45.00 (45.00)"]]
    assert means.best == {(0, 2)}
    assert "'part' lacks some" in means.notes[0]
    assert gaps.rows == [["raw", "raw", "best", "-5.00"]]


def test_a_table_says_when_its_srgb_rows_have_fewer_crops():
    scores = made_up([[30, 50]], ["a"], ["grey", "colour"])
    scores["psnr"][0, 0, 1, 1] = 40
    (note,) = score_tables(scores)[0].notes
    assert "on sRGB cover 1 crop" in note
    scores["psnr"][0, 0, 1, 0] = 20
    assert not score_tables(scores)[0].notes


def test_noise_levels():
    scores = made_up([[50, 52, 30]], ["a"], list("xyz"), sigma=[0.0011, 0.0017, 0.04])
    levels = by_noise_level(scores).sel(denoiser="a", applied_on="raw", evaluated_on="raw")
    assert (levels.psnr.values.tolist(), levels.crops.values.tolist()) == ([51, 30], [2, 1])
    assert levels.sigma_low.values == pytest.approx([0.001, 10**-1.5])


def test_a_name_stays_text_in_every_format(store, tmp_path):
    name = "=1+1|<b>a_b\\input{x}&%\n[c](d)"
    paths = [tmp_path / f"table.{suffix}" for suffix in ("csv", "md", "tex")]
    scores = dndx.benchmark(store, {name: blur}, crops=1, crop_size=32, tables=paths).scores
    mean = float(scores.psnr.sel(denoiser=name, applied_on="raw", evaluated_on="raw").mean())
    with paths[0].open(newline="") as file:
        row = list(csv.DictReader(file))[1]
    assert (row["denoiser"], float(row["mean"])) == (f"'{name}", pytest.approx(mean))
    markdown, latex = (path.read_text() for path in paths[1:])
    assert r"| noisy | =1+1\|\<b\>a\_b\\input{x}\&% \[c\](d) |" in markdown
    assert f" ({mean:.2f})** |" in markdown
    assert (
        r"=1+1\textbar{}\textless{}b\textgreater{}a\_b\textbackslash{}input\{x\}\&\% [c]" in latex
    )
    assert rf"& \textbf{{{mean:.2f}}} &" in latex
    assert latex.isascii()


def test_the_command(store, tmp_path, dndx_command):
    source = (
        "def same(x, nlf):\n    print('chatter')\n    return x\ndef bad(x, nlf): raise KeyError(7)"
    )
    (tmp_path / "talker.py").write_text(source)
    words = "--denoiser [red]=talker:same talker:bad BM3D --space raw vst --crops 1 --crop-size 32"
    result = dndx_command("benchmark", store, *words.split(), "--by-noise")
    assert result.exit_code == 1
    assert result.stdout.splitlines()[1].split()[4:] == ["noisy", "bm3d", "[red]"]
    assert "by noise level" in result.stdout
    assert "±" in result.stdout
    assert "chatter" not in result.stdout
    assert "talker:bad on yard/shot in vst, crop 1" in result.stderr
    assert "talker.py, line 4" in result.stderr
    again = dndx_command("benchmark", store, "--space", "raw", "--json")
    assert {row["denoiser"] for row in json.loads(again.stdout)["summary"]} == {
        "noisy",
        "bm3d",
        "[red]",
    }
    for wrong in ("--denoiser bm4d", "--table scores.xls", "--table absent/scores.md", "stray"):
        assert dndx_command("benchmark", store, *wrong.split()).exit_code == 2
