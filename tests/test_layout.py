import re
import subprocess
import sys
from pathlib import Path

import pytest

import dndx

PACKAGE = Path(dndx.__file__).parent
STAGES = ("graphs", "calibration", "truth", "evaluation")


def imports(folder):
    sources = (path.read_text(encoding="utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    pattern = r"^ *(?:from|import) (dndx\.\w+|\w+)"
    return {name for source in sources for name in re.findall(pattern, source, re.MULTILINE)}


def test_kernels_import_only_kernels_and_no_graph_library():
    used = imports("kernels")
    assert {name for name in used if name.startswith("dndx")} <= {"dndx.kernels", "dndx.errors"}
    assert not used & {"dask", "xarray", "distributed"}


@pytest.mark.parametrize("folder", STAGES)
def test_stages_know_neither_pipeline_nor_command_line(folder):
    assert not imports(folder) & {"dndx.pipeline", "dndx.cli"}


def test_the_pipeline_does_not_know_the_command_line():
    assert not imports("pipeline") & {"dndx.cli", "click"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dndx", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "ground-truth" in shown.stdout
    assert not re.findall(r"\| +(numpy|dask|xarray|numba|scipy)$", shown.stderr, re.MULTILINE)
