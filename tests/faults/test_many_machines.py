"""`dndx run --scheduler`, with two worker processes and everything on S3."""

import os
import shutil
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import distributed
import fsspec
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.cluster.executors import ClusterLostError
from dndx.cluster.jobs import Job, run_jobs
from dndx.graphs.tasks import task
from dndx.store.store import Store
from tests.faults.commands import PATIENCE, assert_same
from tests.faults.servers import dask_scheduler, dask_worker, s3_server
from tests.store.made_up import add_capture

STORE = "s3://data/store.zarr"
FRAME_BYTES = 192 * 576 * 2


@pytest.fixture(scope="module")
def site(undisturbed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with ExitStack() as stack:
        patch, s3 = (
            stack.enter_context(pytest.MonkeyPatch.context()),
            stack.enter_context(s3_server()),
        )
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in s3.environment.items():
            patch.setenv(name, value)
        patch.setitem(
            fsspec.config.conf, "s3", {"endpoint_url": s3.environment["AWS_ENDPOINT_URL"]}
        )
        scheduler = stack.enter_context(dask_scheduler())
        for name in ("one", "two"):
            stack.enter_context(
                dask_worker(scheduler.address, folder / name, AWS_ACCESS_KEY_ID=name)
            )
        bucket = fsspec.filesystem("s3")
        stack.callback(bucket.clear_instance_cache)
        bucket.mkdir("data")
        bucket.put(str(undisturbed.source), "data/shoot", recursive=True)
        s3.requests.clear()
        client = stack.enter_context(distributed.Client(scheduler.address, set_as_default=False))
        client.wait_for_workers(2, timeout=PATIENCE)
        yield SimpleNamespace(s3=s3, scheduler=scheduler, client=client, bucket=bucket)


def command(site, *arguments):
    return CliRunner().invoke(main, [*map(str, arguments), "--scheduler", site.scheduler.address])


@pytest.fixture(scope="module")
def ran(site):
    """The run, with the size of each message that the command sent or received."""
    from distributed.comm import tcp

    sizes, encode, decode = [], tcp.to_frames, tcp.from_frames

    def measure(frames):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    async def sent(*args, **options):
        return measure(await encode(*args, **options))

    with distributed.get_task_stream(site.client) as stream, pytest.MonkeyPatch.context() as patch:
        patch.setattr(tcp, "to_frames", sent)
        patch.setattr(
            tcp, "from_frames", lambda frames, **options: decode(measure(frames), **options)
        )
        result = command(site, "run", "s3://data/shoot", STORE)
    assert result.exit_code == 0, result.stderr
    return SimpleNamespace(sizes=sizes, tasks=stream.data, requests=list(site.s3.requests))


def test_the_result_is_that_of_threads_on_a_disk(ran, undisturbed):
    assert_same(STORE, undisturbed.contents)


def test_pixels_do_not_pass_through_the_client(ran):
    pixels = [(key, path) for key, method, path in ran.requests if method in ("GET", "PUT")]
    assert {key for key, path in pixels if path.endswith((".dng", "/c.0.0.0"))} == {"one", "two"}
    assert 1000 < max(ran.sizes) < FRAME_BYTES / 4


def test_tasks_and_spans_carry_the_names_of_the_stages(ran, site):
    names = {distributed.utils.key_split(done["key"]) for done in ran.tasks}
    assert {"ingest", "defects", "align", "tobit", "guided_filter", "GROUND_TRUTH"} <= names
    spans = site.client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.extensions["spans"].spans_search_by_name)
    )
    assert {("ingest",), ("calibrate",), ("ground_truth",)} <= set(map(tuple, spans))


def test_a_second_run_writes_nothing_but_its_lease(ran, site):
    site.s3.requests.clear()
    assert command(site, "run", "s3://data/shoot", STORE).exit_code == 0
    written = {path.rpartition(".")[2] for _, method, path in site.s3.requests if method == "PUT"}
    assert written == {"lease"}
    assert Store.open(STORE).files.names() == ["captures", "noise", "pairs", "surveys", "zarr.json"]


def test_a_second_writer_on_s3_is_refused(ran, site):
    with Store.open(STORE).writing():
        result = command(site, "calibrate", STORE)
    assert result.exit_code == 1
    assert f"Another dndx command is writing to {STORE}" in result.stderr


def test_a_name_that_looks_like_a_pattern_removes_nothing_elsewhere(site):
    plain, odd = (Store.open(f"s3://data/{name}", create=True) for name in ("run1", "run[1]"))
    for store, seed in ((plain, 0), (odd, 0), (odd, 1)):
        add_capture(store, "a", seed=seed)
    odd.tidy("captures")
    for store in (plain, odd):
        assert len(store.files.names("captures")) == 2
        assert dndx.open_captures(store).intensity.std().compute(scheduler="synchronous") > 0.2


def test_a_missing_bucket_is_named(site):
    with pytest.raises(dndx.DndxError, match=r"s3://typo/a cannot be written: .*bucket"):
        Store.open("s3://typo/a", create=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that each process sees otherwise")
def test_a_worker_that_cannot_see_a_path_says_so(site, undisturbed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(undisturbed.source, "shoot")
    result = command(site, "ingest", "/proc/self/cwd/shoot", tmp_path / "shared.zarr")
    assert result.exit_code == 1
    assert "every worker must see the files" in result.stderr
    result = command(site, "ingest", undisturbed.source, "/proc/self/cwd/own.zarr")
    assert result.exit_code == 1
    assert result.stderr.count("cannot see the store /proc/self/cwd/own.zarr") == 1


@pytest.mark.parametrize(
    ("change", "has"),
    [
        ("import dndx; dndx.__version__ = '0.0.1'", "dndx version 0.0.1"),
        ("import sys; sys.kept, sys.modules['dndx'] = sys.modules['dndx'], None", "no dndx"),
    ],
)
def test_a_worker_with_another_dndx_is_named(ran, site, undisturbed, tmp_path, change, has):
    worker = [next(iter(site.client.nthreads()))]
    undo = (
        "import sys; sys.modules['dndx'] = sys.modules['dndx'] or sys.kept; "
        f"sys.modules['dndx'].__version__ = {dndx.__version__!r}"
    )
    site.client.run(exec, change, {}, workers=worker)
    try:
        result = command(site, "ingest", undisturbed.source, tmp_path / "store.zarr")
    finally:
        site.client.run(exec, undo, {}, workers=worker)
    assert result.exit_code == 1
    assert f"The worker {worker[0]} has {has}, but this command is version" in result.stderr


def test_a_scheduler_that_dies_ends_the_batch_with_one_error():
    with dask_scheduler() as scheduler, distributed.Client(scheduler.address) as client:

        def last_build():
            scheduler.process.kill()
            client._timeout = 1  # how long it tries to reconnect
            return task("never", abs, 1)

        with pytest.raises(ClusterLostError):
            run_jobs(
                "stage", [Job("first", last_build), Job("second", lambda: task("never", abs, 1))]
            )
