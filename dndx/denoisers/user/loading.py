"""Import a user's function, also in a process that outlives many versions of it.

Python imports a module once. In a notebook or on a worker, the old code, or a model that the module
has cached, would then be scored as the new. So a denoiser's modules are imported afresh each time.
"""

import contextlib
import functools
import importlib
import importlib.util
import operator
import re
import sys
import sysconfig
import threading
from collections.abc import Container, Iterator
from pathlib import Path
from types import ModuleType

from dndx.errors import DndxError, UsageError

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2])
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}

_importing = threading.RLock()
_imported: dict[str, ModuleType] = {}  # what the last denoiser brought in
_texts: dict[Path, bytes] = {}  # of each named file, when it was last named
_added_to_path: list[str] = []


def find(spec: str) -> object:
    """The object that `module:function` or `file.py:function` names."""
    where, _, attribute = spec.rpartition(":")
    if not where or not attribute:
        raise UsageError(f"denoiser {spec!r} is incomplete; write it as module:function")
    with _importing:
        for name, module in _imported.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
        _imported.clear()
        before = set(sys.modules)
        # Cached bytecode would pass for that of an edit within the same second.
        usually, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            module = _import(where, spec)
        finally:
            sys.dont_write_bytecode = usually
            _imported.update({n: sys.modules[n] for n in user_modules().keys() - before})
    try:
        return operator.attrgetter(attribute)(module)
    except AttributeError:
        origin = getattr(module, "__file__", None) or where
        raise UsageError(
            f"denoiser {spec!r}: {origin} has no {attribute!r}; check the function's name"
        ) from None


@contextlib.contextmanager
def temporary_imports() -> Iterator[None]:
    """Forget afterwards the user's modules that are imported inside. Earlier ones stay."""
    before = set(sys.modules)
    try:
        yield
    finally:
        forget_all_but(before)


def forget_all_but(names: Container[str]) -> None:
    with _importing:
        for name in user_modules():
            if name not in names:
                del sys.modules[name]
                _imported.pop(name, None)


def look_in(folder: Path) -> None:
    """Search it after the installed packages, which no stray file may hide, but before the folders
    of earlier calls. It stays on the path, as a function may import only when it is called."""
    others = [entry for entry in sys.path if entry not in _added_to_path]
    if str(folder) not in others:
        _added_to_path[:] = dict.fromkeys([str(folder), *_added_to_path])
        sys.path[:] = others + _added_to_path
    importlib.invalidate_caches()


def user_modules() -> dict[str, Path]:
    """The files of the imported modules that the user wrote, and did not install."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(file, str) and not name.startswith("__") and _is_users(name, file):
            found[name] = Path(file).resolve()
    return found


def files_of(name: str, root: Path) -> dict[Path, Path]:
    """The user's files that importing `name` would run, each with the folder to import it from."""
    parts = name.split(".")
    is_possible = parts[0].isidentifier() and parts[0] not in sys.stdlib_module_names
    for folder in (root, *map(Path, sys.path)) if is_possible else ():
        files = {}
        for length in range(1, len(parts) + 1):
            path, module = folder.joinpath(*parts[:length]), ".".join(parts[:length])
            for file in (path / "__init__.py", Path(f"{path}.py")):
                if file.is_file():
                    files[file.resolve()] = module
        if files:
            return {f: import_root(m, f) for f, m in files.items() if _is_users(m, str(f))}
    return {}


def named_file(spec: str) -> Path | None:
    """The file of a `module:function` that names one by its path, or in the current folder."""
    where = spec.rpartition(":")[0]
    file = Path(f"{where.removesuffix('.py')}.py").expanduser()
    return file.resolve() if where and file.is_file() else None


def import_root(name: str, file: Path) -> Path:
    """The folder that must be on the path for `name` to be found."""
    depth = name.count(".") + 1 if file.stem == "__init__" else name.count(".")
    return file.parents[min(depth, len(file.parents) - 1)]


def _import(where: str, spec: str) -> ModuleType:
    file = named_file(spec)
    if where.endswith(".py") and not file:
        missing = Path(where).expanduser().resolve()
        raise UsageError(f"denoiser {spec!r}: there is no file {missing}; check the path")
    folder = file.parent if file else Path.cwd()
    look_in(folder)
    try:
        return _import_file(file) if file else importlib.import_module(where)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{where}.".startswith(f"{error.name}."):
            raise UsageError(
                f"denoiser {spec!r}: no module {where!r} is installed or in {folder}; "
                "check the name, or run from the folder that holds it"
            ) from None
        raise DndxError(
            f"denoiser {spec!r}: importing {where} raised {error!r}; fix the module and try again"
        ) from error


def _import_file(file: Path) -> ModuleType:
    """Under its own name, unless that means another module, as `test` does.

    A module that the user has imported serves until its file is edited.
    """
    name, text = re.sub(r"\.|^__", "_", file.stem), file.read_bytes()
    taken = importlib.util.find_spec(name)
    if taken and Path(taken.origin or "").resolve() != file:
        name = f"_denoiser_{name}"
    if name not in sys.modules or _texts.get(file, text) != text:
        description = importlib.util.spec_from_file_location(name, file)
        assert description is not None  # There is one for every .py file.
        sys.modules[name] = _imported[name] = importlib.util.module_from_spec(description)
        exec(compile(text, file, "exec"), vars(sys.modules[name]))
    _texts[file] = text
    return sys.modules[name]


@functools.cache
def _is_users(name: str, file: str) -> bool:
    if _PACKAGE_FOLDERS & set(Path(file).parts) or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    if any(map(path.is_relative_to, _LIBRARIES)) or not path.is_file():
        return False
    root = import_root(name, path)
    return path.relative_to(root).parts[0] not in _installed_in(root)


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """Packages can be installed in any folder, as with `pip install --target`."""
    records = (record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD"))
    return {re.split("[/,]", line)[0] for text in records for line in text.splitlines()}
