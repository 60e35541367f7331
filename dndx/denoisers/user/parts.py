"""What a user's denoiser is made of: its code, the values that it holds, and the files it names.

A changed part makes it another denoiser, whatever it gives on the crops that are checked.
"""

import argparse
import ast
import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from dndx.denoisers.networks.network import Network
from dndx.denoisers.user import loading, sources

CODE = "code"

_PLAIN = (str, bytes, int, float, complex, type(None), PurePath, np.generic)
_DEEPEST = 40
_LONGEST_PATH = 1000
_LEVELS_APART, _MOST_APART = 2, 30  # So many of a value's entries are parts of their own.


def parts_of(denoiser: object, spec: object) -> dict[str, str]:
    """A digest for each part, by a name that is the same in every process."""
    parts = _Parts()
    parts.add(denoiser, ("denoiser",))
    if isinstance(spec, str) and (file := loading.named_file(spec)):
        parts.modules.setdefault(file, file.parent)
    modules = sources.with_imports(parts.modules)
    for file in sorted(modules):
        parts.update(CODE, ast.dump(sources.syntax(file)))  # so that a comment changes nothing
    folders = {Path.cwd(), *(file.parent for file in modules), *parts.folders}
    for file in {folder / text for folder in folders for text in parts.texts}:
        with contextlib.suppress(OSError, ValueError):
            if file.is_file() and file.suffix != ".py" and (status := file.stat()).st_size:
                parts.update(str(file), (status.st_size, status.st_mtime_ns))
    return {name: digest.hexdigest() for name, digest in parts.digests.items()}


class _Parts:
    """It follows the user's own functions and objects. Of a library's it takes only the name."""

    def __init__(self) -> None:
        self.digests: dict[str, Any] = {}
        self.modules: dict[Path, Path] = {}  # the user's files, and the folder to import each from
        self.texts: set[str] = set()  # any of which may name a file
        self.folders: set[Path] = set()
        self._users, self._seen = loading.user_modules(), dict[int, object]()

    def update(self, name: str, content: object) -> None:
        data = content if isinstance(content, bytes) else repr(content).encode()
        self.digests.setdefault(name, hashlib.sha256()).update(data)

    def add(self, value: Any, path: tuple[str, ...], depth: int = 0) -> None:
        name = ".".join(path)
        if isinstance(value, _PLAIN):
            self.update(name, value)
            self._note_text(value)
        elif id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value
            self.update(name, type(value).__qualname__)
            if isinstance(value, FunctionType):
                self._add_function(value, path, depth)
                return
            entries = list(self._entries(value, name))
            is_apart = name != CODE and len(path) <= _LEVELS_APART and len(entries) <= _MOST_APART
            for key, entry in entries:
                self.update(name, key)
                self.add(entry, (*path, key) if is_apart and key else path, depth + 1)

    def _entries(self, value: Any, name: str) -> Iterable[tuple[str, Any]]:
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            is_dense = value.layout == torch.strided and not (value.is_quantized or value.is_meta)
            flat = value.detach().cpu().contiguous().flatten() if is_dense else torch.empty(0)
            value = flat.view(torch.uint8).numpy()
        if isinstance(value, np.ndarray):
            self.update(name, value.tolist() if value.dtype.hasobject else value.tobytes())
        elif isinstance(value, Mapping):
            return [(repr(k) if isinstance(k, _PLAIN) else "", v) for k, v in value.items()]
        elif isinstance(value, list | tuple):
            return [("", entry) for entry in value]
        elif isinstance(value, set | frozenset):
            return [("", e) for e in sorted((e for e in value if isinstance(e, _PLAIN)), key=repr)]
        elif isinstance(value, Network):
            return [("", value.source), ("description", value.reading.stated())]
        elif isinstance(value, functools.partial):
            return [("", value.func), ("args", value.args), ("keywords", value.keywords)]
        elif isinstance(value, MethodType):
            return [("", value.__func__), ("", value.__self__)]
        elif isinstance(value, ModuleType):
            self._note_module(value.__name__)
        elif isinstance(value, type):
            self.update(name, value.__qualname__)
            own = [base for base in value.__mro__ if self._note_module(base.__module__)]
            return [e for base in own for e in vars(base).items() if not _is_machinery(*e)]
        elif isinstance(value, property):
            return [("", value.fget)]
        elif inspect.getattr_static(value, "__wrapped__", None) is not None:
            return [("", value.__wrapped__)]  # as beneath functools.cache or staticmethod
        elif (
            self._note_module(type(value).__module__)
            or isinstance(value, SimpleNamespace | argparse.Namespace)
            or (torch and isinstance(value, torch.nn.Module))
        ):
            attributes = dict(getattr(value, "__dict__", {}))
            attributes.pop("training", None)  # A network is always run as in evaluation.
            if torch and isinstance(value, torch.jit.ScriptModule):
                attributes = dict(value.state_dict())
            return [("", type(value)), *attributes.items()]
        return []

    def _add_function(self, function: FunctionType, path: tuple[str, ...], depth: int) -> None:
        self.update(CODE, function.__qualname__)
        held = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        held |= vars(function)
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # It is not assigned yet.
                held[name] = cell.cell_contents
        if self._note_module(function.__globals__.get("__name__", "__main__")):
            codes = list(_nested(function.__code__))
            names = [name for code in codes for name in code.co_names]
            for code in codes:
                self.update(CODE, (code.co_code, code.co_names))
                for constant in code.co_consts:
                    self.add(constant, (CODE,), depth + 1)
            used = {name: function.__globals__.get(name) for name in names}
            for module in (value for value in list(used.values()) if isinstance(value, ModuleType)):
                if module.__name__ in self._users:
                    used |= {f"{module.__name__}.{n}": vars(module).get(n) for n in names}
            held |= {name: value for name, value in used.items() if value is not None}
            for name in names:  # It may import them when it is called.
                self.modules |= loading.files_of(name, Path.cwd())
        for name, value in held.items():
            self.add(value, (f"{function.__qualname__} {name}",), depth + 1)

    def _note_module(self, name: str | None) -> bool:
        """Whether it is the user's: a file of theirs, a script or a notebook."""
        if name in self._users:
            self.modules[self._users[name]] = loading.import_root(name, self._users[name])
            return True
        return name == "__main__" or name not in sys.modules

    def _note_text(self, value: object) -> None:
        if isinstance(value, str | PurePath) and len(str(value)) < _LONGEST_PATH:
            self.texts.add(str(value))
        if isinstance(value, Path) and value.is_absolute():
            with contextlib.suppress(OSError, ValueError):
                self.folders.update([value] if value.is_dir() else [])


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_machinery(name: str, value: object) -> bool:
    """What Python adds to a class, such as the number of its first line."""
    return name.startswith("__") and not isinstance(value, FunctionType)
