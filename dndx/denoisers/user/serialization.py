"""Bring a user's denoiser to the workers, and unpack it there once."""

import atexit
import contextlib
import functools
import io
import pickle
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from dndx import denoisers
from dndx.denoisers import Denoiser
from dndx.denoisers.user.loading import (
    forget,
    import_root,
    look_in,
    named_file,
    own_modules,
    remember,
)
from dndx.errors import DndxError

_CACHED_FUNCTION = type(functools.cache(print))
_KEPT = 4  # denoisers that a worker keeps unpacked; each may hold a large model

_lock = threading.Lock()
_unpacked: dict[str, tuple[Denoiser, threading.Lock, threading.Event]] = {}


class SerializedDenoiser:
    """Left as it is on threads. For a cluster, `pack` it: a `module:function` then travels as its
    source files, and a callable as a pickle."""

    def __init__(self, name: str, denoiser: Denoiser) -> None:
        self._name, self._token = name, uuid.uuid4().hex
        self._content: Denoiser | str | bytes = denoiser
        self._files: dict[str, tuple[Path, Path, bytes]] = {}
        self._entry: Path | None = None

    def pack(self, spec: str | Denoiser, modules: Iterable[str]) -> None:
        own = own_modules(modules)
        self._files = {n: (import_root(n, f), f, f.read_bytes()) for n, f in own.items()}
        self._content = spec if isinstance(spec, str) else self._pickled(spec, own)
        self._entry = named_file(spec)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Denoiser]:
        """The denoiser. Its first use in a process, which may load a model, has none beside it."""
        with _lock:
            if self._token not in _unpacked:
                _unpacked[self._token] = self._unpack(), threading.Lock(), threading.Event()
                for token in list(_unpacked)[:-_KEPT]:
                    del _unpacked[token]
            denoiser, first_use, is_warm = _unpacked[self._token]
        with first_use:
            if not is_warm.is_set():
                is_warm.set()
                yield denoiser
                return
        yield denoiser

    def _pickled(self, denoiser: Denoiser, own: Iterable[str]) -> bytes:
        """With the user's modules as they are in memory if that can be done, else by name."""
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[name] for name in own if name not in registered]
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return _dumps(denoiser)
        try:
            return _dumps(denoiser)
        except Exception as error:
            raise DndxError(
                f"The denoiser {self._name} cannot be sent to the workers ({error}). Have it "
                "load its model in its first call, or name it as module:function."
            ) from error

    def _unpack(self) -> Denoiser:
        if callable(self._content):
            return self._content
        places = self._install_files()
        try:
            if isinstance(self._content, bytes):
                return denoisers.get(pickle.loads(self._content))
            if self._entry in places:  # the worker's current folder is another
                return denoisers.get(f"{places[self._entry]}:{self._content.rpartition(':')[2]}")
            return denoisers.get(self._content)
        except Exception as error:
            raise DndxError(
                f"The denoiser {self._name} cannot be loaded on a worker: {error}. Workers need "
                "the packages and the data files that it uses."
            ) from error
        finally:
            remember(self._files)

    def _install_files(self) -> dict[Path | None, Path]:
        """Make the modules importable, as copies if this machine does not see them; say where."""
        files = self._files.values()
        places: dict[Path | None, Path] = {file: file for _, file, _ in files}
        roots = {root for root, *_ in files}
        if not all(file.is_file() and file.read_bytes() == text for _, file, text in files):
            copies = Path(tempfile.mkdtemp(prefix="dndx-denoiser-"))
            atexit.register(shutil.rmtree, copies, ignore_errors=True)
            roots = {copies}
            for root, file, text in files:
                places[file] = copies / file.relative_to(root)
                places[file].parent.mkdir(parents=True, exist_ok=True)
                places[file].write_bytes(text)
        forget({name: text for name, (*_, text) in self._files.items()})
        look_in(roots)
        return places


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Pickle sends a cached function by name, and no worker can import a notebook.
        if isinstance(value, _CACHED_FUNCTION) and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dumps(denoiser: Denoiser) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(denoiser)
    return file.getvalue()
