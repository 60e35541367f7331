import os
import shlex
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import example, main

NAMES = main.list_commands(click.Context(main))
# One small kernel, in a task. A cache folder of its own makes the first run a first run.
ONE_KERNEL = """
import logging, sys
import numpy as np
from dndx.cluster.connect import ClusterOptions, connect
from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.common.patches import overlap_add
from dndx.graphs.tasks import task

if workers := int(sys.argv[1]):
    logging.basicConfig(stream=sys.stdout)
    logging.getLogger("dndx").setLevel(logging.INFO)
job = Job("job", lambda: task("add", overlap_add, np.ones((1, 4)), (2, 2), 2))
with connect(ClusterOptions(workers)):
    assert not run_jobs("stage", [job]).failures
"""


def test_the_help_has_each_commands_whole_summary_and_its_example():
    shown = " ".join(CliRunner().invoke(main, ["--help"]).output.split())
    assert shown.index("Start here:") < shown.index("Score and run denoisers:")
    for name in NAMES:
        summary = main.get_command(click.Context(main), name).help.split("\n\n")[0]
        assert f"{name} {' '.join(summary.split())} $ {example(name)}" in shown


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_a_call_that_its_command_takes(name):
    command = main.get_command(click.Context(main), name)
    assert not command.make_context(name, shlex.split(example(name))[2:]).args
    assert example(name) in CliRunner().invoke(main, [name, "--help"]).output


def test_asking_python_for_workers_says_how_to_get_a_cluster(tmp_path):
    with pytest.raises(ValueError, match=r"with distributed\.Client\(n_workers=2\)"):
        dndx.run(tmp_path, tmp_path / "store.zarr", workers=2)
    assert not list(tmp_path.iterdir())


def test_a_run_that_compiles_says_so_and_the_next_does_not(tmp_path):
    def run(workers, cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-c", ONE_KERNEL, str(workers)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    assert run(0, "threads").stderr.count("Compiling kernels") == 1
    assert not run(0, "threads").stderr
    assert run(1, "cluster").stdout.count("Compiling kernels") == 1
