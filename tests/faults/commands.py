"""Real `dndx` processes that a test can hold at a chosen moment, and what they leave behind."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import dndx

PATIENCE = 300  # seconds after which a hang fails its test; nothing is timed by it
IN_MID_PAIR = "/ground_truth/c.0.0.1"


class Held:
    """A command, one of whose processes (`held`) waits at the gate until `finish`."""

    def __init__(self, process, connection):
        self.process, self._connection = process, connection
        self.held = psutil.Process(int(connection.recv(32)))
        self.family = [psutil.Process(process.pid)]
        self.family += self.family[0].children(recursive=True)

    def finish(self):
        """Exit status and stderr. The pipe ends only when every process of the command has."""
        self._connection.close()
        errors = self.process.communicate(timeout=PATIENCE)[1]
        return self.process.returncode, errors


@contextmanager
def held_command(folder, at, *arguments):
    with ExitStack() as stack:
        gate = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        gate.settimeout(1)
        environment = {
            "GATE_AT": at,
            "GATE_PORT": str(gate.getsockname()[1]),
            "GATE_MARK": str(folder / "gate passed"),
            "PYTHONPATH": str(Path(__file__).parent / "gate"),
        }
        process = stack.enter_context(started("dndx", *arguments, **environment))
        for _ in range(PATIENCE):
            assert process.poll() is None, process.stderr.read()
            with suppress(TimeoutError):
                connection = stack.enter_context(gate.accept()[0])
                break
        yield Held(process, connection)


@contextmanager
def started(module, *arguments, log=subprocess.PIPE, cwd=None, **environment):
    """`python -m module` in a process group of its own, none of which outlives the test."""
    with subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=log,
        cwd=cwd,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)


def contents(store):
    """All that the openers show, in memory."""
    return [opener(store).compute(scheduler="synchronous") for opener in _OPENERS]


def assert_same(store, expected):
    for found, wanted in zip(contents(store), expected, strict=True):
        xr.testing.assert_identical(found, wanted)


def assert_only_whole_results(store, *outcomes):
    """Each frame and each pair that shows is bit for bit one of those in `outcomes`."""
    for n, name in enumerate(("intensity", "ground_truth")):
        try:
            shown = _OPENERS[n](store)[name]
        except dndx.DndxError as error:
            if " yet. " not in str(error):
                raise
            continue
        for frame in shown.compute(scheduler="synchronous").values:
            assert any(
                np.array_equal(frame, whole) for o in outcomes for whole in o[n][name].values
            )


def file_names(store):
    return sorted(path.relative_to(store) for path in store.rglob("*"))


_OPENERS = dndx.open_captures, dndx.open_pairs, dndx.open_noise
