"""The modules that a user's source imports, found without running it."""

import ast
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

from dndx.denoisers.user import loading


def syntax(file: Path) -> ast.Module:
    try:
        return _parsed(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ast.Module([], [])


@functools.lru_cache(1000)
def _parsed(text: bytes) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # Importing it has shown them.
        return ast.parse(text)


def with_imports(modules: dict[Path, Path]) -> dict[Path, Path]:
    """These files, each with the folder to import it from, and all of the user's that they import.

    An import inside a function counts too, though it has not happened yet.
    """
    found, waiting, files_of = dict(modules), list(modules), functools.cache(loading.files_of)
    while waiting:
        file = waiting.pop()
        for name in _imported_names(syntax(file), file.parent.relative_to(found[file]).parts):
            for other, root in files_of(name, found[file]).items():
                if other not in found:
                    found[other] = root
                    waiting.append(other)
    return found


def _imported_names(tree: ast.AST, package: tuple[str, ...]) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*above, node.module, alias.name]))
        elif isinstance(node, ast.Call) and _called(node) in ("import_module", "__import__"):
            yield from (str(name.value) for name in node.args if isinstance(name, ast.Constant))


def _called(node: ast.Call) -> str:
    return str(getattr(node.func, "attr", None) or getattr(node.func, "id", ""))
