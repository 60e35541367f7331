"""What a user sees of a run on their own client, and what they can do meanwhile."""

import _thread
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import distributed
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split

import dndx
from dndx.cluster.jobs import Job, run_jobs
from dndx.graphs.tasks import task


@pytest.fixture(scope="module")
def shoot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shoot")
    dndx.simulate(folder, ["photograph", "chart"], isos=[800, 3200], shape=(256, 384))
    return folder


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def bar(cluster, name):
    """The states that the dashboard's Progress panel draws."""
    prefix = cluster.scheduler.task_prefixes.get(name)
    states = prefix.states.items() if prefix else ()
    return {state: n for state, n in states if n and state != "forgotten"}


def steps_of_pairs(keys):
    """By the pair that each key names. The stages' own bars are in capitals."""
    found = {}
    for key in keys:
        step, pair = re.fullmatch(r"(\w+)-[0-9a-f]+-(.+)", key).groups()
        if step.islower():
            found.setdefault(pair, Counter())[step] += 1
    return found


@pytest.mark.parametrize("method", ["matched", "paper"])
def test_a_pair_is_the_same_named_graph_on_threads_and_on_a_busy_cluster(
    method, shoot, cluster, tmp_path
):
    for store in ("threads", "cluster"):
        dndx.ingest(shoot, tmp_path / store)
        dndx.calibrate(tmp_path / store)
    on_threads = []

    def note(key, *_):
        on_threads.append(key)

    with Callback(pretask=note), pytest.MonkeyPatch.context() as patch:
        patch.setattr("dndx.cluster.executors.CPU_COUNT", 1)  # dask's callbacks serve one graph
        made = dndx.make_ground_truth(tmp_path / "threads", method=method).made
    with cluster.get_client() as client, distributed.get_task_stream(client) as stream:
        assert not dndx.make_ground_truth(tmp_path / "cluster", method=method).failures
    steps = steps_of_pairs(t["key"] for t in stream.data if "-" in t["key"][:20])
    assert steps == steps_of_pairs(on_threads)
    assert steps.keys() == {pair.label for pair in made}
    assert len(made) == 4
    for own in steps.values():
        assert own.keys() >= {"read", "tobit", "guided_filter", "commit"}
    read = [t["nbytes"] for t in stream.data if key_split(t["key"]) == "read"]
    assert all(1 < size / (2 * 256 * 384 * 2) < 1.01 for size in read)
    ours, theirs = (dndx.open_pairs(tmp_path / name) for name in ("cluster", "threads"))
    np.testing.assert_array_equal(ours.ground_truth, theirs.ground_truth)


def test_a_stages_bar_counts_all_its_jobs_and_those_that_failed(cluster, client):
    def held(n):
        distributed.secede()
        distributed.Event(f"job {n}").wait()
        return 1 / n

    def faults(result):
        return "half of it failed" if result == 0.5 else None

    jobs = [Job(f"pair {n}", partial(task, "step", held, n), faults) for n in range(12)]
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_jobs, "stage", jobs)
        try:
            until(lambda: bar(cluster, "STAGE") == {"no-worker": 1, "waiting": 11})
            for n in range(5):
                distributed.Event(f"job {n}").set()
            shown = {"memory": 3, "erred": 2, "no-worker": 1, "waiting": 6}
            until(lambda: bar(cluster, "STAGE") == shown)
        finally:
            for n in range(12):
                distributed.Event(f"job {n}").set()
    assert [failure.item for failure in running.result().failures] == ["pair 0"]
    until(lambda: not cluster.scheduler.tasks)


def test_a_denoiser_that_raises_fails_on_the_dashboard(shoot, client, tmp_path):
    def broken(noisy, nlf):
        raise ValueError("no weights")

    dndx.run(shoot, tmp_path)
    with distributed.get_task_stream(client) as stream:
        assert dndx.benchmark(tmp_path, broken, spaces="raw", crops=1, crop_size=64).failures
        client.submit(int).result()
    failed = [t["key"] for t in stream.data if t["status"] == "error"]
    assert len(failed) == 4
    assert all("broken" in key for key in failed)


def busy_jobs(built):
    def build():
        built.append(None)
        return task("commit", len, [task("pass", time.sleep, 0.05) for _ in range(4)])

    return [Job("pair", build)] * 400


def test_the_users_own_computation_does_not_wait_for_the_run(client):
    built, seen = [], []

    def user():
        until(lambda: len(built) > 5)
        seen.extend([int(da.ones(40, chunks=1).sum().compute(scheduler=client)), len(built)])
        _thread.interrupt_main()

    threading.Thread(target=user).start()
    with pytest.raises(KeyboardInterrupt):
        run_jobs("stage", busy_jobs(built))
    assert seen[0] == 40
    assert seen[1] < 100


def test_ctrl_c_leaves_no_task_though_its_traceback_is_kept(cluster, client):
    built = []

    def user():
        until(lambda: len(built) > 5)
        _thread.interrupt_main()

    threading.Thread(target=user).start()
    with pytest.raises(KeyboardInterrupt) as kept:
        run_jobs("stage", busy_jobs(built))
    until(lambda: not cluster.scheduler.tasks)
    assert kept.traceback
    assert len(built) < 100
