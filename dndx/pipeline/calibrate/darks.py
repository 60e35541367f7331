"""Making the dark patterns that the store lacks."""

import logging
from functools import partial

import numpy as np

from dndx.calibration.dark import dark_pattern, pattern_graph
from dndx.calibration.kernels.dark_pattern import DarkPattern
from dndx.calibration.records import DarkPatternRecord
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import chunk_shape
from dndx.pipeline.calibrate.inputs import (
    CalibrationInput,
    ChosenDarks,
    pattern_slot,
)
from dndx.records.fields import from_json
from dndx.store.frames import CaptureFrame
from dndx.store.results import Result, ResultWriter
from dndx.store.store import Store

logger = logging.getLogger(__name__)

# Dark frames this many times longer than a frame, and this long, have dark current that it lacks.
_LONGER, _LONG_SECONDS = 4, 1


def make_patterns(store: Store, chosen: ChosenDarks) -> list[Failure]:
    """Store those that are missing, of the dark frames that calibration could read."""
    _warn(chosen)
    sources = {pattern_slot(source): source for each in chosen.values() for source, _ in each}
    missing = [sources[slot] for slot in store.missing("darks", {slot: slot for slot in sources})]
    measured = store.entries("surveys") if missing else {}
    jobs = [
        Job(source.label, partial(_graph, store, source, entry))
        for source in missing
        if (entry := measured.get(source.slot)) and entry.key == source.key
    ]
    return run_jobs("dark patterns", jobs).failures


def _warn(chosen: ChosenDarks) -> None:
    warnings = set()
    for frame, darks in chosen.items():
        longest = max((source.frames[0].exposure_time or 0 for source, _ in darks), default=0)
        if not darks:
            problem = "no dark frames of this size cover it, so nothing is subtracted there"
        elif longest > max(_LONGER * (frame.exposure_time or np.inf), _LONG_SECONDS):
            problem = f"its dark frames of {longest:g} s have more dark current than its pictures"
        else:
            continue
        warnings.add((frame.camera, frame.iso, problem))
    for warning in sorted(warnings):
        logger.warning("%s, ISO %d: %s. Add frames with the role dark at its settings.", *warning)


def _graph(store: Store, source: CalibrationInput, measured: Result) -> Delayed:
    capture, slot = source.frames[-1], pattern_slot(source)
    record = from_json(DarkPatternRecord, measured.record)
    writer = store.draft("darks", slot=slot, key=slot, label=source.label)
    chunk = chunk_shape(capture.colour_filter.period)
    planes = writer.create_planes("dark_pattern", capture.shape, np.float32, chunk)
    pattern = task("darks", partial(_fit, record, measured, capture))
    frames = [CaptureFrame(store, frame) for frame in source.frames]
    strips = pattern_graph(frames, chunk[0], pattern, planes.write)
    return task("commit", partial(_commit, writer, record), strips)


def _fit(record: DarkPatternRecord, measured: Result, capture: Capture) -> DarkPattern:
    rows, columns, shading = (
        measured.array(f"dark_{name}").read_small() for name in ("rows", "columns", "shading")
    )
    return dark_pattern(record.dark, rows, columns, shading, capture.clip)


def _commit(writer: ResultWriter, record: DarkPatternRecord, strips: list[None]) -> None:
    writer.commit(record)
