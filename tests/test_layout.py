import ast
import graphlib
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import dndx

PACKAGE = Path(dndx.__file__).parent
STAGES = ("graphs", "registration", "calibration", "truth", "evaluation")


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def subject(module):
    """`dndx.store` for all below it, and `numpy` for `numpy.typing`."""
    return ".".join(module.split(".")[: 2 if module.startswith("dndx.") else 1])


@pytest.fixture(scope="module")
def imports():
    """What each module imports, inside functions too."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    found = {module: set() for module in paths}
    for module, path in paths.items():
        package = module_name(path.with_name("__init__.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                origin = ".".join(filter(None, [node.level and package, node.module]))
                names = (f"{origin}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else origin for name in names}
    return found


@pytest.fixture(scope="module")
def subjects(imports):
    found = defaultdict(set)
    for module, used in imports.items():
        found[subject(module)] |= set(map(subject, used)) - {subject(module)}
    return found


def test_no_modules_import_each_other(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_no_folders_import_each_other(subjects):
    assert set(graphlib.TopologicalSorter(subjects).static_order()) >= set(subjects)


def test_a_folder_imports_only_from_the_rows_below_it_in_the_manual(subjects):
    page = (Path(__file__).parents[1] / "docs" / "code.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`) \|", page.split("\n## ")[0], re.MULTILINE)
    depth = {f"dndx.{name}": i for i, row in enumerate(rows) for name in row[1:-1].split("`, `")}
    assert depth.keys() == {f"dndx.{p.parent.name}" for p in PACKAGE.glob("*/__init__.py")}
    upwards = [(f, g) for f in depth for g in subjects[f] & depth.keys() if depth[g] <= depth[f]]
    assert not upwards


def test_kernels_import_only_kernels_and_no_graph_library(imports):
    def is_kernel(module):
        return module.startswith("dndx.") and "kernels" in module.split(".")

    used = {name for module in filter(is_kernel, imports) for name in imports[module]}
    assert {n for n in used if n.startswith("dndx") and not is_kernel(n)} <= {"dndx.errors"}
    assert not set(map(subject, used)) & {"dask", "xarray", "distributed"}


@pytest.mark.parametrize("stage", STAGES)
def test_stages_know_neither_store_nor_pipeline(subjects, stage):
    used = subjects[f"dndx.{stage}"]
    assert "dndx.kernels" in used
    assert not used & {"dndx.store", "dndx.pipeline", "dndx.cli"}


def test_only_the_command_line_uses_click(subjects):
    assert {name for name, used in subjects.items() if "click" in used} == {"dndx.cli"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dndx", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "ground-truth" in shown.stdout
    assert not re.findall(r"\| +(numpy|dask|xarray|numba|scipy)$", shown.stderr, re.MULTILINE)
