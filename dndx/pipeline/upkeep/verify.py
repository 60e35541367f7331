"""Read all of a store, name what is damaged, and say which command rebuilds it."""

from __future__ import annotations

import itertools
import logging
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.registry import BUILT_IN
from dndx.errors import Failure
from dndx.evaluation.protocol import BASELINE
from dndx.graphs.tasks import task
from dndx.records.printing import short_repr
from dndx.schema import KINDS, Kind
from dndx.sources.urls import find, is_remote
from dndx.store.arrays import DamageError, StoredArray
from dndx.store.copies import agrees_with_record
from dndx.store.filesystem import UnusableStoreError
from dndx.store.groups import METADATA, ZARR2_GROUP, group_attributes, parse_object
from dndx.store.results import Result, mark_damaged, record_checksum
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)

_PLANES = {
    "captures": ["counts"],
    "pairs": ["flags", "ground_truth"],
    "variants": ["flags", "ground_truth"],
    "masks": ["mask"],
    "darks": ["dark_pattern"],
}
# Results list their arrays. For those of 0.1.0, which do not, these are the ones that all have.
_SMALL_ARRAYS = {
    "captures": ["black_level", "white_level"],
    "noise": ["beta1", "beta2", "beta1_stderr", "beta2_stderr"],
    "pairs": ["alpha1", "alpha2", "beta1", "beta2", "shift_y", "shift_x", "truth_psnr"],
    "crops": ["top", "left", "height", "width"],
    "scores": ["psnr", "ssim"],
}
_FAULTS_AN_ARRAY = 100  # past these, a list tells no more


@dataclass(frozen=True)
class Damage:
    """A damaged result: its folder in the store, what is wrong, and what rebuilds it.

    `command` is a line for the shell, in which words in capitals are still to be filled in. `note`
    says what else it needs.
    """

    label: str
    path: str
    faults: list[str]
    command: str
    note: str = ""


@dataclass(frozen=True)
class Verified:
    """How many results were `checked`, which are `damaged`, and which could not be read at all."""

    checked: int
    damaged: list[Damage]
    failures: list[Failure]

    __repr__ = short_repr


def verify(store: Location) -> Verified:
    """Read every chunk and record of a store, and name those that are damaged.

    A sound store is left as it is. A damaged result is marked, so that the command which made it
    makes it again.

    Parameters
    ----------
    store : path or URL
        The store.

    Returns
    -------
    Verified
        The number of results `checked`, and the `damaged` ones in the order in which to rebuild
        them, each with its `faults` and its `command`. `failures` are those that could not be
        checked, as when a server is out of reach.
    """
    opened = Store.open(store)
    contents = {kind: opened.scan(kind) for kind in KINDS}
    current = [(kind, r) for kind in KINDS for r in contents[kind].current.values()]
    captures, pairs = contents["captures"].results, contents["pairs"].results
    pairs = [*pairs, *contents["variants"].results]
    shapes: dict[str, Any] = {capture.path: tuple(capture.record["shape"]) for capture in captures}
    shapes |= {pair.path: shapes.get(pair.record["noisy"]) for pair in pairs}
    jobs = [
        Job(r.label, partial(task, "verify", partial(_faults, opened, kind, r, shapes.get(r.path))))
        for kind, r in current
    ]
    outcome = run_jobs("verify", jobs)
    found = {current[n][1].path: faults for n, faults in outcome.results.items()}
    remedies = _Remedies(opened, captures, pairs)
    damaged = list(_damaged_groups(opened, remedies))
    for kind in KINDS:
        faults = {p: [f"{METADATA} is damaged ({f})"] for p, f in contents[kind].unreadable.items()}
        faults |= {p: [f"{METADATA} has lost its attributes"] for p in contents[kind].erased}
        for result in contents[kind].current.values():
            if result.path in found and result.path not in faults:
                _mark(opened, result, is_damaged=bool(found[result.path]))
            if own := faults.pop(result.path, []) + found.get(result.path, []):
                damaged.append(Damage(result.label, result.path, own, *remedies.of(kind, result)))
        for path, own in faults.items():
            command, note = remedies.of(kind, None)
            note = f"{note} If that does not make it again, delete the folder.".strip()
            damaged.append(
                Damage(path.partition("/")[2].rpartition("-")[0], path, own, command, note)
            )
    return Verified(len(found), damaged, outcome.failures)


def _faults(store: Store, kind: Kind, result: Result, shape: tuple[int, ...] | None) -> list[str]:
    files = store.files
    metadata = files.read_one(f"{result.path}/{METADATA}")
    attributes = group_attributes(files, result.path, metadata) or {}
    checksum = attributes.get("dndx", {}).get("checksum")  # early stores have none
    faults = []
    if checksum not in (None, record_checksum(result.record)):
        faults.append(f"{METADATA} was changed")
    planes = _PLANES.get(kind, [])
    if kind == "masks" and result.record.get("lifted"):
        planes = [*planes, "lifted"]
    inner = (path.split("/")[2:] for path in files.sizes(result.path))
    present = {name for name, *rest in inner if rest}
    listed = attributes.get("dndx", {}).get("arrays", _SMALL_ARRAYS.get(kind, []))
    coordinates = str(attributes.get("coordinates", "")).split()
    for name in sorted({*planes, *present, *listed, *coordinates}):
        array = result.array(name)
        try:
            if name in planes:
                faults += _plane_faults(array.of_shape(shape) if shape else array, name, result)
            elif array.metadata.get("node_type") != "group":  # as a user may add one
                faults += _chunk_faults(array, name)
        except DamageError as error:
            faults.append(error.fault)
    return list(dict.fromkeys(faults))


