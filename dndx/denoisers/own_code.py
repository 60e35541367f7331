"""Finding the function behind `module:function` or `path/to/file.py:function`."""

import functools
import hashlib
import importlib
import importlib.util
import sys
import threading
from pathlib import Path
from types import ModuleType

from dndx.errors import DndxError, UsageError

_IMPORTING = threading.RLock()
_LOADED: dict[Path, tuple[bytes, ModuleType]] = {}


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
