"""Which frames calibration reads. What they show is stored, so that none is read twice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dndx import revisions
from dndx.calibration.dark import DarkSummary, dark_figures, dark_graph, dark_measurement
from dndx.calibration.frames import FrameMeasurement, Setting, nearest_darks
from dndx.calibration.measurement import measurement_graph
from dndx.calibration.records import Measurement, NoiseMeasurement
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import sensor_positions
from dndx.kernels.geometry import chunk_shape
from dndx.kernels.motion import Motion
from dndx.pipeline.frames import frame_pair
from dndx.records.fields import from_json
from dndx.registration.align import align_coarsely, refine
from dndx.sources.pairing import pair_up
from dndx.store.captures import pixel_key
from dndx.store.frames import CaptureFrame
from dndx.store.results import Result, ResultWriter, Variables, fingerprint
from dndx.store.store import Store

_TRUTH_FRAMES = 100  # a data set's truth has about the noise of a mean of this many frames
_HOT_PIXELS_LISTED = 10_000


class Body(NamedTuple):
    """Frames with the same have their defects and their dark pattern in the same places."""

    camera: str
    shape: tuple[int, int, int]
    cfa: str


@dataclass(frozen=True)
class CalibrationInput:
    """Frames that are read together. Of two, the reference comes first."""

    frames: tuple[Capture, ...]
    setting: Setting
    references: frozenset[Capture] = field(default=frozenset(), compare=False)  # of any pair
    # For each frame, the dark frames of its body and ISO, if there are any.
    darks: tuple["CalibrationInput | None", ...] = field(default=(), compare=False)

    @cached_property
    def slot(self) -> str:
        return measurement_slot(*self.frames)

    @cached_property
    def key(self) -> str:
        darks = [dark.slot for dark in self.darks if dark]
        return fingerprint(
            revisions.MEASUREMENTS, self.slot, [c.iso for c in self.frames], self.setting, darks
        )

    @property
    def label(self) -> str:
        return self.frames[-1].label

    @property
    def is_dark(self) -> bool:
        return self.setting == "dark frames"


@dataclass(frozen=True)
class Measured:
    records: dict[CalibrationInput, Measurement]
    read: int
    failures: list[Failure]

    def inputs(self, captures: Sequence[Capture]) -> list[CalibrationInput]:
        slots = {capture.slot for capture in captures}
        return [source for source in self.records if source.frames[-1].slot in slots]

    def frames(self, captures: Sequence[Capture]) -> Iterator[FrameMeasurement]:
        for source in self.inputs(captures):
            record, first = self.records[source], source.frames[0]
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
            outcome = run_jobs("calibrate", jobs)
            read += len(outcome.results)
            failures += outcome.failures
    stored = store.entries("surveys")
    found = [i for i in inputs if i.slot in stored and stored[i.slot].key == i.key]
    return Measured({i: _read(stored[i.slot], i) for i in found}, read, failures)


def _read(entry: Result, source: CalibrationInput) -> Measurement:
    """A measurement belongs to the pixels, whose labels may have changed since."""
    record, last = from_json(Measurement, entry.record), source.frames[-1]
    if record.dark is None:
        return record
    dark = replace(
        record.dark,
        camera=last.camera,
        inputs=[frame.label for frame in source.frames],
        body=last.details.body,
        exposure_time=last.exposure_time,
    )
    return replace(record, dark=dark)


def measurement_slot(*frames: Capture) -> str:
    """Where the measurement of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def calibration_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """Pairs, repeats and darks; single frames if their ISO has no pair or their role says so."""
    pairing = pair_up(captures)
    references = frozenset(c for pair in pairing.pairs for c in pair.references)
    couples: list[tuple[tuple[Capture, ...], Setting]] = [
        ((pair.references[0], pair.noisy), "given truths" if pair.truth_is_given else "pairs")
        for pair in pairing.pairs
    ]
    for group in pairing.repeats:
        # Any reference may turn out to be a mean of many frames, so each is measured.
        odd = [group[-2:]] if len(group) % 2 and group[-1] in references else []
        equal = [*zip(group[::2], group[1::2], strict=False), *odd]
        couples += [(couple, "equal pairs") for couple in equal]
    inputs: dict[frozenset[str], CalibrationInput] = {}
    for frames, setting in couples:
        # A copy of a frame has the same noise, and their difference none.
        if frames[0].digest != frames[1].digest:
            source = CalibrationInput(frames, setting, references.intersection(frames))
            inputs.setdefault(frozenset(map(pixel_key, frames)), source)
    paired = [c for source in inputs.values() for c in source.frames if c.role != "truth"]
    seen, settings = {c.digest for c in paired}, {(c.camera, c.iso, c.shape) for c in paired}
    seen |= {c.digest for c in pairing.strays}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso, c.shape) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            inputs[frozenset([pixel_key(c)])] = CalibrationInput((c,), "single frames")
    darks = dark_inputs(captures)
    pictures = [
        replace(i, darks=tuple(_darks_of(c, darks) for c in i.frames)) for i in inputs.values()
    ]
    # Files that are in the store twice share a slot, which only one may write.
    return list({source.slot: source for source in [*pictures, *darks]}.values())


def _darks_of(capture: Capture, darks: Sequence[CalibrationInput]) -> CalibrationInput | None:
    own = {
        d.frames[-1]: d
        for d in darks
        if (d.frames[-1].iso, body(d.frames[-1])) == (capture.iso, body(capture))
    }
    return nearest_darks(capture, own)[0][0] if own and capture.role != "truth" else None


def body(capture: Capture) -> Body:
    return Body(capture.camera, capture.shape, capture.cfa)


def dark_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """The dark frames, in sets of equal settings."""
    darks: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in sorted(captures, key=lambda c: (c.scene, c.name, c.digest)):
        if c.role == "dark":
            mode = c.shape, c.cfa, c.details.shutter_type, c.details.bit_depth
            darks[c.camera, c.iso, c.exposure_time, mode][c.digest] = c
    return [CalibrationInput(tuple(frames.values()), "dark frames") for frames in darks.values()]


def _graph(store: Store, source: CalibrationInput, darks: Sequence[Result | None]) -> Delayed:
    first, last = source.frames[0], source.frames[-1]
    writer = store.draft("surveys", slot=source.slot, key=source.key, label=source.label)
    labels = [frame.label for frame in source.frames]
    record = Measurement(camera=last.camera, iso=last.iso, inputs=labels, frames=[])
    if source.is_dark:
        frames = [CaptureFrame(store, capture) for capture in source.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0])
        return task("commit", partial(_commit_dark, writer, record, source.frames), summary)
    pair = frame_pair(store, first, last)
    shadings = [dark and task("darks", dark.array("dark_shading").read_small) for dark in darks]
    measured = partial(measurement_graph, shadings=shadings)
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
