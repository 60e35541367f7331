"""Measuring the frames. What they show is stored, so that none is read twice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dndx.calibration.dark import (
    DarkSummary,
    dark_figures,
    dark_graph,
    dark_measurement,
    labelled_as,
)
from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.measurement import measurement_graph
from dndx.calibration.records import Measurement, NoiseMeasurement
from dndx.calibration.subtraction import has_dark_current
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import sensor_positions
from dndx.kernels.geometry import chunk_shape
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.inputs import CalibrationInput
from dndx.pipeline.frames import frame_pair
from dndx.records.fields import from_json
from dndx.registration.align import align_coarsely, refine
from dndx.store.frames import CaptureFrame
from dndx.store.results import Result, ResultWriter, Variables
from dndx.store.store import Store

_TRUTH_FRAMES = 100  # a data set's truth has about the noise of a mean of this many frames
_HOT_PIXELS_LISTED = 10_000


@dataclass(frozen=True)
class Measured:
    records: dict[CalibrationInput, Result]
    read: int
    failures: list[Failure]

    def inputs(self, captures: Sequence[Capture]) -> list[CalibrationInput]:
        slots = {capture.slot for capture in captures}
        return [source for source in self.records if source.frames[-1].slot in slots]

    def of(self, captures: Sequence[Capture]) -> "Measured":
        return replace(self, records={i: self.records[i] for i in self.inputs(captures)})

    def frames(self, captures: Sequence[Capture]) -> Iterator[FrameMeasurement]:
        for source in self.inputs(captures):
            record, first = _read(self.records[source], source), source.frames[0]
            *before, last = record.frames
            frames = [(source.frames[-1], last, first if before else None)]
            frames += [(first, found, None) for found in before if first.role != "truth"]
            for capture, found, reference in frames:
                is_reference = capture in source.references
                yield FrameMeasurement(
                    capture, source.setting, found, reference, is_reference, record.dark
                )


def measure_noise(store: Store, inputs: Sequence[CalibrationInput]) -> Measured:
    """Measure those of `inputs` that the store has no record of."""
    read, failures = 0, []
    # The others need the dark frames' shading.
    for batch in ([i for i in inputs if i.is_dark], [i for i in inputs if not i.is_dark]):
        wanted = {source.slot: source.key for source in batch}
        if wanted and (missing := set(store.missing("surveys", wanted))):
            stored, jobs = store.entries("surveys"), []
            for source in (source for source in batch if source.slot in missing):
                darks = [stored.get(dark.slot) if dark else None for dark in source.darks]
                jobs.append(Job(source.label, partial(_graph, store, source, darks)))
            outcome = run_jobs("calibrate", jobs, light=not batch[0].is_dark)
            read += len(outcome.results)
            failures += outcome.failures
    stored = store.entries("surveys")
    found = [i for i in inputs if i.slot in stored and stored[i.slot].key == i.key]
    return Measured({i: stored[i.slot] for i in found}, read, failures)


def _read(entry: Result, source: CalibrationInput) -> Measurement:
    """A measurement belongs to the pixels, whose labels may have changed since."""
    record = from_json(Measurement, entry.record)
    return replace(record, dark=labelled_as(record.dark, source.frames)) if record.dark else record


def _graph(store: Store, source: CalibrationInput, darks: Sequence[Result | None]) -> Delayed:
    first, last = source.frames[0], source.frames[-1]
    writer = store.draft("surveys", slot=source.slot, key=source.key, label=source.label)
    labels = [frame.label for frame in source.frames]
    record = Measurement(camera=last.camera, iso=last.iso, inputs=labels, frames=[])
    if source.is_dark:
        frames = [CaptureFrame(store, capture) for capture in source.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0], last.clip)
        return task("commit", partial(_commit_dark, writer, record, source.frames), summary)
    pair = frame_pair(store, first, last)
    measured = partial(
        measurement_graph, shadings=[d and task("darks", _shading, d) for d in darks]
    )
    if source.setting == "single frames":
        found = measured(pair, lone=True)
    elif source.setting == "given truths":
        found = measured(pair, iso_ratio=_TRUTH_FRAMES)
    else:
        pair = align_coarsely(pair)
        found = measured(pair, iso_ratio=last.iso / first.iso)
    # Whole pixels do for the measurement. The ground truth takes the exact motion from here.
    motion = refine(pair).motion if source.setting == "pairs" else None
    return task("commit", partial(_commit, writer, record), found, motion)


def _shading(darks: Result) -> Array | None:
    """That of the read-out. A glow has shot noise, as light has."""
    found = from_json(Measurement, darks.record).dark
    if found is None or found.is_mostly_clipped or has_dark_current(found.exposure_time):
        return None
    return darks.array("dark_shading").read_small()


def _commit(
    writer: ResultWriter, record: Measurement, frames: list[NoiseMeasurement], motion: Motion | None
) -> None:
    writer.commit(replace(record, frames=frames, **(motion.to_json() if motion else {})))


def _commit_dark(
    writer: ResultWriter, record: Measurement, frames: Sequence[Capture], dark: DarkSummary
) -> None:
    last = frames[-1]
    hot = sensor_positions(dark.hot, last.colour_filter)
    coordinates: Variables = {
        "camera": ((), last.camera),
        "iso": ((), last.iso),
        "channel": (("channel",), last.colour_filter.channels),
    }
    variables: Variables = {
        "dark_shading": (("channel", "block_y", "block_x"), dark.shading.astype(np.float32)),
        "dark_rows": (("channel", "y"), dark.rows),
        "dark_columns": (("channel", "x"), dark.columns),
        "defects": (("defect", "axis"), hot.astype(np.int32)),
    }
    figures, measured = dark_figures(dark, frames, writer.path), dark_measurement(dark, last)
    record = replace(record, frames=[measured], dark=figures, count=len(hot))
    record = replace(record, hot_places=hot[:_HOT_PIXELS_LISTED])
    writer.commit(record, coordinates=coordinates, variables=variables)
