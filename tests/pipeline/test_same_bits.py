"""A store does not depend on the scheduler, nor on how many threads BLAS is allowed."""

import os
import subprocess
import sys

import pytest
import xarray as xr

import dndx

SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@pytest.fixture(scope="module")
def shoot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bits")
    dndx.simulate(folder / "shoot", ["photograph"], isos=[800], shape=(192, 576), seed=800)
    return folder


def run(shoot, workers, threads):
    store = shoot / f"{workers}-{threads}.zarr"
    command = [sys.executable, "-m", "dndx", "run", shoot / "shoot", store, f"--workers={workers}"]
    environment = os.environ | dict.fromkeys(SETTINGS, str(threads))
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return dndx.open_pairs(store).compute(), dndx.open_noise(store).compute()


def test_threads_and_a_cluster_give_the_same_bits_under_any_setting(shoot):
    expected = run(shoot, workers=0, threads=1)
    for workers in (0, 1):
        for each in zip(run(shoot, workers, threads=2), expected, strict=True):
            xr.testing.assert_identical(*each)


def test_a_kernel_gives_the_same_bits_when_just_compiled_as_from_the_cache(tmp_path):
    program = """if True:
        import sys, numpy as np
        from dndx.truth.kernels.residual.cell_sums import cell_sums
        mean, noisy = np.random.default_rng(0).random((2, 4, 32, 256), np.float32)
        sums = cell_sums(mean, noisy, np.zeros(mean.shape, "u1"), np.ones((4, 2)), 8, 0.1, False)
        sys.stdout.buffer.write(b"".join(part.tobytes() for part in sums))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", program]
    compiled, cached = (subprocess.check_output(command, env=environment) for _ in range(2))
    assert compiled == cached
