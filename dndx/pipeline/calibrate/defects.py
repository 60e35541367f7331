"""A map of defects for each body and frame size, from its dark frames and a frame of each scene."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dndx import revisions
from dndx.calibration.dark import outlier_graph, recurring
from dndx.calibration.records import CameraNoise, DefectMap, Defects
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.inputs import Body, CalibrationInput, body, measurement_slot
from dndx.pipeline.frames import lit_frame
from dndx.records.fields import from_json
from dndx.store.results import Result, ResultWriter, fingerprint
from dndx.store.store import Store


@dataclass(frozen=True)
class MappedDefects:
    maps: dict[Body, DefectMap]  # of the bodies that have any
    slots: set[str]  # of the surveys that this needs
    failures: list[Failure]


def map_defects(
    store: Store, inputs: Sequence[CalibrationInput], noise: Mapping[str, CameraNoise]
) -> MappedDefects:
    """`noise` is the calibration of each capture, by its slot."""
    scenes: dict[Body, dict[str, Capture]] = defaultdict(dict)
    darks = defaultdict(list)
    for source in inputs:
        # The long exposure is the cleanest, and has gathered the most dark current.
        frame = source.frames[-1] if source.setting == "given truths" else source.frames[0]
        if source.is_dark:
            darks[body(frame)].append(source.slot)
        elif source.setting != "single frames" and frame.slot in noise:
            scenes[body(frame)].setdefault(frame.scene, frame)
    scans = {
        owner: {fingerprint("outliers", measurement_slot(c)): c for c in frames.values()}
        for owner, frames in scenes.items()
        if len(frames) > 1
    }
    scanned = {slot: frame for own in scans.values() for slot, frame in own.items()}
    failures = _scan_frames(store, scanned, noise)
    stored, maps, slots = store.entries("surveys"), {}, set(scanned)
    for owner in scans.keys() | darks.keys():
        slots.add(slot := fingerprint("defects", owner))
        of_scenes = [stored[s] for s in scans.get(owner, ()) if s in stored]
        of_darks = [stored[s] for s in darks[owner] if s in stored]
        keys = [sorted(entry.key for entry in entries) for entries in (of_scenes, of_darks)]
        key = fingerprint(revisions.DEFECTS, keys)
        if slot in stored and stored[slot].key == key:
            path, found = stored[slot].path, from_json(Defects, stored[slot].record)
        else:
            writer = store.draft("surveys", slot=slot, key=key, label=f"{owner.camera} defects")
            try:
                path, found = writer.path, _commit_map(writer, owner, of_scenes, of_darks)
            except DndxError as error:
                failures.append(Failure(writer.label, str(error)))
                continue
        if found.count:
            maps[owner] = DefectMap(
                shape=owner.shape, cfa=owner.cfa, count=found.count, group=path, digest=found.digest
            )
    return MappedDefects(maps, slots, failures)


def _scan_frames(
    store: Store, frames: Mapping[str, Capture], noise: Mapping[str, CameraNoise]
) -> list[Failure]:
    """Store the pixels that stand out in each of `frames`, which are by the slots for that."""
    betas = {slot: _rounded(noise[frame.slot].of(frame)) for slot, frame in frames.items()}
    keys = {slot: fingerprint(revisions.DEFECTS, slot, beta) for slot, beta in betas.items()}
    jobs = []
    for slot in store.missing("surveys", keys):
        writer = store.draft("surveys", slot=slot, key=keys[slot], label=frames[slot].label)
        jobs.append(Job(writer.label, partial(_scan, store, frames[slot], betas[slot], writer)))
    return run_jobs("defects", jobs, light=True).failures


def _rounded(beta: Array) -> Array:
    """To powers of two, so that a slightly better calibration does not read the frame again."""
    return np.asarray(np.exp2(np.rint(np.log2(np.maximum(beta, 1e-20)))))


def _scan(store: Store, capture: Capture, beta: Array, writer: ResultWriter) -> Delayed:
    found = outlier_graph(lit_frame(store, capture), beta, capture.colour_filter)
    record = Defects(camera=capture.camera, inputs=[capture.label], count=0)
    return task("commit", partial(_commit, writer, record), found)


def _commit_map(
    writer: ResultWriter, owner: Body, scenes: list[Result], darks: list[Result]
) -> Defects:
    found = recurring([_positions(entry) for entry in scenes], int(np.prod(owner.shape)))
    positions = np.unique(np.concatenate([found, *map(_positions, darks)]), axis=0)
    return _commit(writer, Defects(**owner._asdict(), count=0), positions)


def _positions(entry: Result) -> Array:
    has_any = from_json(Defects, entry.record).count > 0
    return entry.array("defects").read_small() if has_any else np.empty((0, 2), int)


def _commit(writer: ResultWriter, record: Defects, positions: Array) -> Defects:
    positions = positions.astype(np.int32)
    record = replace(record, count=len(positions), digest=fingerprint(positions))
    writer.commit(record, variables={"defects": (("defect", "axis"), positions)})
    return record
