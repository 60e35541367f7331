"""Whether a denoiser has changed: a digest of its code and of everything that the code refers to.

A pickle will not do. It names a module's function without its body, and differs between runs.
"""

import contextlib
import dis
import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.user.loading import own_source

_WEIGHTS = re.compile(r"\.(pth?|ckpt|safetensors|onnx|np[yz]|h5|keras|mat|pkl)$")
_BOOKKEEPING = ("__doc__", "__firstlineno__", "__module__", "__slotnames__", "_abc_impl")


class Fingerprint:
    """`digest` stands for the denoiser; `modules` names the user's own that it draws on."""

    def __init__(self, denoiser: object) -> None:
        self.modules: set[str] = set()
        self._folders = {Path.cwd(): None}
        self._weights: set[str] = set()
        digest, waiting, seen = hashlib.sha256(), [denoiser], dict[int, Any]()
        while waiting:
            value = waiting.pop()
            if isinstance(value, str | Path) and _WEIGHTS.search(str(value)):
                self._weights.add(str(value))
            if isinstance(value, str | Path | int | float | complex | None):
                digest.update(ascii(value).encode())
            elif isinstance(value, bytes):
                digest.update(value)
            elif isinstance(value, tuple):  # whether equal tuples are one object is chance
                waiting += [len(value), *value]
            elif id(value) not in seen:
                seen[id(value)] = value  # kept alive, or its id would be used again
                # What cannot be looked into, such as an open session, counts by its type.
                with contextlib.suppress(Exception):
                    waiting.append(type(value).__qualname__)
                    waiting += self._parts(value)
        for file in sorted({f / name for f in self._folders for name in self._weights}):
            if os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises on a text too long)
                digest.update(f"{file.stat().st_size} {file.stat().st_mtime_ns}".encode())
        self.digest = digest.hexdigest()[:16]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, BuiltIn):
            return [value.fingerprint()]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type):
            if not self._is_own(value.__module__):
                return [value.__qualname__, sys.modules.get(value.__module__)]
            return [value.__bases__, *(i for i in vars(value).items() if i[0] not in _BOOKKEEPING)]
        if isinstance(value, staticmethod | classmethod | property):
            return [value.fget if isinstance(value, property) else value.__func__]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tobytes()]
        if isinstance(value, list):
            return [tuple(value)]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if type(value) is dict:
            return list(value.items())
        if "__wrapped__" in getattr(value, "__dict__", ()):  # a cache, or a compiled function
            return [value.__wrapped__, vars(value).get("all_channels")]
        if hasattr(type(value), "detach") and hasattr(type(value), "cpu"):  # a tensor
            return [value.detach().cpu().double().numpy()]
        recipe = value.__reduce_ex__(4)
        return [type(value), *(tuple(p) if isinstance(p, Iterator) else p for p in recipe)]

    def _function(self, function: FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, *cells]
        parts.append(vars(function))
        if not self._is_own(function.__globals__.get("__name__")):
            return [*parts, sys.modules.get(function.__module__)]
        code, scope = function.__code__, function.__globals__
        used = sorted(_names(code, "LOAD_GLOBAL") - {"__file__"})
        # Neighbouring files that the function imports only when it is called.
        late = [
            Path(code.co_filename).parent / f"{n}.py" for n in sorted(_names(code, "IMPORT_NAME"))
        ]
        return [*parts, *map(scope.get, used), *(f.read_bytes() for f in late if f.is_file())]

    def _module(self, module: ModuleType) -> list[Any]:
        if not own_source(module):
            package = sys.modules.get(module.__name__.partition(".")[0], module)
            return [module.__name__, str(vars(package).get("__version__"))]
        self._is_own(module.__name__)
        members: Mapping[str, Any] = vars(module)
        return [item for item in members.items() if not item[0].startswith("__")]

    def _is_own(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if source := own_source(module):
            self.modules.add(str(name))
            self._folders[source.parent] = None
        return bool(source) or module is None or name == "__main__"


def _names(code: CodeType, operation: str) -> set[str]:
    inner = (_names(value, operation) for value in code.co_consts if isinstance(value, CodeType))
    return {i.argval for i in dis.get_instructions(code) if i.opname == operation}.union(*inner)


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False
