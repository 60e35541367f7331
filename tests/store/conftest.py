from types import SimpleNamespace

import pytest

from dndx.store.store import Store
from tests.store.made_up import add_capture, add_noise, add_pair


@pytest.fixture
def store(tmp_path):
    return Store.open(tmp_path / "store.zarr", create=True)


@pytest.fixture(scope="session")
def filled(tmp_path_factory):
    """Five pairs in three scenes, of 2 by 2 chunks a frame. Tests only read it."""
    path = tmp_path_factory.mktemp("filled") / "store.zarr"
    store, counts, truths = Store.open(path, create=True), {}, {}

    def add(scene, name, **labels):
        capture, counts[scene, name] = add_capture(
            store, name, scene=scene, size=(270, 300), seed=len(counts), **labels
        )
        return capture

    for scene, isos in {"hall": (800, 3200), "lone": (800,), "yard": (800, 3200)}.items():
        references = [add(scene, f"base{n}") for n in range(2 if scene == "yard" else 1)]
        for iso in isos:
            noisy = add(scene, f"iso{iso}", iso=iso, exposure_time=1 / iso)
            truths[scene, iso] = add_pair(store, noisy, references, seed=len(truths))
    add_noise(store, "Alpha", [100, 800, 3200])
    return SimpleNamespace(path=path, counts=counts, truths=truths)
