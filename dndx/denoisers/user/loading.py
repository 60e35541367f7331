"""Loading a user's function, and reloading it in a long-lived process once it was edited.

Python imports a module once. After an edit, the old code would be scored under the new name.
"""

import functools
import hashlib
import importlib
import importlib.util
import re
import sys
import sysconfig
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import FunctionType, ModuleType

from dndx.errors import DndxError, UsageError

_IMPORTING = threading.RLock()
_LOADED: dict[Path, tuple[bytes, ModuleType]] = {}

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2])
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}

# The text from which this process imported each module.
_imported: dict[str, bytes] = {}
_added: list[str] = []


def find(spec: str) -> object:
    """The object that `spec` names. Its module runs once a process, and again after an edit."""
    where, _, attribute = spec.rpartition(":")
    if not where or not attribute:
        raise UsageError(f"denoiser {spec!r} is incomplete; write it as module:function")
    with _IMPORTING:
        module = _import(where, spec)
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        origin = getattr(module, "__file__", None) or where
        raise UsageError(
            f"denoiser {spec!r}: {origin} has no {attribute!r}; check the function's name"
        ) from None


def _import(where: str, spec: str) -> ModuleType:
    is_path = where.endswith(".py")
    file = Path(where if is_path else f"{where}.py").expanduser().resolve()
    if is_path and not file.is_file():
        raise UsageError(f"denoiser {spec!r}: there is no file {file}; check the path")
    # Last on the path, so that a stray file in the folder cannot hide an installed package. It
    # stays there because the user's function may import its neighbours when it is called.
    folder = file.parent if file.is_file() else Path.cwd()
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        return _from_file(file) if file.is_file() else importlib.import_module(where)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{where}.".startswith(f"{error.name}."):
            raise UsageError(
                f"denoiser {spec!r}: no module {where!r} is installed or in {folder}; "
                "check the name, or run from the folder that holds it"
            ) from None
        raise DndxError(
            f"denoiser {spec!r}: importing {where} raised {error!r}; mend the module and try again"
        ) from error


def _from_file(file: Path) -> ModuleType:
    """This very file as it is now: a worker or a notebook may outlive many versions of it."""
    source = file.read_bytes()
    name = _module_name(file)
    if _LOADED.get(file) == (source, sys.modules.get(name)):
        return sys.modules[name]
    if file in _LOADED or name not in sys.modules:
        _run(source, file, name)
    _LOADED[file] = source, sys.modules[name]
    return sys.modules[name]


def _module_name(file: Path) -> str:
    """The file's own name, unless that means another module, as `test` or a second `model` do."""
    if "." not in file.stem and file.stem != "__main__":
        taken = importlib.util.find_spec(file.stem)
        if taken is None or (taken.origin and Path(taken.origin).resolve() == file):
            return file.stem
    return f"_denoiser_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"


def _run(source: bytes, file: Path, name: str) -> None:
    """Not through the loader, whose bytecode cache misses an edit within the same second."""
    description = importlib.util.spec_from_file_location(name, file)
    assert description is not None  # There is one for every .py file.
    module = sys.modules[name] = importlib.util.module_from_spec(description)
    try:
        exec(compile(source, file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise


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
