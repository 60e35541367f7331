from dataclasses import dataclass
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dndx
from dndx.cluster.jobs import Job, run_jobs
from dndx.graphs import frames
from dndx.graphs.tasks import gathered, task
from dndx.simulation.pair import simulate_pair

NOISE = (1e-3, 1e-5)
STAGES = {
    "ground_truth": lambda f, n: dndx.ground_truth(f.reference, f.noisy, clip=(0, n)),
    "paper": lambda f, n: dndx.ground_truth(f.reference, f.noisy, noise=(n, 0), method="paper"),
    "estimate_shift": lambda f, n: dndx.estimate_shift(f.reference, f.noisy, rigid=n > 1),
    "estimate_noise": lambda f, n: dndx.estimate_noise(f.noisy, cfa=("RGGB", "GRBG")[n - 1]),
    "fit_tobit": lambda f, n: dndx.fit_tobit(f.reference, f.noisy, reference_noise=(n, 0)),
    "shift": lambda f, n: dndx.shift(f.noisy, n / 4, 0),
    "guided_filter": lambda f, n: dndx.guided_filter(f.reference, f.noisy, eps=n),
    "clipped_mean": lambda f, n: dndx.clipped_mean(f.noisy, (n, 0)),
    "vst": lambda f, n: dndx.vst(f.noisy, n * dndx.estimate_noise(f.noisy)),
    "to_srgb": lambda f, n: dndx.to_srgb(f.noisy, white_balance=[n] * 4, colour_matrix=np.eye(3)),
    "psnr": lambda f, n: dndx.psnr(f.noisy, f.reference, peak=n),
    "ssim": lambda f, n: dndx.ssim(f.noisy, f.reference, peak=n),
}


@dataclass(frozen=True)
class Record:
    value: object


class Row(NamedTuple):
    value: object


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("name", STAGES)
def test_equal_calls_give_equal_keys_and_other_calls_other_keys(name, monkeypatch):
    monkeypatch.setattr(frames, "_SMALL_FRAME", 0)

    def keys(seed, option, chunked):
        pair = simulate_pair("flat", shape=(32, 32), seed=seed).to_dataset()
        result = STAGES[name](pair.chunk(x=8) if chunked else pair, option)
        return set(result.__dask_graph__()), set(dask.core.flatten(result.__dask_keys__()))

    for chunked in (True, False):
        every, results = keys(0, 1, chunked)
        assert keys(0, 1, chunked)[0] == every
        assert not results & (keys(1, 1, chunked)[1] | keys(0, 2, chunked)[1])


def test_a_job_runs_again_while_an_equal_one_is_still_held(client, tmp_path):
    def build():
        return task("write", (tmp_path / "file").write_text, "again")

    held = client.compute(build())
    held.result()
    (tmp_path / "file").unlink()
    assert not run_jobs("stage", [Job("job", build)]).failures
    assert (tmp_path / "file").read_text() == "again"


def test_lazy_values_are_found_inside_containers():
    one, ones = task("one", int, "1"), da.ones(3, chunks=1)
    nested = [Record((one, Row({"a": [one, 2]}))), "one", (len, "ab")]
    expected = [Record((1, Row({"a": [1, 2]}))), "one", (len, "ab")]
    assert task("same", lambda value: value, nested).compute() == expected
    assert task("sum", np.sum, ones).compute() == 3


@pytest.mark.parametrize("shape", [(2, 3), (7, 11)])
def test_gathered_blocks_keep_their_places(shape):
    grid = np.arange(np.prod(shape)).reshape(shape).tolist()
    lazy = [[task("block", int, value) for value in row] for row in grid]
    assert task("all", list, gathered("gather", lazy)).compute() == grid


def test_blas_has_one_thread_in_a_task_and_its_own_number_after_it():
    task("warm_up", int).compute()
    with threadpool_limits(2, "blas"):
        assert task("count", blas_threads).compute() == {1}
        assert blas_threads() == {2}
