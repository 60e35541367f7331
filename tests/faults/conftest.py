import shutil
import sys
from types import SimpleNamespace

import pytest

import dndx
from tests.faults.commands import contents

collect_ignore_glob = ["gate/*"] if sys.platform != "win32" else ["*"]  # POSIX signals


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """Two scenes of one pair each, two chunks a frame, and what a run without faults makes."""
    folder = tmp_path_factory.mktemp("undisturbed")
    source, store = folder / "shoot", folder / "store.zarr"
    for iso in (800, 6400):
        dndx.simulate(folder / str(iso), ["photograph"], isos=[iso], shape=(192, 576), seed=iso)
        (source / f"scene{iso}").mkdir(parents=True)
        for frame in (folder / str(iso)).glob("*/*.dng"):
            name = "base" if "reference" in frame.name else "noisy"
            frame.rename(source / f"scene{iso}" / f"{name}.dng")
    result = dndx.run(source, store)
    assert (len(result.made), result.failures) == (2, [])
    return SimpleNamespace(source=source, store=store, contents=contents(store))


@pytest.fixture
def finished(undisturbed, tmp_path):
    """A shoot and its finished store, both free to change."""
    source = shutil.copytree(undisturbed.source, tmp_path / "shoot")
    dndx.run(source, tmp_path / "store.zarr")
    return SimpleNamespace(source=source, store=tmp_path / "store.zarr")
