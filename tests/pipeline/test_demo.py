import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.simulation.pair import latent_psnr
from tests.simulation.answers import read_arrays


def demo(folder, *options):
    return CliRunner().invoke(main, ["demo", str(folder), "--workers", "0", *options])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_ends_with_scores_and_a_report(demo_folder, tmp_path):
    folder = shutil.copytree(demo_folder, tmp_path / "copy")
    result = demo(folder)
    assert result.exit_code == 0, result.output
    assert "Warning" not in result.stderr
    assert "bm3d" in result.stdout
    assert result.stdout.splitlines()[-1] == f"Report: {folder / 'report.html'}"
    assert "passer-by-iso12800" in (folder / "report.html").read_text(encoding="utf-8")
    psnr = dndx.open_scores(folder / "shoot.zarr").psnr.mean("crop").sel(evaluated_on="srgb")
    assert (psnr.sel(denoiser="bm3d") > psnr.sel(denoiser="noisy") + 2).all()


def test_its_truth_is_close_to_the_latent_images(demo_folder):
    pairs = dndx.open_pairs(demo_folder / "shoot.zarr").compute()
    assert pairs.sizes["pair"] == 4
    for pair in (pairs.isel(pair=n) for n in range(4)):
        answer = read_arrays(demo_folder / "shoot", pair.scene.item(), pair.name.item())
        truth, noisy = (
            latent_psnr(frame.values, answer["latent"], pair.valid.values)
            for frame in (pair.ground_truth, pair.noisy)
        )
        assert truth > noisy + 10


def test_a_second_call_works_and_leaves_every_file_as_it_is(demo_folder, tmp_path):
    folder = shutil.copytree(demo_folder, tmp_path / "copy")
    (folder / "report.html").write_text("my own page")
    before = contents(folder)
    result = demo(folder, "--json")
    assert result.exit_code == 0, result.output
    assert len(json.loads(result.stdout)["pairs"]) == 4
    after = contents(folder)
    assert all(after[path] == data for path, data in before.items() if path.name != "zarr.json")


@pytest.mark.parametrize("name", ["shoot/garden/a.nef", "shoot.zarr/zarr.json", "report.html"])
def test_a_users_files_of_the_same_names_stop_it(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    result = demo(tmp_path)
    assert result.exit_code == 1
    assert "was not made by the demo" in result.stderr
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_compiling_ahead_runs_through():
    """The demo does not show its errors, and would only get slower."""
    assert subprocess.run([sys.executable, "-m", "dndx.pipeline.precompile"]).returncode == 0
