import logging
import os
import platform
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from functools import partial

import dask
import distributed
import pytest
from click.testing import CliRunner

from dndx.cli.app import main
from dndx.cluster import connect as cluster
from dndx.cluster import executors, progress
from dndx.cluster.connect import ClusterOptions, connect
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.graphs.tasks import task
from dndx.store.filesystem import UnusableStoreError


@pytest.fixture(params=["threads", "cluster"])
def width(request):
    """How many graphs may be in flight."""
    if request.param == "threads":
        return executors.CPU_COUNT
    return sum(request.getfixturevalue("client").nthreads().values()) + 1


def failing(error):
    def fail():  # nested, so that workers need not import this file
        raise error

    return fail


def test_failures_are_named_and_the_rest_go_on(width):
    jobs = [
        Job("first", partial(task, "step", abs, -1)),
        Job("unbuilt", failing(DndxError("no graph"))),
        Job("bad file", partial(task, "step", failing(DndxError("is damaged")))),
        Job("bug", partial(task, "step", divmod, 1, 0)),
        Job("last", partial(task, "step", abs, -5)),
    ]
    outcome = run_jobs("stage", jobs)
    assert list(outcome.results.items()) == [(0, 1), (4, 5)]
    assert outcome.failures[:2] == [
        Failure("unbuilt", "no graph"),
        Failure("bad file", "is damaged"),
    ]
    assert outcome.failures[2].reason.startswith("ZeroDivisionError")


def test_graphs_are_built_as_others_end_and_a_full_disk_stops_them(width):
    built = []

    def build():
        built.append(None)
        return task("step", failing(UnusableStoreError("full")))

    with pytest.raises(UnusableStoreError):
        run_jobs("stage", [Job("job", build)] * (width + 20))
    assert len(built) == width


def test_light_jobs_travel_in_batches_and_a_bad_one_fails_alone(client, monkeypatch):
    calls = Counter()

    def counted(name, method, *args, **options):
        calls[name] += 1
        return method(*args, **options)

    for name in ("get", "gather", "map"):
        monkeypatch.setattr(client, name, partial(counted, name, getattr(client, name)))
    for name in ("jobs._SECONDS_TO_BUILD", "jobs._SECONDS_TO_COLLECT"):
        monkeypatch.setattr(f"dndx.cluster.{name}", 600)
    jobs = [Job(f"job {n}", partial(task, "step", abs, -n)) for n in range(100)]
    assert run_jobs("stage", jobs, light=True).results == dict(enumerate(range(100)))
    assert 0 < max(calls.values()) < 25

    jobs[3] = Job("no pickle", partial(task, "step", repr, threading.Lock()))
    jobs[5] = Job("bug", partial(task, "step", divmod, 1, 0))
    outcome = run_jobs("stage", jobs[:8], light=True)
    assert outcome.results == {n: n for n in (0, 1, 2, 4, 6, 7)}
    assert [failure.item for failure in outcome.failures] == ["no pickle", "bug"]


def test_a_job_that_crashes_its_worker_does_not_take_its_neighbour_along(tmp_path):
    began = tmp_path / "began"

    def neighbour():
        if not began.exists():
            began.touch()
            time.sleep(600)  # until the crash
        return "done"

    def crash():
        while not began.exists():
            time.sleep(0.01)
        os._exit(1)

    jobs = [Job(f.__name__, partial(task, "step", f)) for f in (neighbour, crash)]
    options = {"n_workers": 1, "threads_per_worker": 2, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard": False}
    patient = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in patient.items()}),
        distributed.Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options),
    ):
        outcome = run_jobs("stage", jobs)
    assert outcome.results == {0: "done"}
    (failure,) = outcome.failures
    assert failure.item == "crash"
    assert "killed several workers" in failure.reason


def test_an_adaptive_cluster_grows_though_few_graphs_are_in_flight(monkeypatch):
    monkeypatch.setattr("dndx.cluster.jobs._SECONDS_TO_ESTIMATE", 0.2)
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    options |= {"host": "127.0.0.1", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as local,
        distributed.Client(local) as client,
    ):
        local.adapt(minimum=1, maximum=4, interval="100ms")
        workers, tasks = [], []

        def build():
            workers.append(len(local.scheduler.workers))
            tasks.append(sum(key.startswith("pass") for key in list(local.scheduler.tasks)))
            step = None
            for _ in range(8):  # as in a pair: short passes, each waiting for the last
                step = task("pass", lambda _: time.sleep(0.1), step)
            return step

        assert not run_jobs("stage", [Job("pair", build)] * 24).failures
        client.submit(int).result()
        assert not local.scheduler.unrunnable
    assert max(workers) >= 3
    assert max(tasks) <= 8 * 6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
@pytest.mark.parametrize(("threshold", "is_kept"), [("65536", True), ("4096", False)])
def test_freed_memory_is_kept_only_in_place_of_dasks_default(threshold, is_kept):
    program = """if True:
        import resource
        from dndx.cluster.allocator import keep_freed_memory
        keep_freed_memory()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            b"x" * 2**20
        print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    """
    others = {name: word for name, word in os.environ.items() if "MALLOC" not in name}
    environment = others | {"MALLOC_TRIM_THRESHOLD_": threshold}
    faults = int(subprocess.check_output([sys.executable, "-c", program], env=environment))
    assert (faults < 1000) == is_kept


def test_a_log_gets_a_line_now_and_then_with_the_time_left(caplog, monkeypatch):
    clock = iter([0, 10, 11, 30, 31])
    with caplog.at_level(logging.INFO, "dndx"), monkeypatch.context() as patch:
        patch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
        with progress.progress("ingest", 4) as advance:
            for _ in range(4):
                advance()
    assert caplog.messages == [
        "ingest: 1 of 4, 0:00:30 left",
        "ingest: 3 of 4, 0:00:10 left",
        "ingest: 4 of 4, 0:00:00 left",
    ]


def test_a_terminal_gets_a_bar(caplog, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with caplog.at_level(logging.INFO, "dndx"), progress.progress("[b]ingest", 3) as advance:
        advance()
    shown = capsys.readouterr()
    assert shown.out == ""
    assert all(part in shown.err for part in ("[b]ingest", "1/3", "left"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "for a local cluster"),
        ({"workers": 0, "performance_report": "a.html"}, "needs a cluster"),
        ({"workers": 0, "memory_limit": "1GB"}, "needs a cluster"),
        ({"performance_report": "no/such/folder/a.html"}, "does not exist"),
        ({"memory_limit": "150MB"}, "would have 150MB"),
    ],
)
def test_options_that_cannot_work_are_refused_before_any_work(options, message):
    with pytest.raises(UsageError, match=message), connect(ClusterOptions(**options)):
        pytest.fail("the work began")


def test_a_performance_report_replaces_no_file_of_the_users(tmp_path):
    (path := tmp_path / "report.html").write_text("mine")
    refused = pytest.raises(DndxError, match="left as it is")
    with refused, connect(ClusterOptions(performance_report=str(path))):
        pytest.fail("the work began")


@pytest.mark.parametrize("size", ["1e999GB", "nan", "much"])
def test_a_memory_limit_that_is_no_size_is_refused_in_one_line(size):
    done = CliRunner().invoke(main, ["run", "shoot", "store", "--memory-limit", size])
    assert done.exit_code == 2
    assert done.stderr.endswith(f"{size!r}: give a size, such as 4GB.\n")


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        refused = pytest.raises(DndxError, match=f"No dask scheduler answers at {address}")
        with refused, connect(ClusterOptions(scheduler=address)):
            pytest.fail("the work began")
