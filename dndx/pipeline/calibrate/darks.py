"""Making the dark patterns that the store lacks, and finding them in the pictures."""

import logging
from functools import partial

import numpy as np

from dndx.calibration.dark import dark_pattern, pattern_graph, slope_graph, unlit
from dndx.calibration.kernels.dark_pattern import DarkPattern
from dndx.calibration.records import DarkPatternRecord
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import chunk_shape
from dndx.pipeline.calibrate.inputs import CalibrationInput, ChosenDarks, pattern_slot
from dndx.records.fields import from_json
from dndx.store.frames import CaptureFrame
from dndx.store.pairs import read_truths
from dndx.store.results import Result, ResultWriter
from dndx.store.store import Store

logger = logging.getLogger(__name__)


def make_patterns(store: Store, chosen: ChosenDarks) -> list[Failure]:
    """Store the missing patterns of the darks that calibration could read, and fill in `slopes`."""
    bare = {
        (c.camera, c.iso) for c in chosen.noisy & chosen.sets.keys() if not chosen.of(c).patterns
    }
    for setting in sorted(bare):
        logger.warning(
            "%s, ISO %d: no dark frames of this size cover it, so nothing is subtracted there. Add "
            "frames with the role dark at its settings.",
            *setting,
        )
    sources = {slot: s for darks in chosen.sets.values() for slot, s in darks.patterns.items()}
    missing = store.missing("darks", {slot: slot for slot in sources})
    measured = store.entries("surveys") if missing else {}
    jobs = [
        Job(source.label, partial(_graph, store, slot, source, entry))
        for slot, source in sources.items()
        if slot in missing and (entry := measured.get(source.slot)) and entry.key == source.key
    ]
    return run_jobs("dark patterns", jobs).failures + _fit_slopes(store, chosen)


def _fit_slopes(store: Store, chosen: ChosenDarks) -> list[Failure]:
    """The stored pairs keep those of their frames, so that none is read twice."""
    fitted = {frame: darks.fitted for frame, darks in chosen.sets.items() if darks.fitted}
    if not fitted:
        return []
    patterns, known = store.entries("darks"), {}
    for used in (pair.parameters for pair in read_truths(store)):
        for group, slope in used.dark_fits.items():
            known[group, *(path for path, _ in used.darks[group])] = slope
    frames, jobs = [], []
    for frame, source in fitted.items():
        own = [patterns[slot].path for slot in chosen.of(frame).patterns if slot in patterns]
        if (frame.group, *own) in known:
            chosen.slopes[frame.group] = known[frame.group, *own]
        elif pattern := patterns.get(pattern_slot(source)):
            frames.append(frame)
            jobs.append(Job(frame.label, partial(_slope, store, frame, source, pattern)))
    outcome = run_jobs("dark current", jobs)
    chosen.slopes.update({frames[i].group: slope for i, slope in outcome.results.items()})
    return outcome.failures


def _slope(store: Store, frame: Capture, source: CalibrationInput, pattern: Result) -> Delayed:
    darks = unlit(from_json(DarkPatternRecord, pattern.record).dark, source.frames)
    first, *others = (CaptureFrame(store, capture) for capture in (frame, *darks))
    return slope_graph(first, others, np.array([frame.clip, darks[0].clip]), frame.colour_filter)


def _graph(store: Store, slot: str, source: CalibrationInput, measured: Result) -> Delayed:
    capture, record = source.frames[-1], from_json(DarkPatternRecord, measured.record)
    writer = store.draft("darks", slot=slot, key=slot, label=source.label)
    chunk = chunk_shape(capture.colour_filter.period)
    planes = writer.create_planes("dark_pattern", capture.shape, np.float32, chunk)
    pattern = None
    if slot == pattern_slot(source):
        pattern = task("darks", partial(_fit, record, measured, capture))
    frames = [CaptureFrame(store, frame) for frame in unlit(record.dark, source.frames)]
    strips = pattern_graph(frames, chunk[0], pattern, planes.write)
    return task("commit", partial(_commit, writer, record), strips)


def _fit(record: DarkPatternRecord, measured: Result, capture: Capture) -> DarkPattern:
    rows, columns, shading = (
        measured.array(f"dark_{name}").read_small() for name in ("rows", "columns", "shading")
    )
    return dark_pattern(record.dark, rows, columns, shading, capture.clip)


def _commit(writer: ResultWriter, record: DarkPatternRecord, strips: list[None]) -> None:
    writer.commit(record)
