"""The user's own modules in a process that lives long, such as a worker or a notebook.

Python imports a module once. After an edit, the old code would be scored under the new name.
"""

import functools
import importlib
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import FunctionType, ModuleType

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}

# The text from which this process imported each module.
_imported: dict[str, bytes] = {}
_added: list[str] = []


def own_source(module: object) -> Path | None:
    """The file of a module that the user wrote, as opposed to one that they installed."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return _own_file(str(vars(module).get("__name__")), file) if isinstance(file, str) else None


@functools.cache
def _own_file(name: str, file: str) -> Path | None:
    path = Path(file).resolve()
    is_library = any(map(path.is_relative_to, _LIBRARIES)) or _PACKAGE_FOLDERS & set(path.parts)
    if is_library or path.suffix != ".py":
        return None
    root = import_root(name, path)
    return None if path.relative_to(root).parts[0] in _installed_in(root) else path


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """Packages can be installed in any folder, as with `pip install --target`."""
    records = (record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD"))
    return {re.split("[/,]", line)[0] for text in records for line in text.splitlines()}


def own_modules(names: Iterable[str]) -> dict[str, Path]:
    """The files of these modules, of their packages, and of the user's modules that they import."""
    found: dict[str, Path] = {}
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        module = sys.modules.get(name)
        if name in found or name == "__main__" or not (file := own_source(module)):
            continue
        found[name] = file
        waiting.append(name.rpartition(".")[0])
        for member in list(vars(module).values()):
            if isinstance(member, ModuleType):
                waiting.append(member.__name__)
            else:
                owner = member if isinstance(member, type | FunctionType) else type(member)
                waiting.append(str(owner.__module__))
    return found


def named_file(spec: object) -> Path | None:
    """The file of a `module:function` that names one by its path, or in the current folder."""
    where = spec.rpartition(":")[0] if isinstance(spec, str) else ""
    file = Path(f"{where.removesuffix('.py')}.py").expanduser()
    return file.resolve() if where and file.is_file() else None


def modules_of(spec: str) -> set[str]:
    """The module in which `module:function` was found. A file may have got another name."""
    if file := named_file(spec):
        return {name for name, module in list(sys.modules.items()) if own_source(module) == file}
    return {spec.rpartition(":")[0]}


def import_root(name: str, file: Path) -> Path:
    """The folder that must be on the path for `name` to be found."""
    return file.parents[min(name.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]


def remember(names: Iterable[str]) -> None:
    """Note the text of modules that have just been imported."""
    for name in names:
        if (file := own_source(sys.modules.get(name))) and file.is_file():
            _imported.setdefault(name, file.read_bytes())


def forget_edited() -> None:
    """Have the remembered modules imported afresh if any of their files has changed."""
    files = {name: own_source(sys.modules.get(name)) for name in _imported}
    forget({name: f.read_bytes() if f and f.is_file() else b"" for name, f in files.items()})


def forget(texts: Mapping[str, bytes]) -> None:
    """Drop all these modules if any of them was imported from another text."""
    if any(_imported.get(name, text) != text for name, text in texts.items()):
        for name in texts:
            sys.modules.pop(name, None)
            _imported.pop(name, None)


def look_in(folders: Iterable[Path]) -> None:
    """Search these after the installed packages, which no stray file may hide, but before the
    folders of earlier calls, which may hold older copies."""
    new = [str(f) for f in folders if str(f) in _added or str(f) not in sys.path]
    older = [folder for folder in _added if folder not in new]
    sys.path[:] = [folder for folder in sys.path if folder not in _added] + new + older
    _added[:] = new + older
    importlib.invalidate_caches()
