import re
import shutil
import subprocess

import numpy as np
import pytest

import dndx
from dndx.errors import DndxError
from dndx.evaluation.latex import paper_tables
from tests.evaluation.known_pairs import blur
from tests.pipeline.scoring.test_score_tables import made_up

SMALL = {"crops": 1, "crop_size": 32}
LONG = "runs/2027-01-02_restormer_wide_finetuned_on_everything/checkpoint_epoch_000.onnx"
NAMES = [
    "β-Net σ=2",
    "Plötz café " + LONG,
    "[x]_1 & 50% #{a}^~\\b",
    "*写真 “q” ñ ş ő",
    "same",
    "same too",
]


def test_only_the_chosen_denoisers_and_rows_and_no_foreign_file(store, tmp_path):
    dndx.benchmark(store, {"earlier": blur}, **SMALL)
    path = tmp_path / "main results.tex"
    dndx.benchmark(store, {"ours": blur}, spaces="vst", tables=path)
    text = path.read_text()
    assert re.findall(r"^\{(.*?)\} &", text, re.M) == ["noisy", "ours"]
    assert re.findall(r"emph\{(.*?)\}", text) == ["Applied on raw+VST"]
    assert r"\label{tab:main-results}" in text
    dndx.benchmark(store, only="earlier", spaces="raw", tables=path)
    assert re.findall(r"^\{(.*?)\} &", path.read_text(), re.M) == ["noisy", "earlier"]
    (catalog := tmp_path / "list.csv").write_text("path,iso\n")
    with pytest.raises(DndxError, match="left as it is"):
        dndx.benchmark(store, tables=catalog)
    assert catalog.read_text() == "path,iso\n"


def awkward_table():
    psnr = np.add.outer([-30.001, -1, -2, -3, 0, -0.001], [29.0, 30, 31])
    scores = made_up(psnr, NAMES, ["désert", "β", LONG])
    scores["ssim"] = scores["ssim"] / 40
    return paper_tables(scores, "scores", ["scene"], "psnr_corrected")


def test_ties_are_marked_alike_and_zero_has_no_sign():
    first = awkward_table().partition(r"\end{table}")[0]
    assert first.count(r"\underline{30.00}") == 4
    assert r"\textbf" not in first
    assert "& 0.00 &" in first


def test_it_compiles_and_fits_the_page(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex with booktabs: Debian's texlive-latex-recommended")
    (tmp_path / "scores.tex").write_text(awkward_table())
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        r"Table \ref{tab:scores}.\input{scores}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    for _ in range(2):  # the second run finds the label
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stdout
    assert not re.search("Overfull|Warning|Missing character", (tmp_path / "paper.log").read_text())
