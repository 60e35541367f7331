"""Bring a denoiser to the workers, and unpack it once in each."""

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
from typing import Any, NamedTuple

import cloudpickle

from dndx.denoisers import registry
from dndx.denoisers.registry import Denoiser, Spec
from dndx.denoisers.user import loading
from dndx.errors import DndxError

_CACHED_FUNCTION = type(functools.cache(print))
_KEPT = 4  # denoisers that a process keeps unpacked; each may hold a large model

_unpacking = threading.Lock()
_unpacked: dict[str, tuple[Denoiser, threading.Lock, threading.Event]] = {}
_modules_before: set[str] = set()  # those that this process had before it last unpacked one


class _Source(NamedTuple):
    root: Path
    file: Path
    text: bytes


class SerializedDenoiser:
    """A task's argument. On threads it holds the denoiser itself. To a worker, `module:function`
    travels as the user's source files, and anything else as a pickle."""

    def __init__(self, spec: Spec, device: str | None = None) -> None:
        self._denoiser: Denoiser | None = registry.get(spec, device=device)
        self.name = registry.name_of(spec, self.denoiser)
        self._device, version = device, registry.known_version(self.denoiser)
        # Nothing short of running them tells whether two functions are equal.
        self._token = f"{self.denoiser!r} {version}" if version else uuid.uuid4().hex
        self._packed: str | bytes | None = None
        self._sources: dict[str, _Source] = {}
        self._named_file: Path | None = None
        if isinstance(spec, str) and not version:
            self._packed, self._named_file = spec, loading.named_file(spec)
            self._read_sources([loading.named_module(spec)])

    @property
    def denoiser(self) -> Denoiser:
        """In the process that made this object."""
        assert self._denoiser is not None
        return self._denoiser

    @contextlib.contextmanager
    def opened(self) -> Iterator[Denoiser]:
        """The denoiser. Its first use in a process, which may load a model, has none beside it."""
        with _unpacking:
            if self._token not in _unpacked:
                found = self._unpack() if self._denoiser is None else self._denoiser
                _unpacked[self._token] = found, threading.Lock(), threading.Event()
                for token in list(_unpacked)[:-_KEPT]:
                    del _unpacked[token]
            denoiser, first_use, is_warm = _unpacked[self._token]
        with first_use:
            if not is_warm.is_set():
                is_warm.set()
                yield denoiser
                return
        yield denoiser

    def itself(self) -> "SerializedDenoiser":
        """As a task of its own, so that a graph holds it once and not in every task."""
        return self

    def pack(self) -> None:
        """Pickling does this too, but dask would bury the error."""
        if self._packed is not None:
            return
        try:
            by_name, modules = _pickle(self._denoiser)
        except Exception as error:
            raise DndxError(
                f"The denoiser {self.name} cannot be sent to the workers ({error}). Have it "
                "load its model in its first call, or name it as module:function."
            ) from error
        self._read_sources(modules)
        self._packed = by_name
        # With the user's modules as they are in memory, if that can be done.
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            for name in self._sources.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            self._packed = _pickle(self._denoiser)[0] if self._sources else by_name

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        return {**vars(self), "_denoiser": None}

    def __dask_tokenize__(self) -> str:
        return self._token

    def _read_sources(self, modules: Iterable[str]) -> None:
        self._sources = {
            name: _Source(loading.import_root(name, file), file, file.read_bytes())
            for name, file in loading.user_modules(modules).items()
        }

    def _unpack(self) -> Denoiser:
        assert self._packed is not None
        loading.forget_all_but(_modules_before or set(sys.modules))
        loading.forget_edited()
        _modules_before.update(sys.modules)
        paths = self._make_importable()
        try:
            if isinstance(self._packed, bytes):
                return registry.get(pickle.loads(self._packed))
            spec = self._packed
            if self._named_file in paths:  # The worker's current folder is another.
                spec = f"{paths[self._named_file]}:{spec.rpartition(':')[2]}"
            return registry.get(spec, device=self._device)
        except Exception as error:
            raise DndxError(
                f"The denoiser {self.name} cannot be loaded on a worker: {error}. Workers need "
                "the packages and the data files that it uses."
            ) from error
        finally:
            loading.remember(self._sources)

    def _make_importable(self) -> dict[Path, Path]:
        """Where each source file is here: in its place, or a copy if this machine lacks any."""
        sources = self._sources.values()
        if all(file.is_file() and file.read_bytes() == text for _, file, text in sources):
            loading.look_in({source.root for source in sources})
            return {source.file: source.file for source in sources}
        folder = Path(tempfile.mkdtemp(prefix="dndx-denoiser-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copies = {file: folder / file.relative_to(root) for root, file, _ in sources}
        for _, file, text in sources:
            copies[file].parent.mkdir(parents=True, exist_ok=True)
            copies[file].write_bytes(text)
        loading.look_in([folder])
        return copies


def _pickle(denoiser: object) -> tuple[bytes, set[str]]:
    """The pickle, and the names of the modules that its parts come from."""
    file, modules = io.BytesIO(), set[str]()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            is_cached = isinstance(value, _CACHED_FUNCTION)
            modules.add(value.__module__ if is_cached else loading.module_of(value))
            # Pickle sends a cached function by name, and no worker can import a notebook.
            if is_cached and value.__module__ == "__main__":
                return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    Pickler(file).dump(denoiser)
    return file.getvalue(), modules


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
