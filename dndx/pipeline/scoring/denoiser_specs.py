"""The denoisers of one call: what each is called, which version it is, and how tasks reach it."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

from dndx.cluster.jobs import Job, active_client, run_jobs
from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.networks.description import Description
from dndx.denoisers.networks.network import Network
from dndx.denoisers.registry import Spec, known_version
from dndx.denoisers.user.parts import CODE, parts_of
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, UsageError
from dndx.evaluation.protocol import BASELINE, spaces_of
from dndx.graphs.tasks import Delayed, task
from dndx.store.results import fingerprint

logger = logging.getLogger(__name__)

Specs: TypeAlias = Spec | Iterable[Spec] | Mapping[str, Spec]


class DenoiserSpec:
    """`version` is None for the user's own code, until `find_version` has looked at it."""

    def __init__(
        self,
        spec: Spec,
        device: str | None = None,
        version: str | None = None,
        default: Description | None = None,
    ) -> None:
        self._serialized = SerializedDenoiser(spec, device, default)
        self.name, self.denoiser = self._serialized.name, self._serialized.denoiser
        self.is_built_in = isinstance(self.denoiser, BuiltIn)
        self.version = known_version(self.denoiser)
        self.why_the_same = "it is built in" if self.is_built_in else "its file is unchanged"
        if self.version is None and version is not None:
            self.version, self.why_the_same = f"stated {version}", "its stated version is the same"

    def rename(self, label: str) -> None:
        self.name = self._serialized.name = label

    @functools.cached_property
    def serialized(self) -> Delayed:
        """For tasks to take. On a cluster it is sent once, however many graphs use it."""
        client = active_client()
        if client is None or self.is_built_in:
            return self._serialized
        self._serialized.pack()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a model, and only this once
            return client.persist(task("denoiser", SerializedDenoiser.itself, self._serialized))

    def find_version(self, stored: Sequence[str], probes: Callable[[], Sequence[Job]]) -> None:
        """Take the last of the `stored` versions if the denoiser is the same, and else another.

        A digest or a version that the user states tells at once. A function is another if any of
        its parts is. It may also read what no part shows, so each probe denoises a crop again,
        and says whether the result is the stored one.
        """
        last = stored[-1] if stored else None
        if self.version is None:
            parts = self._parts()
            if last and self._is_as_before(parts, last, probes):
                self.version = last
                self.why_the_same = "it is unchanged, and gives the same on a crop of each pair"
            else:
                self.version = " ".join([fingerprint("probed", stored), *sorted(parts)])
        # A built-in method's digest also changes with a release that computes what the old did.
        elif last and self.version != last and self.is_built_in and _all_pass(probes()):
            self.version, self.why_the_same = last, "it gives the same on a crop of each pair"
        if last and self.version != last:
            logger.info("%s is not known to be what it was, so it is run anew.", self.name)

    def _parts(self) -> set[str]:
        """Each as "name=digest", both cut short, since every table of scores holds them."""
        parts = parts_of(self.denoiser, self._serialized.model).items()
        return {f"{_short(name)}={digest[:12]}" for name, digest in parts}

    def _is_as_before(
        self, parts: set[str], version: str, probes: Callable[[], Sequence[Job]]
    ) -> bool:
        changed = _names(parts ^ set(version.split()[1:]))
        if _short(CODE) in changed or not _all_pass(probes()):
            return False
        # What it changes itself by running, such as a log or a counter, is no edit.
        return not changed or changed <= _names(parts ^ self._parts())

    def spaces_among(self, asked: Sequence[str]) -> list[str]:
        """Those that its description allows."""
        allowed = spaces_of(self.denoiser)
        if not set(allowed) & set(asked):
            raise UsageError(
                f"By its description {self.name} works in {allowed[0]}, and not in "
                f"{' or '.join(asked)}. Choose that space."
            )
        return [space for space in asked if space in allowed]

    def check_loads(self) -> None:
        self.channels_taken(set())

    def channels_taken(self, counts: set[int]) -> set[int]:
        """Those of these numbers of channels that it runs on; raises if a network cannot load.

        A network that seems to run on none is given all, so that its own error is shown.
        """
        if not isinstance(self.denoiser, Network):
            return counts
        job = Job(self.name, lambda: task("load", _channels_taken, self.serialized, sorted(counts)))
        outcome = run_jobs("load", [job])
        if outcome.failures:
            raise DndxError(str(outcome.failures[0]))
        return set(outcome.results[0]) or counts


def denoiser_specs(
    specs: Specs, device: str | None = None, version: str | None = None
) -> list[DenoiserSpec]:
    """A wrong name is an error here, before any work is done."""
    found: dict[str, DenoiserSpec] = {}
    if isinstance(specs, Mapping):
        for label, spec in specs.items():
            found[checked_name(label)] = DenoiserSpec(spec, device, version)
    else:
        listed = _listed(specs)
        for spec in (spec for index, spec in enumerate(listed) if spec not in listed[:index]):
            new = DenoiserSpec(spec, device, version)
            label, number = new.name, 1
            while label == BASELINE or (label in found and found[label].denoiser != new.denoiser):
                number += 1
                label = f"{new.name} ({number})"
            found[label] = new
    for label, each in found.items():
        each.rename(label)
    if device not in (None, "cpu") and not any(
        isinstance(s.denoiser, Network) for s in found.values()
    ):
        raise UsageError(
            f"The device {device} is for a model file or a torch.nn.Module, and there is none "
            "here. A function chooses its own device."
        )
    return list(found.values())


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or name == BASELINE:
        raise UsageError(
            f"{name!r} cannot name a denoiser. Give some text other than {BASELINE!r}, which "
            "stands for the untouched input."
        )
    return name


def _short(name: str) -> str:
    return fingerprint(name)[:8]


def _names(parts: set[str]) -> set[str]:
    return {part.partition("=")[0] for part in parts}


def _all_pass(probes: Sequence[Job]) -> bool:
    # One alone first, which nearly always finds a change.
    for batch in (probes[:1], probes[1:]):
        outcome = run_jobs("probe", batch)
        if outcome.failures or not all(outcome.results.values()):
            return False
    return bool(probes)


def _listed(specs: Spec | Iterable[Spec]) -> list[Spec]:
    # A network made of layers can be iterated over, and is still one denoiser.
    if isinstance(specs, str) or callable(specs) or not isinstance(specs, Iterable):
        return [specs]
    return list(specs)


def _channels_taken(serialized: SerializedDenoiser, counts: list[int]) -> list[int]:
    with serialized.opened() as network:
        assert isinstance(network, Network)
        return [count for count in counts if network.takes(count)]
