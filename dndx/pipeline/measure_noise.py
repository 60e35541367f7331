"""Which frames calibration reads. What they show is stored, so that none is read twice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dndx.calibration.dark import SHADING_BLOCK, DarkSummary, dark_graph, dark_measurement
from dndx.calibration.measurement import NoiseMeasurement, measurement_graph
from dndx.calibration.pooling import IsoMeasurements, Setting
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

_METHOD = 1  # raised when a survey of the same frames would come out differently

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


def measurement_slot(*frames: Capture) -> str:
    """Where the survey of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def calibration_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """Pairs, repeats and darks; single frames if their ISO has no pair or their role says so."""
    pairing = pair_up(captures)
    visits = [
        CalibrationInput(
            (pair.references[0], pair.noisy), "given truths" if pair.truth_is_given else "pairs"
        )
        for pair in pairing.pairs
    ]
    for group in pairing.repeats:
        couples = zip(group[::2], group[1::2], strict=False)
        visits += [CalibrationInput(couple, "equal pairs") for couple in couples]
    # A copy of a frame has the same noise, and their difference none.
    visits = [visit for visit in visits if visit.frames[0].digest != visit.frames[1].digest]
    paired = [c for visit in visits for c in visit.frames if c.role != "truth"]
    seen, settings = {c.digest for c in paired}, {(c.camera, c.iso) for c in paired}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            visits.append(CalibrationInput((c,), "single frames"))
    darks: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in pairing.darks:
        darks[c.camera, c.details.get("body"), c.iso, c.exposure_time, c.shape][c.digest] = c
    visits += [CalibrationInput(tuple(frames.values()), "dark frames") for frames in darks.values()]
    # Files that are in the store twice share a slot, which only one may write.
    return list({visit.slot: visit for visit in visits}.values())


@dataclass(frozen=True)
class Measured:
    records: dict[CalibrationInput, dict[str, Any]]
    read: int
    failures: list[Failure]

    def evidence(self, camera: str) -> list[IsoMeasurements]:
        # Dark frames have one survey for all; its place is the last.
        return [
            IsoMeasurements(
                capture.digest, capture.iso, visit.setting, NoiseMeasurement.from_json(found)
            )
            for visit, record in self._of(camera)
            for capture, found in zip(visit.frames[::-1], record["frames"][::-1], strict=False)
            if capture.role != "truth"
        ]

    def darks(self, camera: str) -> list[dict[str, Any]]:
        return [
            record["dark"] | {name: np.array(record["dark"][name], float) for name in _DARK_SIGMAS}
            for visit, record in self._of(camera)
            if visit.setting == "dark frames"
        ]

    def _of(self, camera: str) -> Iterator[tuple[CalibrationInput, dict[str, Any]]]:
        return (item for item in self.records.items() if item[0].frames[0].camera == camera)


def measure_noise(store: Store, visits: Sequence[CalibrationInput]) -> Measured:
    """Make the visits whose results the store lacks."""
    stored = store.entries("surveys")
    missing = [v for v in visits if v.slot not in stored or stored[v.slot].key != v.key]
    outcome = run_jobs("calibrate", [Job(v.label, partial(_graph, store, v)) for v in missing])
    if missing:
        stored = store.entries("surveys")
    done = [v for v in visits if v.slot in stored and stored[v.slot].key == v.key]
    records = {visit: stored[visit.slot].record for visit in done}
    return Measured(records, len(outcome.results), outcome.failures)


def _graph(store: Store, visit: CalibrationInput) -> Delayed:
    first, last = visit.frames[0], visit.frames[-1]
    draft = store.draft("surveys", slot=visit.slot, key=visit.key, label=visit.label)
    about = {"camera": last.camera, "iso": last.iso, "inputs": [c.label for c in visit.frames]}
    if visit.setting == "dark frames":
        frames = [CaptureFrame(store, capture) for capture in visit.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0])
        # dask would take a Capture apart and rebuild it.
        return task("dark_write", partial(_write_dark, last), draft, about, summary)
    pair = frame_pair(store, first, last)
    if visit.setting == "single frames":
        found = measurement_graph(pair, lone=True)
    elif visit.setting == "given truths":
        found = measurement_graph(pair, iso_ratio=_TRUTH_FRAMES)
    else:
        pair = align_coarsely(pair)
        found = measurement_graph(pair, iso_ratio=last.iso / first.iso)
    # Whole pixels do for the survey. The ground truth takes the exact motion from here.
    motion = refine(pair).motion if visit.setting == "pairs" else None
    return task("noise_write", _write, draft, about, found, motion)


def _write(
    draft: ResultWriter,
    about: dict[str, Any],
    frames: list[NoiseMeasurement],
    motion: Motion | None,
) -> None:
    record = {"frames": [frame.to_json() for frame in frames]}
    moved = {"motion": motion.coefficients, "misfit": motion.misfit} if motion else {}
    draft.commit(about | record | moved)


def _write_dark(
    capture: Capture, draft: ResultWriter, about: dict[str, Any], dark: DarkSummary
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
        "group": draft.path,
    }
    hot = dark.hot[:_HOT_PIXELS_LISTED]
    record = about | {
        "dark": figures,
        "hot_places": hot[:, 1:] * cfa.period + np.array(cfa.sites)[hot[:, 0]],
        "frames": [dark_measurement(dark, channel_groups(cfa.colours), capture.clip).to_json()],
    }
    draft.commit(record, coordinates=coordinates, variables=variables)
