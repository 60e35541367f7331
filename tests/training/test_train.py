import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data

import dndx
from dndx.cli.app import main
from dndx.errors import DndxError, UsageError
from dndx.training import epll, foe, mlp, tnrd
from dndx.training.train import read_grey

loop = importlib.import_module("dndx.training.train")


@pytest.fixture(autouse=True)
def small_models(monkeypatch):
    monkeypatch.setattr(epll, "COMPONENTS", 8)
    monkeypatch.setattr(epll, "BATCH", 2000)
    monkeypatch.setattr(mlp, "WIDTH", 24)
    monkeypatch.setattr(mlp, "BATCH", 272)
    for method in (foe, tnrd):
        monkeypatch.setattr(method, "CROP_SIDE", 20)


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for name in ("astronaut", "coins", "coffee"):
        Image.fromarray(getattr(data, name)()[::2, ::2]).save(folder / f"{name}.png")
    return folder


def _effort(name, updates):
    return updates / max(importlib.import_module(f"dndx.training.{name}").RECIPE.steps.values())


def _same(first, second):
    with np.load(first) as a, np.load(second) as b:
        return all(np.array_equal(a[key], b[key]) for key in a if key != "settings")


def _interrupt(monkeypatch, after, *arguments, **options):
    def stop(done, total):
        if after in (done, done - total):
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(KeyboardInterrupt):
        dndx.train(*arguments, on_update=stop, **options)


@pytest.mark.parametrize("name", loop.TRAINED)
def test_training_improves_on_its_starting_point(name, pictures, tmp_path):
    clean = data.camera()[80:176, 200:296].astype(np.float32)
    noisy = clean + 25 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    errors = []
    for updates in (1, 50):
        path = dndx.train(
            name, pictures, tmp_path / f"{updates}.npz", effort=_effort(name, updates)
        )
        errors.append(np.mean((dndx.denoisers.get(str(path))(noisy, {"sigma": 25}) - clean) ** 2))
    assert errors[1] < 0.97 * errors[0]


@pytest.mark.parametrize("name", loop.TRAINED)
def test_a_run_that_was_interrupted_twice_ends_as_an_unbroken_one(
    name, pictures, tmp_path, monkeypatch
):
    effort = _effort(name, 6)
    unbroken = dndx.train(name, pictures, tmp_path / "unbroken.npz", effort=effort)
    resumed, updates = tmp_path / "resumed.npz", []

    for after in (3, -2):
        _interrupt(monkeypatch, after, name, pictures, resumed, effort=effort)
    assert not resumed.exists()
    dndx.train(name, pictures, resumed, effort=effort, on_update=lambda *at: updates.append(at))

    assert len(updates) == 2
    assert _same(unbroken, resumed)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["resumed.npz", "unbroken.npz"]


def test_the_seed_matters_and_held_out_pictures_do_not(pictures, tmp_path):
    more = tmp_path / "more"
    more.mkdir()
    for path in pictures.iterdir():
        (more / path.name).write_bytes(path.read_bytes())
    Image.fromarray(data.camera()).save(more / "z.png")

    plain = dndx.train("tnrd", pictures, tmp_path / "plain.npz", effort=1e-6)
    held = dndx.train("tnrd", more, tmp_path / "held.npz", effort=1e-6, hold_out=1)
    seeded = dndx.train("tnrd", pictures, tmp_path / "seeded.npz", effort=1e-6, seed=1)

    assert _same(plain, held)
    assert not _same(plain, seeded)


def test_another_runs_checkpoint_is_refused_and_kept(pictures, tmp_path, monkeypatch):
    output, checkpoint = tmp_path / "foe.npz", tmp_path / "foe.npz.checkpoint"
    _interrupt(monkeypatch, 1, "foe", pictures, output)
    before = checkpoint.read_bytes()

    with pytest.raises(DndxError, match="differs in seed, pictures"):
        dndx.train("foe", pictures, output, seed=1, hold_out=1)
    assert checkpoint.read_bytes() == before

    checkpoint.write_bytes(before[: len(before) // 2])
    with pytest.raises(DndxError, match="checkpoint is damaged"):
        dndx.train("foe", pictures, output)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "holds no picture"),
        (lambda path: path.write_text("text"), "bad.tif cannot be read"),
        (lambda path: Image.new("L", (80, 20)).save(path), "bad.tif is 80×20"),
        (lambda path: Image.new("F", (80, 80)).save(path), "bad.tif holds 32-bit"),
    ],
)
def test_unusable_pictures_are_named_before_anything_is_written(write, message, tmp_path):
    write(tmp_path / "bad.tif")
    with pytest.raises(DndxError, match=message):
        dndx.train("foe", tmp_path, tmp_path / "out" / "foe.npz")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "wrong",
    [{"effort": 0}, {"effort": np.nan}, {"seed": -1}, {"hold_out": -1}, {"output": "weights.pt"}],
)
def test_wrong_options_are_refused(wrong, pictures):
    with pytest.raises(UsageError):
        dndx.train("foe", pictures, **wrong)


def test_sixteen_bit_pictures_have_the_scale_of_eight_bit_ones(tmp_path):
    Image.fromarray(data.camera().astype(np.uint16) * 257).save(tmp_path / "deep.png")
    np.testing.assert_allclose(read_grey(tmp_path / "deep.png"), data.camera(), atol=1e-4)


def test_the_command_writes_weights_once(pictures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = ["train", "foe", str(pictures), "--effort", "0.002", "--json"]

    first = CliRunner().invoke(main, call)
    written = Path(json.loads(first.stdout)["weights"]).read_bytes()
    second = CliRunner().invoke(main, call)
    untrained = CliRunner().invoke(main, ["train", "bm3d", str(pictures)])

    assert (first.exit_code, second.exit_code, untrained.exit_code) == (0, 1, 2)
    assert "foe: 5 of 5" in first.stderr
    assert "foe.npz exists" in second.stderr
    assert Path("foe.npz").read_bytes() == written
    assert "epll, foe, mlp, tnrd" in untrained.stderr


def test_the_shipped_weights_are_small_and_follow_todays_recipes():
    files = sorted(Path(dndx.denoisers.__file__).with_name("weights").glob("*.npz"))
    assert [path.stem for path in files] == list(loop.TRAINED)
    assert sum(path.stat().st_size for path in files) < 15e6
    for path in files:
        with np.load(path) as stored:
            steps = dict(json.loads(str(stored["settings"]))["steps"])
        assert steps == importlib.import_module(f"dndx.training.{path.stem}").RECIPE.steps
