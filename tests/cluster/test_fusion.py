import time
from functools import partial

import dask
import numpy as np
import pytest

import dndx
from dndx.cluster.fusion import fused
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import task, tree_sum


def executed(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize(
    ("jobs", "active", "tasks"), [(1, None, 9), (2, None, 2), (3, None, 2 + 9), (2, False, 2 * 9)]
)
def test_a_job_is_one_task_unless_threads_would_stand_idle(client, jobs, active, tasks):
    def build(n):
        return tree_sum("sum", [task("part", abs, -n * i) for i in range(8)])

    before = executed(client)
    with dask.config.set({"optimization.fuse.active": active}):
        outcome = run_jobs("stage", [Job("job", partial(build, n)) for n in range(jobs)], fuse=True)
    assert outcome.results == {n: 28 * n for n in range(jobs)}
    assert executed(client) - before == tasks


def test_a_graph_that_cannot_be_built_on_the_worker_is_named(client):
    def refuse():
        raise DndxError("no graph")

    jobs = [Job("bad", refuse), Job("good", partial(task, "step", abs, -1))]
    outcome = run_jobs("stage", jobs, fuse=True)
    assert (outcome.results, outcome.failures) == ({1: 1}, [Failure("bad", "no graph")])


def test_a_cancelled_job_stops_between_its_tasks(client, tmp_path):
    def build():
        def step(n, _):
            (tmp_path / str(n)).touch()
            time.sleep(0.05)

        last = None
        for n in range(400):
            last = task("step", step, n, last)
        return last

    def is_busy(dask_worker):
        return bool(dask_worker.state.executing)

    future = client.compute(fused("stage", build))
    while not (tmp_path / "0").exists():
        time.sleep(0.01)
    future.cancel()
    while any(client.run(is_busy).values()):
        time.sleep(0.01)
    assert not (tmp_path / "399").exists()


def test_fused_pairs_have_the_bits_of_those_made_on_threads(cluster, tmp_path):
    dndx.simulate(tmp_path / "shoot", isos=[3200], shape=(256, 384))
    dndx.run(tmp_path / "shoot", tmp_path / "threads")
    with cluster.get_client() as client:
        before = executed(client)
        assert not dndx.run(tmp_path / "shoot", tmp_path / "fused").failures
        assert executed(client) - before == 2 * 5  # two files, calibration, defects and truth
    ours, theirs = (dndx.open_pairs(tmp_path / name) for name in ("fused", "threads"))
    np.testing.assert_array_equal(ours.ground_truth, theirs.ground_truth)
