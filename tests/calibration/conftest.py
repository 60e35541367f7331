import numpy as np
import pytest


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def rng():
    return np.random.default_rng(0)
