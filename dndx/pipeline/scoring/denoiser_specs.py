"""The denoisers of one call: what each is called, which version it is, and how tasks reach it."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from dndx import denoisers
from dndx.cluster.jobs import active_client
from dndx.denoisers import Denoiser
from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.registry import BUILT_IN
from dndx.denoisers.user.fingerprint import Fingerprint
from dndx.denoisers.user.loading import forget_edited, modules_of, own_modules, remember
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import UsageError
from dndx.evaluation.protocol import BASELINE
from dndx.graphs.tasks import Delayed, task

Spec: TypeAlias = str | Path | Denoiser
Specs: TypeAlias = Spec | Iterable[Spec] | Mapping[str, Spec]

# The digest that a denoiser had after a run in this process: the one that it had before.
_same_as: dict[str, str] = {}


class DenoiserSpec:
    def __init__(self, spec: Spec, name: str | None = None) -> None:
        self._spec, self._denoiser = spec, denoisers.get(spec)
        self.name = name or _name(spec, self._denoiser)
        identity = Fingerprint(self._denoiser)
        self.version = _same_as.get(identity.digest, identity.digest)
        self._modules = identity.modules
        if isinstance(spec, str):
            self._modules |= modules_of(spec)
            remember(own_modules(self._modules))

    @functools.cached_property
    def serialized(self) -> Delayed:
        """For tasks to take. On a cluster it is sent once, however many graphs use it."""
        serialized, client = SerializedDenoiser(self.name, self._denoiser), active_client()
        if client is None or isinstance(self._denoiser, BuiltIn):
            return serialized
        serialized.pack(
            self._spec if isinstance(self._spec, str) else self._denoiser, self._modules
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a model, and only this once
            return client.persist(task("denoiser", _itself, serialized))

    def settle(self) -> None:
        """Call after a run: that it has loaded a model or counted its calls makes it no other."""
        _same_as[Fingerprint(self._denoiser).digest] = self.version


def denoiser_specs(specs: Specs) -> list[DenoiserSpec]:
    """A wrong name is an error here, before any work is done."""
    forget_edited()
    if isinstance(specs, Mapping):
        found = [DenoiserSpec(spec, checked_name(name)) for name, spec in specs.items()]
    else:
        found = [DenoiserSpec(spec) for spec in _listed(specs)]
    by_name: dict[str, DenoiserSpec] = {}
    for spec in found:
        stem, number = spec.name, 1
        while by_name.get(spec.name, spec).version != spec.version or (spec.name == BASELINE):
            number += 1
            spec.name = f"{stem} ({number})"
        by_name[spec.name] = spec
    return list(by_name.values())


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or name == BASELINE:
        raise UsageError(
            f"{name!r} cannot name a denoiser. Give some text other than {BASELINE!r}, which "
            "stands for the untouched input."
        )
    return name


def _listed(specs: Spec | Iterable[Spec]) -> Iterable[Spec]:
    # A network made of layers can be iterated over, and is still one denoiser.
    if isinstance(specs, str) or callable(specs) or not isinstance(specs, Iterable):
        return [specs]
    return specs


def _name(spec: Spec, denoiser: Denoiser) -> str:
    if isinstance(spec, str | Path):
        return str(spec).lower() if str(spec).lower() in BUILT_IN else str(spec)
    if isinstance(denoiser, BuiltIn):
        return denoiser.weights.name if denoiser.weights else denoiser.name
    if isinstance(denoiser, functools.partial) and not hasattr(denoiser, "__name__"):
        plain = (
            f"{k}={v}" for k, v in denoiser.keywords.items() if isinstance(v, int | float | str)
        )
        return f"{_name(denoiser.func, denoiser.func)}({', '.join(plain)})".removesuffix("()")
    return str(getattr(denoiser, "__name__", type(denoiser).__name__))


def _itself(serialized: SerializedDenoiser) -> SerializedDenoiser:
    return serialized
