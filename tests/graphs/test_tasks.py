from dataclasses import dataclass
from urllib.parse import quote

import dask
import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dndx
from dndx.cluster.jobs import Job, run_jobs
from dndx.graphs import frames
from dndx.graphs.tasks import HasLazyFields, task, task_key, total, tree_sum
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
class Record(HasLazyFields):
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
    nested = [Record((one, Record([one, 2]))), "one", (len, "ab")]
    expected = [Record((1, Record([1, 2]))), "one", (len, "ab")]
    assert task("same", lambda value: value, nested).compute() == expected
    assert task("sum", np.sum, ones).compute() == 3


def test_a_sum_has_the_same_bits_in_one_task_as_in_many():
    parts = np.random.default_rng(0).normal(size=(100, 50)).astype(np.float32)
    assert np.array_equal(tree_sum("sum", list(parts)).compute(), total(list(parts)))
    assert not np.array_equal(sum(parts), total(list(parts)))


@pytest.mark.parametrize("name", ["desk", "a-b/c", "书" * 90, "\udcff<b>"])
def test_a_key_is_grouped_by_its_step_and_can_name_a_file(name, tmp_path):
    key = task_key("guided_filter", name, "0" * 48)
    assert dask.utils.key_split(key) == "guided_filter"
    (tmp_path / quote(key, safe="")).touch()


def test_blas_has_one_thread_in_a_task_and_its_own_number_after_it():
    task("warm_up", int).compute()
    with threadpool_limits(2, "blas"):
        assert task("count", blas_threads).compute() == {1}
        assert blas_threads() == {2}
