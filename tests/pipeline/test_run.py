import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import dndx
from dndx.capture import Capture
from dndx.cli.app import main
from dndx.cluster.jobs import Outcome
from dndx.kernels import flags
from dndx.pipeline.truth import ground_truth as truth_stage
from dndx.simulation.options import Changes
from dndx.simulation.pair import latent_psnr, simulate_pair
from dndx.store.captures import write_capture
from dndx.store.store import Store
from tests.simulation.answers import read_arrays


def dndx_command(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def store_pair(store, reference, noisy, shape=None):
    """Intensities as a scene shot at ISO 100 and 6400. `shape` claims more than is written."""
    for name, iso, planes in (("long", 100, reference), ("short", 6400, noisy)):
        counts = np.rint(512 + planes * (16383 - 512)).clip(0, 16383).astype(np.uint16)
        levels = {"black_level": (512,) * 4, "clip_low": (0,) * 4, "clip_high": (16383,) * 4}
        labels = {"name": name, "scene": "s", "camera": "Sony A7R", "iso": iso, "digest": name}
        capture = Capture(
            **labels,
            **levels,
            exposure_time=1 / iso,
            cfa="RGGB",
            shape=shape or counts.shape,
            white_level=16383,
        )
        write_capture(Store.open(store, create=True), capture, counts)


@pytest.fixture(scope="module")
def shoot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shoot")
    return dndx.simulate(folder, ["photograph"], isos=[3200], shape=(256, 384), shift=(2.3, -4.6))


def test_run_goes_from_files_to_the_latent_image_and_then_rests(shoot, tmp_path):
    store, answer = tmp_path / "s.zarr", shoot.frames[-1]
    first = dndx_command("run", shoot.folder, store, "--workers", 0, "--json")
    assert first.exit_code == 0, first.stderr
    (told,) = json.loads(first.stdout)["pairs"]
    assert (told["method"], told["verdict"]) == ("matched", "good")
    np.testing.assert_allclose((told["shift_y"], told["shift_x"]), (2.3, -4.6), atol=0.02)
    pair = dndx.open_pairs(store).isel(pair=0).compute()
    latent = read_arrays(shoot.folder, answer["scene"], answer["name"])["latent"]
    real, noisy = (
        latent_psnr(frame.values, latent, pair.valid.values)
        for frame in (pair.ground_truth, pair.noisy)
    )
    assert real > noisy + 6
    assert float(pair.truth_psnr) == pytest.approx(real, abs=1.5)
    again = dndx_command("run", shoot.folder, store, "--workers", 0)
    assert "Captures added: 0, pairs made: 0, pairs kept: 1." in again.stdout
    assert json.loads(dndx_command("info", store, "--json").stdout)["pairs"] == [told]


def test_ground_truth_calibrates_a_store_that_needs_it(shoot, tmp_path):
    dndx.ingest(shoot.folder, tmp_path)
    assert "have no ground truth yet" in dndx_command("info", tmp_path).stderr
    made = dndx_command("ground-truth", tmp_path, "--method", "paper", "--workers", 0)
    assert made.exit_code == 0, made.stderr
    shown = dndx_command("info", tmp_path)
    assert all(word in shown.stdout for word in ("256 × 384", "beta1", "paper", "2.30, -4."))
    assert not shown.stderr


def test_a_bad_file_and_a_lone_frame_do_not_stop_the_rest(shoot, tmp_path):
    source = shutil.copytree(shoot.folder, tmp_path / "source")
    dndx.simulate(source, ["chart"], isos=[800], shape=(96, 128))
    (source / "chart-1" / "chart-1-iso800.dng").write_bytes(b"II*\0" + bytes(500))
    result = dndx_command("run", source, tmp_path / "s.zarr", "--workers", 0)
    assert result.exit_code == 1
    assert "chart-1-iso800.dng" in result.stderr
    assert any(s.startswith("Warning") and "chart-1" in s for s in result.stderr.splitlines())
    assert "pairs made: 1" in result.stdout


def test_a_name_outside_the_locale_is_printed_as_an_escape(shoot, tmp_path):
    dndx.ingest(shoot.folder, tmp_path, camera="Appareil é")
    command = [sys.executable, "-m", "dndx", "info", tmp_path]
    shown = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"Appareil \\xe9" in shown


def other_scene(pair):
    return simulate_pair(seed=9).reference


def half_turned(pair):
    return np.concatenate([pair.reference[..., :110], pair.reference[:, ::-1, 110:]], axis=2)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (other_scene, "not the same scene"),
        (half_turned, "too much motion"),
        (lambda pair: pair.reference / 50, "too dark"),
        (lambda pair: pair.reference * 0, "too dark"),
        (lambda pair: pair.reference * 10, "clipped"),
        (lambda pair: pair.reference * 0 + 1, "clipped"),
    ],
)
def test_the_verdict_says_what_to_reshoot(spoil, advice, tmp_path):
    pair = simulate_pair(changes=Changes())
    store_pair(tmp_path, spoil(pair), pair.noisy)
    assert not dndx.make_ground_truth(tmp_path).failures
    (told,) = dndx.info(tmp_path)["pairs"]
    assert told["verdict"] != "good"
    assert advice in " ".join(told["advice"])
    assert np.isfinite(dndx.open_pairs(tmp_path).ground_truth).all()


def test_tasks_grow_by_one_for_four_blocks_and_a_pass(tmp_path, monkeypatch):
    def tasks(blocks, method):
        store, planes = tmp_path / f"{blocks}{method}", np.eye(64)[None].repeat(4, 0)
        store_pair(store, planes, planes / 2, shape=(4, 1024 * blocks, 1024 * blocks))
        dndx.calibrate(store, camera_files="sony-a7r")
        graphs = []

        def build_only(_, jobs):
            graphs.append(jobs[0].build())
            return Outcome(results={0: None})

        monkeypatch.setattr(truth_stage, "run_jobs", build_only)
        dndx.make_ground_truth(store, method=method)
        return len(set(graphs[0].__dask_graph__()))

    # 48 blocks more, in one pass or three. Sampled fits do not grow, and the larger has no `read`.
    counts = {method: [tasks(n, method) for n in (4, 8)] for method in ("paper", "matched")}
    assert counts == {"paper": [21, 21 + 12 - 1], "matched": [35, 35 + 3 * 12 - 1]}


def test_the_hand_held_pair_of_a_nikon_d5000(shared_data, tmp_path):
    variance = {}
    for method in ("paper", "matched"):
        assert not dndx.run(shared_data / "d5000", tmp_path, method=method).failures
        pair = dndx.open_pairs(tmp_path).isel(pair=0).drop_vars("reference").compute()
        np.testing.assert_allclose(pair.alpha1, 0.253, atol=0.003)
        np.testing.assert_allclose((pair.shift_y, pair.shift_x), (-2.4, -3.9), atol=0.2)
        variance[method] = (pair.ground_truth - pair.noisy) ** 2
    ours, theirs = (float(variance[m].where(pair.valid).mean()) for m in ("matched", "paper"))
    assert ours < 0.75 * theirs
    # Boxes in plane pixels, model-labelled from the picture.
    moved = pair["flags"].values[0] & flags.MOVED > 0
    people, car, branches = np.s_[1320:1400, 635:690], np.s_[1340:, 800:1000], np.s_[:300, 1850:]
    assert min(moved[box].mean() for box in (people, car, branches)) > 0.9
    assert moved[600:1050, 150:1350].mean() < 0.03
