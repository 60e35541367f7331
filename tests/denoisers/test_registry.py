import functools
import importlib
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from dndx import denoisers
from dndx.errors import DndxError, UsageError


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder. What is imported from it is forgotten after the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def write(path, answer, preamble=""):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"{preamble}\ndef f(noisy, nlf):\n    return {answer}\n")


def answer(spec):
    return denoisers.get(spec)(None, {})


def offer(folder, line):
    """Install a package that declares one entry point."""
    info = folder / "site" / "plugin-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[dndx.denoisers]\n{line}\n")
    sys.path.append(str(info.parent))


def test_the_papers_eight_are_built_in_and_travel_to_workers():
    eight = {"bm3d", "wnnm", "ksvd", "epll", "foe", "ncsr", "mlp", "tnrd"}
    assert set(denoisers.names()[:8]) == eight
    assert pickle.loads(pickle.dumps(denoisers.get("BM3D"))) == denoisers.get("bm3d")
    assert len({denoisers.get(name).fingerprint() for name in eight}) == 8


def test_a_callable_or_an_installed_function_is_taken_as_it_is(folder):
    assert denoisers.get(np.add) is np.add
    assert denoisers.get("numpy.linalg:norm") is np.linalg.norm


def test_modules_packages_and_paths_are_found_from_the_current_folder(folder):
    write(folder / "mine.py", 1)
    write(folder / "lab" / "nets.py", 2)
    write(folder / "some where" / "net-v1.2.py", "helper.VALUE", "import helper")
    (folder / "some where" / "helper.py").write_text("VALUE = 3")
    specs = ["mine:f", "mine.py:f", "lab.nets:f", "some where/net-v1.2.py:f"]
    assert [answer(spec) for spec in specs] == [1, 1, 2, 3]
    function = denoisers.get("mine:f")
    assert pickle.loads(pickle.dumps(function)) is function


def test_files_of_one_name_are_told_apart(folder):
    write(folder / "a" / "model.py", 1)
    write(folder / "b" / "model.py", 2)
    assert [answer(f"{place}/model.py:f") for place in "aba"] == [1, 2, 1]


def test_a_file_named_like_an_installed_module_is_used_without_hiding_it(folder):
    write(folder / "pickle.py", 7)
    assert answer("pickle:f") == 7
    assert sys.modules["pickle"] is pickle


def test_an_edit_of_the_file_or_of_its_neighbour_is_what_runs(folder):
    for own, neighbours in ((1, 10), (2, 10), (2, 20)):  # all within a second, and of one size
        write(folder / "network.py", f"{own} + helper.VALUE", "import helper")
        (folder / "helper.py").write_text(f"VALUE = {neighbours}")
        assert answer("network:f") == own + neighbours


def test_a_module_that_the_user_imported_serves_until_it_is_edited(folder):
    write(folder / "network.py", "GAIN", "GAIN = 1")
    sys.path.append(str(folder))
    importlib.import_module("network").GAIN = 5
    assert answer("network:f") == 5
    write(folder / "network.py", "GAIN", "GAIN = 2")
    assert answer("network:f") == 2


def test_a_file_of_weights_stands_for_its_method_with_those_weights(folder):
    shipped, noisy = denoisers.get("epll"), np.random.default_rng(0).normal(size=(24, 24))
    shutil.copy(Path(denoisers.__file__).with_name("weights") / "epll.npz", "mine.npz")
    mine = denoisers.get(Path("mine.npz"))
    np.testing.assert_array_equal(mine(noisy, {"sigma": 1}), shipped(noisy, {"sigma": 1}))
    before = mine.fingerprint()
    Path("mine.npz").write_text("spoilt")
    assert mine.fingerprint() != before
    with pytest.raises(DndxError, match=r"mine\.npz"):
        mine(noisy, {"sigma": 1})


def test_an_entry_point_is_listed_and_loaded(folder):
    offer(folder, "shiny = shiny_plugin:f")
    write(folder / "site" / "shiny_plugin.py", 5)
    assert "shiny" in denoisers.names()
    assert answer("shiny") == 5


def test_a_broken_entry_point_is_named(folder):
    offer(folder, "shiny = gone_plugin:f")
    with pytest.raises(DndxError, match=r"'shiny'.*gone_plugin:f"):
        denoisers.get("shiny")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bm3", "did you mean 'bm3d'"),
        ("mine.py", "write it as mine.py:function"),
        ("mine:", "incomplete"),
        ("mine:g", "mine.py has no 'g'"),
        ("mine:VALUE", "cannot be called"),
        ("absent.net:f", "no module 'absent.net'"),
        ("absent.py:f", "no file"),
        (3, "not 3"),
    ],
)
def test_a_wrong_spec_says_what_to_do(folder, spec, message):
    write(folder / "mine.py", 1, "VALUE = 3")
    with pytest.raises(UsageError, match=message):
        denoisers.get(spec)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("import absent_package", "absent_package"),
        ("raise SystemExit(3)", "SystemExit"),
        ("(", "SyntaxError"),
    ],
)
def test_a_module_that_fails_to_load_is_reported_and_can_be_mended(folder, line, cause):
    write(folder / "mine.py", 1, line)
    with pytest.raises(DndxError, match=f"importing mine raised .*{cause}"):
        denoisers.get("mine:f")
    write(folder / "mine.py", 1)
    assert answer("mine:f") == 1


def test_the_mark_for_all_channels_holds_on_methods_and_beneath_partials():
    class Network:
        def run(self, noisy, nlf, gain=1):
            return gain * noisy

    marked = denoisers.all_channels(Network().run)
    assert denoisers.wants_all_channels(functools.partial(marked, gain=2))
    assert marked(3, {}) == 3
    assert not denoisers.wants_all_channels(Network().run)
