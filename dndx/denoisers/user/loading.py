"""Import a user's function, also in a process that outlives many versions of it.

Python imports a module once. In a notebook or on a worker, the old code, or a model that the module
has cached, would then be scored as the new. So a user's module is forgotten when its text changes,
and after the run for which it was imported.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import re
import sys
import sysconfig
import threading
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType

from dndx.errors import DndxError, UsageError

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2])
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}

_importing = threading.RLock()
_texts: dict[str, tuple[Path, bytes]] = {}  # what each of the user's modules was imported from
_roots: set[Path] = set()  # the folders that they came from
_added_to_path: list[str] = []


def find(spec: str) -> object:
    """The object that `module:function` or `file.py:function` names."""
    where, _, attribute = spec.rpartition(":")
    if not where or not attribute:
        raise UsageError(f"denoiser {spec!r} is incomplete; write it as module:function")
    with _importing:
        forget_edited()
        module = _import(where, spec)
        remember(user_modules([module.__name__]))
    try:
        return functools.reduce(getattr, attribute.split("."), module)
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


def forget_all_but(names: Collection[str]) -> None:
    with _importing:
        files = {name: _user_file(name) for name in list(sys.modules) if name not in names}
        _forget(
            [name for name, file in files.items() if file and import_root(name, file) in _roots]
        )


def forget_edited() -> None:
    """If one has changed, all go, since the others may hold on to parts of it."""
    with _importing:
        for name in [name for name, (file, _) in _texts.items() if _user_file(name) != file]:
            del _texts[name]
        if any(not file.is_file() or file.read_bytes() != text for file, text in _texts.values()):
            _forget(list(_texts))


def remember(names: Iterable[str]) -> None:
    """Note the text of modules that have just been imported."""
    for name in names:
        if (file := _user_file(name)) and file.is_file():
            _texts.setdefault(name, (file, file.read_bytes()))
            _roots.add(import_root(name, file))


def look_in(folders: Collection[Path]) -> None:
    """Search these after the installed packages, which no stray file may hide, but before the
    folders of earlier calls, which may hold older copies. They stay on the path, because a
    function may import its neighbours only when it is called."""
    _roots.update(folders)
    others = [entry for entry in sys.path if entry not in _added_to_path]
    older = [entry for entry in _added_to_path if entry in sys.path]
    new = [str(folder) for folder in folders if str(folder) not in others]
    _added_to_path[:] = dict.fromkeys(new + older)
    sys.path[:] = others + _added_to_path
    importlib.invalidate_caches()


def user_modules(names: Iterable[str]) -> dict[str, Path]:
    """The files of these modules, of their packages, and of the user's modules that they import."""
    found: dict[str, Path] = {}
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name in found or name == "__main__" or not (file := _user_file(name)):
            continue
        found[name] = file
        waiting.append(name.rpartition(".")[0])
        waiting += map(module_of, list(vars(sys.modules[name]).values()))
    return found


def module_of(value: object) -> str:
    """The name of a module, or of the one that defines a function, a class or an object's class."""
    if isinstance(value, ModuleType):
        return value.__name__
    return str((value if isinstance(value, type | FunctionType) else type(value)).__module__)


def named_file(spec: str) -> Path | None:
    """The file of a `module:function` that names one by its path, or in the current folder."""
    where = spec.rpartition(":")[0]
    file = Path(f"{where.removesuffix('.py')}.py").expanduser()
    return file.resolve() if where and file.is_file() else None


def named_module(spec: str) -> str:
    """The module in which `find` found it."""
    return _module_name(file) if (file := named_file(spec)) else spec.rpartition(":")[0]


def import_root(name: str, file: Path) -> Path:
    """The folder that must be on the path for `name` to be found."""
    return file.parents[min(name.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]


def _import(where: str, spec: str) -> ModuleType:
    file = named_file(spec)
    if where.endswith(".py") and not file:
        missing = Path(where).expanduser().resolve()
        raise UsageError(f"denoiser {spec!r}: there is no file {missing}; check the path")
    folder = file.parent if file else Path.cwd()
    look_in([folder])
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
    """Not through the loader, whose bytecode cache misses an edit within the same second."""
    name = _module_name(file)
    if name not in sys.modules:
        description = importlib.util.spec_from_file_location(name, file)
        assert description is not None  # There is one for every .py file.
        module = sys.modules[name] = importlib.util.module_from_spec(description)
        try:
            exec(compile(file.read_bytes(), file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _module_name(file: Path) -> str:
    """The file's own name, unless that means another module, as `test` or a second `model` do."""
    unique = f"_denoiser_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if "." not in file.stem and file.stem != "__main__" and unique not in sys.modules:
        taken = importlib.util.find_spec(file.stem)
        if taken is None or (taken.origin and Path(taken.origin).resolve() == file):
            return file.stem
    return unique


def _forget(names: Iterable[str]) -> None:
    for name in names:
        _texts.pop(name, None)
        # Its bytecode too, which would pass for that of an edit within the same second.
        if cached := getattr(sys.modules.pop(name, None), "__cached__", None):
            with contextlib.suppress(OSError):
                Path(cached).unlink()


def _user_file(name: str) -> Path | None:
    """The file of a module that the user wrote, as opposed to one that they installed."""
    module = sys.modules.get(name)
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return _unless_installed(name, file) if isinstance(file, str) else None


@functools.cache
def _unless_installed(name: str, file: str) -> Path | None:
    path = Path(file).resolve()
    is_library = any(map(path.is_relative_to, _LIBRARIES)) or _PACKAGE_FOLDERS & set(path.parts)
    if is_library or path.suffix != ".py" or not path.is_file():
        return None
    root = import_root(name, path)
    return None if path.relative_to(root).parts[0] in _installed_in(root) else path


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """Packages can be installed in any folder, as with `pip install --target`."""
    records = (record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD"))
    return {re.split("[/,]", line)[0] for text in records for line in text.splitlines()}