def _chunk_faults(array: StoredArray, name: str) -> list[str]:
    faults = itertools.islice(array.faults(), _FAULTS_AN_ARRAY)
    return [f"{name}/{file} {fault}" for file, fault in faults]


def _plane_faults(array: StoredArray, name: str, result: Result) -> list[str]:
    """Counts are also held against their digest, and so is any array that may have no checksums."""
    if name in ("ground_truth", "dark_pattern") or (name != "counts" and array.is_as_written):
        return _chunk_faults(array, name)
    try:
        values = array.read_small()
    except DamageError:
        return _chunk_faults(array, name)
    if agrees_with_record(name, values, None, result.record, lambda _: values):
        return []
    return [f"{name} holds other values than were written"]


def _damaged_groups(store: Store, remedies: _Remedies) -> Iterator[Damage]:
    name = ZARR2_GROUP if store.is_zarr2 else METADATA
    for group in ("", *(kind for kind in KINDS if store.files.names(kind))):
        if parse_object(store.files.read_one(f"{group}/{name}".lstrip("/"))) is None:
            faults = [f"{name} is missing or damaged"]
            yield Damage(group or "the root", group, faults, *remedies.of("noise", None))


def _mark(store: Store, result: Result, *, is_damaged: bool) -> None:
    try:
        if not store.is_zarr2:
            mark_damaged(result, is_damaged=is_damaged)
    except UnusableStoreError:
        logger.warning(
            "%s could not be marked, as the store cannot be written. To rebuild it, first run "
            "this again where it can.",
            result.path,
        )


class _Remedies:
    """The command that makes a result again as it was, and a note on what else that needs."""

    def __init__(self, store: Store, captures: list[Result], pairs: list[Result]) -> None:
        self._store, self._captures = str(store), {r.path: r.record for r in captures}
        self._pairs = {pair.key: pair.record for pair in pairs}

    def of(self, kind: Kind, result: Result | None) -> tuple[str, str]:
        words, note = self._words(kind, result.record if result else {})
        return shlex.join(["dndx", *map(str, words)]), note

    def _words(self, kind: Kind, record: dict[str, Any]) -> tuple[list[Any], str]:
        match kind:
            case "captures":
                return self._ingest(record or next(iter(self._captures.values()), {}))
            case "surveys" | "noise":
                was_given = record.get("details", {}).get("camera_file")
                note = "Add the camera file that you gave before." if was_given else ""
                return ["calibrate", self._store], note
            case "masks":
                return ["mask", self._store], "Draw the mask again, or import it with --import."
            case "variants" if record.get("parameters", {}).get("saved"):
                note = "First save your own truth again, with dndx.save_truth."
                return ["verify", self._store], note
            case "pairs" | "variants" | "darks":
                return ["ground-truth", self._store], ""
            case "crops" | "scores":
                return self._benchmark(record)
        return ["export", self._store, "FOLDER"], "Give the options of the last DND export."

    def _ingest(self, capture: dict[str, Any]) -> tuple[list[Any], str]:
        details = capture.get("details", {})
        words = ["ingest", details.get("listed_in") or "SOURCE", self._store]
        notes = []
        if isinstance(options := details.get("options"), dict):
            words += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        elif details.get("stated"):  # early stores have no options
            notes.append("Add the options that you gave before, if any.")
        source = capture.get("source", "")
        if source and not is_remote(source) and not find(source):
            copies = ", ".join(details.get("copies", ())) or "its backup"
            notes.append(f"{source} is gone, so the source must hold a copy, such as {copies}.")
        return words, " ".join(notes)

    def _benchmark(self, record: dict[str, Any]) -> tuple[list[Any], str]:
        words, note = ["benchmark", self._store], ""
        pair = self._pairs.get(record.get("pair", ""), {})
        if noisy := self._captures.get(pair.get("noisy", "")):
            words += [f"--{name}={noisy[name]}" for name in ("scene", "name")]
        if variant := pair.get("parameters", {}).get("variant"):
            words.append(f"--method={variant}")
        if options := record.get("options"):
            flags = {"crops": "count", "crop-size": "size", "seed": "seed"}
            words += [f"--{flag}={options[name]}" for flag, name in flags.items()]
        if (convention := record.get("convention", {}).get("convention", "dnd")) != "dnd":
            words.append(f"--convention={convention}")
        words.append(f"--space={record.get('applied_on', 'raw')}")
        denoiser = record.get("denoiser", BASELINE)
        if denoiser != BASELINE:
            spec = denoiser if denoiser in BUILT_IN else f"{denoiser}=DENOISER"
            words.append(f"--denoiser={spec}")
            note = "" if denoiser in BUILT_IN else "If it was a submission, use `dndx score`."
        return words, note if record else "Name the denoisers, if these were their scores."
