"""The denoisers of one call: what each is called, which version it is, and how tasks reach it."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

from dndx.cluster.jobs import Job, active_client, run_jobs
from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.networks.network import Network
from dndx.denoisers.registry import Spec, known_version
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, UsageError
from dndx.evaluation.protocol import BASELINE
from dndx.graphs.tasks import Delayed, task
from dndx.store.results import fingerprint

logger = logging.getLogger(__name__)

Specs: TypeAlias = Spec | Iterable[Spec] | Mapping[str, Spec]


class DenoiserSpec:
    """`version` is None where only running the denoiser can tell whether it has changed."""

    def __init__(self, spec: Spec, device: str | None = None, version: str | None = None) -> None:
        self._serialized = SerializedDenoiser(spec, device)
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

        A digest or a version that the user states tells at once. Of a function nothing does, since
        it may read any file or variable. So each probe denoises a crop again, and says whether the
        result is the stored one.
        """
        if stored and self.version == stored[-1]:
            return
        # A built-in method's digest also changes with a release that computes what the old did.
        if stored and (self.version is None or self.is_built_in) and _all_pass(probes()):
            self.version, self.why_the_same = stored[-1], "it gives the same on a crop of each pair"
            return
        if stored:
            logger.info("%s is not known to be what it was, so it is run anew.", self.name)
        self.version = self.version or fingerprint("probed", stored)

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
