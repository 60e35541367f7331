import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import dndx

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def normalised(requirement):
    return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def imported():
    for path in Path(dndx.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.split(".")[0]


def test_all_that_is_imported_is_declared_with_a_lower_bound():
    extras = PROJECT["optional-dependencies"]
    required = PROJECT["dependencies"] + [
        each for name in extras.keys() - {"test", "lint", "docs"} for each in extras[name]
    ]
    declared = {normalised(each) for each in required if ">=" in each}
    providers = packages_distributions()
    modules = set(imported()) - sys.stdlib_module_names - {"dndx"}
    assert "xarray" in modules
    undeclared = {m for m in modules if not declared & set(map(normalised, providers.get(m, [m])))}
    assert not undeclared
