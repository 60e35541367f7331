"""The denoisers of one call: what each is called, which version it is, and how tasks reach it."""

import functools
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from dndx import denoisers
from dndx.denoisers import Denoiser
from dndx.denoisers.builtin import BuiltIn
from dndx.errors import UsageError
from dndx.evaluation.identity import Identity
from dndx.evaluation.protocol import BASELINE
from dndx.graphs.tasks import Lazy, task
from dndx.pipeline.jobs import active_client
from dndx.pipeline.own_modules import forget_edited, own_modules, remember
from dndx.pipeline.parcels import Parcel

Spec: TypeAlias = str | Denoiser
Specs: TypeAlias = Spec | Iterable[Spec] | Mapping[str, Spec]

# The digest that a denoiser had after a run in this process: the one that it had before.
_same_as: dict[str, str] = {}


class Contestant:
    def __init__(self, spec: Spec, name: str | None = None) -> None:
        self._spec, self._denoiser = spec, denoisers.get(spec)
        self.name = name or _name(spec, self._denoiser)
        identity = Identity(self._denoiser)
        self.version = _same_as.get(identity.digest, identity.digest)
        self._modules = identity.modules
        if isinstance(spec, str):
            self._modules.add(spec.rpartition(":")[0])
            remember(own_modules(self._modules))

    @functools.cached_property
    def parcel(self) -> Lazy:
        """For tasks to take. On a cluster it is sent once, however many graphs use it."""
        parcel, client = Parcel(self.name, self._denoiser), active_client()
        if client is None or isinstance(self._denoiser, BuiltIn):
            return parcel
        parcel.pack(self._spec, self._modules)
        return client.persist(task("denoiser", _itself, parcel))

    def settle(self) -> None:
        """Call after a run: that it has loaded a model or counted its calls makes it no other."""
        _same_as[Identity(self._denoiser).digest] = self.version


def contestants(specs: Specs) -> list[Contestant]:
    """A wrong name is an error here, before any work is done."""
    forget_edited()
    if isinstance(specs, Mapping):
        found = [Contestant(spec, checked_name(name)) for name, spec in specs.items()]
    else:
        is_many = isinstance(specs, Iterable) and not isinstance(specs, str) and not callable(specs)
        found = [Contestant(spec) for spec in (specs if is_many else [specs])]  # type: ignore[union-attr, arg-type]
    by_name: dict[str, Contestant] = {}
    for contestant in found:
        stem, number = contestant.name, 1
        while by_name.get(contestant.name, contestant).version != contestant.version or (
            contestant.name == BASELINE
        ):
            number += 1
            contestant.name = f"{stem} ({number})"
        by_name[contestant.name] = contestant
    return list(by_name.values())


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or name == BASELINE:
        raise UsageError(
            f"{name!r} cannot name a denoiser. Give some text other than {BASELINE!r}, which "
            "stands for the untouched input."
        )
    return name


def _name(spec: Spec, denoiser: Denoiser) -> str:
    if isinstance(denoiser, BuiltIn) and not (isinstance(spec, str) and ":" in spec):
        return denoiser.name
    if isinstance(spec, str):
        return spec
    if isinstance(denoiser, functools.partial) and not hasattr(denoiser, "__name__"):
        plain = (
            f"{k}={v}" for k, v in denoiser.keywords.items() if isinstance(v, int | float | str)
        )
        return f"{_name(denoiser.func, denoiser.func)}({', '.join(plain)})".removesuffix("()")
    return str(getattr(denoiser, "__name__", type(denoiser).__name__))


def _itself(parcel: Parcel) -> Parcel:
    return parcel
