import shutil

import pytest
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import dndx
from dndx.store.store import Store

_QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
)


@pytest.fixture
def store(tmp_path):
    return Store.open(tmp_path / "store.zarr", create=True)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def shoot(tmp_path_factory):
    """A folder with `shoot` and a scored `shoot.zarr`: two scenes at two ISOs. Do not change it."""
    folder = tmp_path_factory.mktemp("views")
    dndx.simulate(folder / "shoot", isos=[800, 6400], shape=(256, 384))
    assert not dndx.run(folder / "shoot", folder / "shoot.zarr").failures
    denoisers = {"blur": _blur, "_<i>$\\x{$": _blur_more}
    assert not dndx.benchmark(folder / "shoot.zarr", denoisers, crops=2, crop_size=96).failures
    return folder


def _blur(noisy, nlf):
    return gaussian_filter(noisy, 0.5, axes=(0, 1))


def _blur_more(noisy, nlf):
    return gaussian_filter(noisy, 1.0, axes=(0, 1))


@pytest.fixture
def page():
    """A page in a browser of its own: Playwright's event loop must not outlive the test."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        pytest.skip("needs a browser: install Chromium, so that `chromium` is on PATH")
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the `test` extra")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=found, args=_QUIET)
        opened = browser.new_page(viewport={"width": 1400, "height": 700})
        opened.set_default_timeout(120_000)
        playwright.expect.set_options(timeout=120_000)
        yield opened
        browser.close()
