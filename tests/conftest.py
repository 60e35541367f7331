import os
import signal
from pathlib import Path

import dask
import pytest

import dndx

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure():
    # A shell's background jobs ignore Ctrl-C, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # No test's store has to outlast a power cut. tests/faults checks when the flushes come.
    os.fsync = lambda descriptor: None


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real camera files in ../shared/data, which may not be redistributed")
    return SHARED_DATA


@pytest.fixture(scope="session")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    # It idles for most of the run, and would take a tenth of the machine to watch itself.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with dask.config.set(quiet):
        local = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with local:
        yield local


@pytest.fixture
def client(cluster):
    """The active client of a two-process cluster, for the length of one test."""
    from distributed import Client

    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def no_compute():
    """`with no_compute():` fails if anything is computed inside."""

    def refuse(*args, **kwargs):
        raise AssertionError("building the graph computed something")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """What `dndx demo` leaves. Copy it before changing it."""
    return dndx.demo(tmp_path_factory.mktemp("demo")).shoot.parent
