import shutil

import pytest
from click.testing import CliRunner

from dndx.cli.app import main
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair


@pytest.fixture(scope="session")
def two_scenes(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenes") / "store"
    store = Store.open(path, create=True)
    add_pair(store, "attic", cfa="GRBG")
    add_pair(store, "yard", cfa="GBRG", seed=1, camera="Beta Two")
    return path


@pytest.fixture
def store(two_scenes, tmp_path):
    """Two scenes of 96 by 144 pixels, from cameras of different Bayer phase."""
    return shutil.copytree(two_scenes, tmp_path / "store")


@pytest.fixture
def empty(tmp_path):
    return Store.open(tmp_path / "empty", create=True)


@pytest.fixture
def dndx_command(tmp_path, monkeypatch):
    """Runs a command on threads, in the test's folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nowhere")  # so that the path is restored afterwards

    def run(*words):
        words = [*map(str, words), "--workers", "0"]
        return CliRunner().invoke(main, words, catch_exceptions=False)

    return run
