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
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from dndx.denoisers import registry
from dndx.denoisers.networks.description import Description
from dndx.denoisers.networks.network import Network
from dndx.denoisers.networks.pytorch import is_pytorch
from dndx.denoisers.registry import Denoiser, Spec
from dndx.denoisers.user import loading, sources, turns
from dndx.errors import DndxError

_CACHED_FUNCTION = type(functools.cache(print))
_KEPT = 4  # denoisers that a process keeps unpacked; each may hold a large model

_unpacking = threading.Lock()
_unpacked: dict[str, tuple[Denoiser, threading.Lock, threading.Event]] = {}
_modules_before: set[str] = set()  # those that this process had before it last unpacked one


class SerializedDenoiser:
    """A task's argument. On threads it holds the denoiser itself. To a worker, a `module:function`
    travels as the user's source files, and anything else as a pickle."""

    def __init__(
        self, spec: Spec, device: str | None = None, default: Description | None = None
    ) -> None:
        """`default` is the description of a denoiser that has none."""
        self.model, description = registry.model_of(spec)
        self._description = description or default
        self._denoiser: Denoiser | None = registry.described(
            self.model, self._description, name=registry.spec_text(spec), device=device
        )
        self.name = registry.name_of(spec, self.denoiser)
        self._device, version = device, registry.known_version(self.denoiser)
        # Nothing short of running them tells whether two functions are equal.
        self._token = f"{self.denoiser!r} {version}" if version else uuid.uuid4().hex
        self._depth = turns.depth()
        self._packed: str | bytes | None = None
        self._spec = self.model if isinstance(self.model, str) and not version else None
        self._named_file = loading.named_file(self._spec) if self._spec else None
        self._sources = {} if version else _users_sources()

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
        with turns.at_depth(self._depth):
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
        # A module of PyTorch goes with its weights, so that no worker needs its checkpoint.
        if self._spec and not (isinstance(self._denoiser, Network) and is_pytorch(self._denoiser)):
            self._packed = self._spec
            return
        try:
            self._packed = _pickle(self._denoiser, by_value=list(loading.user_modules()))
        except Exception:  # A module holds what no pickle can, so the workers must import it.
            try:
                self._packed = _pickle(self._denoiser, by_value=[])
            except Exception as error:
                self._packed = self._spec
                if not self._spec:
                    raise DndxError(
                        f"The denoiser {self.name} cannot be sent to the workers ({error}). Have "
                        "it load its model in its first call, or name it as module:function."
                    ) from error

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        return {**vars(self), "_denoiser": None, "model": None}

    def __dask_tokenize__(self) -> str:
        return self._token

    def _unpack(self) -> Denoiser:
        assert self._packed is not None
        loading.forget_all_but(_modules_before or set(sys.modules))
        _modules_before.update(sys.modules)
        paths: dict[Path, Path] = {}
        for root, texts in self._sources.items():
            loading.look_in(folder := _folder_with(root, texts))
            paths |= {file: folder / file.relative_to(root) for file in texts}
        try:
            if isinstance(self._packed, bytes):
                return registry.get(pickle.loads(self._packed))
            spec = self._packed
            if self._named_file in paths:  # The worker's current folder is another.
                spec = f"{paths[self._named_file]}:{spec.rpartition(':')[2]}"
            return registry.described(spec, self._description, name=self.name, device=self._device)
        except Exception as error:
            raise DndxError(
                f"The denoiser {self.name} cannot be loaded on a worker: {error}. Workers need "
                "the packages and the data files that it uses."
            ) from error


def _users_sources() -> dict[Path, dict[Path, bytes]]:
    """The texts of the user's modules, by the folder to import them from."""
    imported = {f: loading.import_root(name, f) for name, f in loading.user_modules().items()}
    texts: dict[Path, dict[Path, bytes]] = {}
    for file, root in sources.with_imports(imported).items():
        if file.is_file():
            texts.setdefault(root, {})[file] = file.read_bytes()
    return texts


def _folder_with(root: Path, texts: dict[Path, bytes]) -> Path:
    """`root`, where the user's data files lie too, or a copy if this machine lacks any source."""
    if all(file.is_file() and file.read_bytes() == text for file, text in texts.items()):
        return root
    folder = Path(tempfile.mkdtemp(prefix="dndx-denoiser-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for file, text in texts.items():
        copy = folder / file.relative_to(root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(text)
    return folder


def _pickle(denoiser: object, by_value: list[str]) -> bytes:
    """The modules of these names go into the pickle as they are in memory."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            # Pickle sends a cached function by name, and no worker can import a notebook.
            if isinstance(value, _CACHED_FUNCTION) and value.__module__ in ("__main__", *by_value):
                return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    with contextlib.ExitStack() as stack:
        for name in set(by_value) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Pickler(file := io.BytesIO()).dump(denoiser)
    return file.getvalue()


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
