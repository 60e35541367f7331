"""Which frames calibration reads. What they show is stored, so that none is read twice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dndx.calibration.dark import SHADING_BLOCK, DarkSummary, dark_graph, dark_measurement
from dndx.calibration.measurement import NoiseMeasurement, measurement_graph
from dndx.calibration.pooling import FrameMeasurement, Setting
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.calibration.level_sets import channel_groups
from dndx.kernels.geometry import chunk_shape
from dndx.kernels.registration.motion import Motion
from dndx.pipeline.frames import frame_pair
from dndx.registration import align_coarsely, refine
from dndx.sources.pairing import pair_up
from dndx.store.captures import CaptureFrame, pixel_key
from dndx.store.results import ResultWriter, Variables, fingerprint
from dndx.store.store import Store

_METHOD = 2  # raised when a measurement of the same frames would come out differently

_DARK_SIGMAS = ("offset", "temporal_sigma", "fixed_sigma", "row_sigma")
_TRUTH_FRAMES = 100  # a data set's truth has about the noise of a mean of this many frames
_HOT_PIXELS_LISTED = 10_000


@dataclass(frozen=True)
class CalibrationInput:
    """Frames that are read together. Of two, the reference comes first."""

    frames: tuple[Capture, ...]
    setting: Setting

    @property
    def slot(self) -> str:
        return measurement_slot(*self.frames)

    @property
    def key(self) -> str:
        labels = [(c.camera, c.iso) for c in self.frames]
        return fingerprint(_METHOD, self.slot, labels, self.setting)

    @property
    def label(self) -> str:
        return self.frames[-1].label


@dataclass(frozen=True)
class Measured:
    records: dict[CalibrationInput, dict[str, Any]]
    read: int
    failures: list[Failure]

    def frames(self, camera: str) -> list[FrameMeasurement]:
        # Dark frames have one measurement for all; its place is the last.
        return [
            FrameMeasurement(
                capture.digest, capture.iso, source.setting, NoiseMeasurement.from_json(found)
            )
            for source, record in self._of(camera)
            for capture, found in zip(source.frames[::-1], record["frames"][::-1], strict=False)
            if capture.role != "truth"
        ]

    def darks(self, camera: str) -> list[dict[str, Any]]:
        return [
            record["dark"] | {name: np.array(record["dark"][name], float) for name in _DARK_SIGMAS}
            for source, record in self._of(camera)
            if source.setting == "dark frames"
        ]

    def _of(self, camera: str) -> Iterator[tuple[CalibrationInput, dict[str, Any]]]:
        return (item for item in self.records.items() if item[0].frames[0].camera == camera)


def measure_noise(store: Store, inputs: Sequence[CalibrationInput]) -> Measured:
    """Measure those of `inputs` that the store has no record of."""
    stored = store.entries("surveys")
    missing = [v for v in inputs if v.slot not in stored or stored[v.slot].key != v.key]
    outcome = run_jobs("calibrate", [Job(v.label, partial(_graph, store, v)) for v in missing])
    if missing:
        stored = store.entries("surveys")
    done = [v for v in inputs if v.slot in stored and stored[v.slot].key == v.key]
    records = {source: stored[source.slot].record for source in done}
    return Measured(records, len(outcome.results), outcome.failures)


def measurement_slot(*frames: Capture) -> str:
    """Where the measurement of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def calibration_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """Pairs, repeats and darks; single frames if their ISO has no pair or their role says so."""
    pairing = pair_up(captures)
    inputs = [
        CalibrationInput(
            (pair.references[0], pair.noisy), "given truths" if pair.truth_is_given else "pairs"
        )
        for pair in pairing.pairs
    ]
    for group in pairing.repeats:
        couples = zip(group[::2], group[1::2], strict=False)
        inputs += [CalibrationInput(couple, "equal pairs") for couple in couples]
    # A copy of a frame has the same noise, and their difference none.
    inputs = [source for source in inputs if source.frames[0].digest != source.frames[1].digest]
    paired = [c for source in inputs for c in source.frames if c.role != "truth"]
    seen, settings = {c.digest for c in paired}, {(c.camera, c.iso) for c in paired}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            inputs.append(CalibrationInput((c,), "single frames"))
    darks: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in pairing.darks:
        darks[c.camera, c.details.get("body"), c.iso, c.exposure_time, c.shape][c.digest] = c
    inputs += [CalibrationInput(tuple(frames.values()), "dark frames") for frames in darks.values()]
    # Files that are in the store twice share a slot, which only one may write.
    return list({source.slot: source for source in inputs}.values())


def _graph(store: Store, source: CalibrationInput) -> Delayed:
    first, last = source.frames[0], source.frames[-1]
    writer = store.draft("surveys", slot=source.slot, key=source.key, label=source.label)
    about = {"camera": last.camera, "iso": last.iso, "inputs": [c.label for c in source.frames]}
    if source.setting == "dark frames":
        frames = [CaptureFrame(store, capture) for capture in source.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0])
        # dask would take a Capture apart and rebuild it.
        return task("dark_write", partial(_write_dark, last), writer, about, summary)
    pair = frame_pair(store, first, last)
    if source.setting == "single frames":
        found = measurement_graph(pair, lone=True)
    elif source.setting == "given truths":
        found = measurement_graph(pair, iso_ratio=_TRUTH_FRAMES)
    else:
        pair = align_coarsely(pair)
        found = measurement_graph(pair, iso_ratio=last.iso / first.iso)
    # Whole pixels do for the measurement. The ground truth takes the exact motion from here.
    motion = refine(pair).motion if source.setting == "pairs" else None
    return task("noise_write", _write, writer, about, found, motion)


def _write(
    writer: ResultWriter,
    about: dict[str, Any],
    frames: list[NoiseMeasurement],
    motion: Motion | None,
) -> None:
    record = {"frames": [frame.to_json() for frame in frames]}
    aligned = motion.to_json() if motion else {}
    writer.commit(about | record | aligned)


def _write_dark(
    capture: Capture, writer: ResultWriter, about: dict[str, Any], dark: DarkSummary
) -> None:
    cfa = capture.colour_filter
    coordinates: Variables = {
        "camera": ((), capture.camera),
        "iso": ((), capture.iso),
        "channel": (("channel",), cfa.channels),
    }
    variables: Variables = {
        "dark_shading": (("channel", "block_y", "block_x"), dark.shading.astype(np.float32)),
        "dark_rows": (("channel", "y"), dark.rows),
        "dark_columns": (("channel", "x"), dark.columns),
    }
    figures = about | {name: getattr(dark, name) for name in _DARK_SIGMAS}
    figures |= {
        "body": capture.details.get("body"),
        "exposure_time": capture.exposure_time,
        "shading_range": np.ptp(dark.shading.mean(axis=0)),
        "block": SHADING_BLOCK,
        "hot_pixels": len(dark.hot),
        "group": writer.path,
    }
    hot = dark.hot[:_HOT_PIXELS_LISTED]
    record = about | {
        "dark": figures,
        "hot_places": hot[:, 1:] * cfa.period + np.array(cfa.sites)[hot[:, 0]],
        "frames": [dark_measurement(dark, channel_groups(cfa.colours), capture.clip).to_json()],
    }
    writer.commit(record, coordinates=coordinates, variables=variables)
