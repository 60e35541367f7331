"""`dndx run` on its own local cluster, struck while a worker is writing ground truth."""

import json
import os
import re
import signal
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from tests.faults.commands import (
    IN_MID_PAIR,
    assert_only_whole_results,
    assert_same,
    file_names,
    held_command,
)


def fetch(url):
    with build_opener(ProxyHandler({})).open(url) as page:
        return page.read().decode()


@pytest.fixture(scope="module")
def eventful(undisturbed, tmp_path_factory):
    """One run that is looked at, joined by a second command, and then loses its worker."""
    folder = tmp_path_factory.mktemp("eventful")
    seen = SimpleNamespace(store=folder / "store.zarr", report=folder / "report.html")
    run = ["run", str(undisturbed.source), str(seen.store)]
    with held_command(folder, IN_MID_PAIR, *run, "--performance-report", seen.report) as command:
        sockets = [socket for p in command.family for socket in p.net_connections()]
        seen.listening = [s.laddr for s in sockets if s.status == psutil.CONN_LISTEN]
        printed = next(line for line in command.process.stderr if "Dashboard" in line)
        seen.address = re.search(r"http://127\.0\.0\.1:\d+", printed)[0]
        seen.page = fetch(f"{seen.address}/status")
        seen.counts = json.loads(fetch(f"{seen.address}/json/counts.json"))
        seen.second = CliRunner().invoke(main, [*run, "--workers", "0"])
        assert command.held.pid != command.process.pid
        command.held.kill()
        seen.status, seen.errors = command.finish()
    return seen


def test_a_killed_worker_changes_nothing(eventful, undisturbed):
    assert eventful.status == 0, eventful.errors
    assert "Traceback" not in eventful.errors
    assert_same(eventful.store, undisturbed.contents)
    assert file_names(eventful.store) == file_names(undisturbed.store)


def test_a_second_command_is_refused(eventful):
    assert eventful.second.exit_code == 1
    assert f"Another dndx command is writing to {eventful.store}" in eventful.second.stderr


def test_everything_listens_on_loopback_only(eventful):
    assert len(eventful.listening) >= 4  # scheduler, dashboard, nanny and worker
    assert {address.ip for address in eventful.listening} == {"127.0.0.1"}


def test_the_printed_address_serves_the_dashboard_of_this_run(eventful):
    assert "Bokeh" in eventful.page
    assert eventful.counts["processing"] > 0


def test_the_performance_report_names_the_steps(eventful):
    report = eventful.report.read_text()
    assert all(f'"{name}"' in report for name in ("ingest", "align", "tobit", "guided_filter"))


@pytest.mark.parametrize("blow", ["SIGKILL", "Ctrl-C"])
def test_a_stopped_command_leaves_no_process_and_is_resumed(undisturbed, tmp_path, blow):
    store = tmp_path / "store.zarr"
    with held_command(tmp_path, IN_MID_PAIR, "run", undisturbed.source, store) as command:
        if blow == "SIGKILL":
            command.process.kill()  # the command alone: its worker has to notice
        else:
            os.killpg(command.process.pid, signal.SIGINT)  # as a terminal does
            assert any("Interrupted" in line for line in stderr_without_traceback(command))
        status, errors = command.finish()
    assert status == (-9 if blow == "SIGKILL" else 130)
    assert "Traceback" not in errors
    assert_only_whole_results(store, undisturbed.contents)
    resumed = dndx.run(undisturbed.source, store)
    assert (resumed.added, resumed.failures) == ([], [])
    assert resumed.made
    assert_same(store, undisturbed.contents)
    assert file_names(store) == file_names(undisturbed.store)


def stderr_without_traceback(command):
    for line in command.process.stderr:
        assert "Traceback" not in line
        yield line


def test_a_worker_killed_as_it_starts_is_replaced(undisturbed, tmp_path):
    store = tmp_path / "store.zarr"
    with held_command(tmp_path, "worker start", "ingest", undisturbed.source, store) as command:
        command.held.kill()
        status, errors = command.finish()
    assert status == 0, errors
    assert "Traceback" not in errors
    assert dndx.open_captures(store).identical(undisturbed.contents[0])
