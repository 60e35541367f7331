"""A map of defects for each body and frame size, from its dark frames and a frame of each scene."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dndx import revisions
from dndx.calibration.defects import outlier_graph, recurring
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.measure import CalibrationInput, body, measurement_slot
from dndx.pipeline.frames import lit_frame
from dndx.store.noise import CameraNoise
from dndx.store.results import Result, ResultWriter, fingerprint
from dndx.store.store import Store


def map_defects(
    store: Store, inputs: Sequence[CalibrationInput], noise: dict[str, CameraNoise]
) -> tuple[dict[tuple[object, ...], Result], set[str], list[Failure]]:
    """The map of each `body` that has defects, the slots that are in use, and what failed.

    `noise` is the calibration of each capture, by its slot.
    """
    scenes: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    darks = defaultdict(list)
    for source in inputs:
        # The long exposure is the cleanest, and has gathered the most dark current.
        frame = source.frames[-1 if source.setting == "given truths" else 0]
        if source.setting == "dark frames":
            darks[body(frame)].append(source.slot)
        elif source.setting != "single frames" and frame.slot in noise:
            scenes[body(frame)].setdefault(frame.scene, frame)
    scans = {
        owner: {_slot(c): (c, _rounded(noise[c.slot].of(c))) for c in frames.values()}
        for owner, frames in scenes.items()
        if len(frames) > 1
    }
    stored, jobs = store.entries("surveys"), []
    for slot, (capture, beta) in (item for own in scans.values() for item in own.items()):
        key = fingerprint(revisions.DEFECTS, slot, beta)
        if slot not in stored or stored[slot].key != key:
            writer = store.draft("surveys", slot=slot, key=key, label=capture.label)
            jobs.append(Job(capture.label, partial(_scan, store, capture, beta, writer)))
    failures = run_jobs("defects", jobs).failures if jobs else []
    stored = store.entries("surveys") if jobs else stored
    slots, wanted = {slot for own in scans.values() for slot in own}, {}
    for owner in scans.keys() | darks.keys():
        parts = [
            [stored[s] for s in own if s in stored] for own in (scans.get(owner, ()), darks[owner])
        ]
        wanted[owner] = slot = fingerprint("defects", owner)
        key = fingerprint(
            revisions.DEFECTS, [sorted(entry.key for entry in part) for part in parts]
        )
        if slot not in stored or stored[slot].key != key:
            writer = store.draft("surveys", slot=slot, key=key, label=f"{owner[0]} defects")
            try:
                _write_map(writer, owner, *parts)
            except DndxError as error:
                failures.append(Failure(writer.label, str(error)))
    stored = store.entries("surveys") if wanted else stored
    maps = {o: stored[s] for o, s in wanted.items() if s in stored and stored[s].record["count"]}
    return maps, slots | set(wanted.values()), failures


def describe(defects: Result) -> dict[str, Any]:
    """As a calibration lists a map."""
    return {name: defects.record[name] for name in ("shape", "cfa", "count")} | {
        "group": defects.path
    }


def _slot(capture: Capture) -> str:
    return fingerprint("outliers", measurement_slot(capture))


def _rounded(beta: Array) -> Array:
    """To powers of two, so that a slightly better calibration does not read the frame again."""
    return np.asarray(np.exp2(np.rint(np.log2(np.maximum(beta, 1e-20)))))


def _scan(store: Store, capture: Capture, beta: Array, writer: ResultWriter) -> Delayed:
    found = outlier_graph(lit_frame(store, capture), beta, capture.colour_filter)
    return task(
        "defects_write",
        _commit,
        writer,
        {"camera": capture.camera, "inputs": [capture.label]},
        found,
    )


def _write_map(
    writer: ResultWriter, owner: tuple[Any, ...], scenes: list[Result], darks: list[Result]
) -> None:
    camera, shape, cfa = owner
    found = recurring([_positions(entry) for entry in scenes], int(np.prod(shape)))
    positions = np.unique(np.concatenate([found, *map(_positions, darks)]), axis=0)
    _commit(writer, {"camera": camera, "shape": shape, "cfa": cfa}, positions)


def _positions(entry: Result) -> Array:
    return entry.array("defects").read_small() if entry.record["count"] else np.empty((0, 2), int)


def _commit(writer: ResultWriter, record: dict[str, Any], positions: Array) -> None:
    variables = {"defects": (("defect", "axis"), positions.astype(np.int32))}
    writer.commit(record | {"count": len(positions)}, variables=variables)
