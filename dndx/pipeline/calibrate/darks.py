"""Which dark frames' patterns come off which frames, and making those that the store lacks."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from dndx import revisions
from dndx.calibration.dark import dark_pattern, pattern_graph
from dndx.calibration.frames import nearest_darks
from dndx.calibration.kernels.dark_pattern import DarkPattern
from dndx.calibration.records import DarkPatternRecord
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import chunk_shape
from dndx.pipeline.calibrate.measure import CalibrationInput, body, dark_inputs
from dndx.records.fields import from_json
from dndx.store.frames import CaptureFrame
from dndx.store.results import Result, ResultWriter, fingerprint
from dndx.store.store import Store

logger = logging.getLogger(__name__)

# Dark frames this many times longer than a frame, and this long, have dark current that it lacks.
_LONGER, _LONG_SECONDS = 4, 1

# For each frame, the sets of dark frames whose patterns come off it, each with its weight.
ChosenDarks = Mapping[Capture, Sequence[tuple[CalibrationInput, float]]]


def choose_darks(captures: Sequence[Capture], frames: Iterable[Capture]) -> ChosenDarks:
    """For each of `frames`, from the dark frames among `captures`.

    Between two ISOs the pattern is linear in ISO, pixel by pixel, as in PMN (Feng et al. 2022).
    Beyond the outermost nothing is taken off.
    """
    darks, chosen = {source.frames[-1]: source for source in dark_inputs(captures)}, {}
    for frame in frames:
        own = {c: source for c, source in darks.items() if body(c) == body(frame)}
        is_covered = any(c.iso <= frame.iso for c in own) and any(c.iso >= frame.iso for c in own)
        chosen[frame] = nearest_darks(frame, own) if is_covered else []
    return chosen


def pattern_slot(source: CalibrationInput) -> str:
    """It is the pattern's key too: no pattern replaces another, which a pair may still need."""
    return fingerprint(revisions.DARK_PATTERNS, source.key)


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
