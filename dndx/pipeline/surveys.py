"""Which frames calibration reads, and keeping what it found so that none is read twice."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dndx.calibration.dark import SHADING_BLOCK, DarkSummary, dark_graph
from dndx.calibration.pooling import Evidence, Setting
from dndx.calibration.survey import FrameSurvey, survey_graph
from dndx.capture import Capture
from dndx.errors import Failure
from dndx.graphs.tasks import Lazy, task
from dndx.kernels.boxes import chunk_shape
from dndx.kernels.motion import Motion
from dndx.pipeline.frames import frame_pair
from dndx.pipeline.jobs import Job, run_jobs
from dndx.sources.pairing import pair_up
from dndx.store.captures import CaptureFrame, pixel_key
from dndx.store.groups import Draft, Variables, fingerprint
from dndx.store.store import Store
from dndx.truth.alignment import align

_METHOD = 2  # raised when a survey of the same frames would come out differently
_DARK_SIGMAS = ("offset", "temporal_sigma", "fixed_sigma", "row_sigma")


@dataclass(frozen=True)
class Visit:
    """Frames that are read together. Without a `setting` they are dark frames."""

    frames: tuple[Capture, ...]
    setting: Setting | None

    @property
    def slot(self) -> str:
        return survey_slot(*self.frames)

    @property
    def key(self) -> str:
        labels = [(c.camera, c.iso) for c in self.frames]
        return fingerprint(_METHOD, self.slot, labels, self.setting is None)

    @property
    def label(self) -> str:
        return self.frames[-1].label


@dataclass(frozen=True)
class Surveyed:
    records: dict[Visit, dict[str, Any]]
    read: int
    failures: list[Failure]

    def evidence(self, camera: str) -> list[Evidence]:
        return [
            Evidence(capture.digest, capture.iso, visit.setting, FrameSurvey.from_json(found))
            for visit, record in self.records.items()
            if visit.setting and visit.frames[0].camera == camera
            for capture, found in zip(visit.frames, record["frames"], strict=True)
        ]

    def darks(self, camera: str) -> list[dict[str, Any]]:
        return [
            record | {name: np.array(record[name], float) for name in _DARK_SIGMAS}
            for visit, record in self.records.items()
            if visit.setting is None and visit.frames[0].camera == camera
        ]


def survey_slot(*frames: Capture) -> str:
    """Where the survey of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def plan_visits(captures: Sequence[Capture]) -> list[Visit]:
    """Every pair and repeat; single frames where their ISO has no pair, or they were shot for this."""
    pairing = pair_up(captures)
    visits = [
        Visit((pair.references[0], pair.noisy), "pairs")
        for pair in pairing.pairs
        if not pair.truth_is_given
    ]
    for group in pairing.repeats:
        couples = zip(group[::2], group[1::2], strict=False)
        visits += [Visit(couple, "equal pairs") for couple in couples]
    # A copy of a frame has the same noise, and their difference none.
    visits = [visit for visit in visits if visit.frames[0].digest != visit.frames[1].digest]
    seen = {capture.digest for visit in visits for capture in visit.frames}
    settings = {(c.camera, c.iso) for visit in visits for c in visit.frames}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            visits.append(Visit((c,), "single frames"))
    darks = defaultdict(list)
    for c in pairing.darks:
        darks[c.camera, c.details.get("body"), c.iso, c.exposure_time, c.shape].append(c)
    return visits + [Visit(tuple(frames), None) for frames in darks.values()]


def survey(store: Store, visits: Sequence[Visit]) -> Surveyed:
    """Make the visits whose results the store lacks."""
    stored = store.entries("surveys")
    missing = [v for v in visits if v.slot not in stored or stored[v.slot].key != v.key]
    outcome = run_jobs("calibrate", [Job(v.label, partial(_graph, store, v)) for v in missing])
    if missing:
        stored = store.entries("surveys")
    done = [v for v in visits if v.slot in stored and stored[v.slot].key == v.key]
    records = {visit: stored[visit.slot].record for visit in done}
    return Surveyed(records, len(outcome.results), outcome.failures)


def _graph(store: Store, visit: Visit) -> Lazy:
    first, last = visit.frames[0], visit.frames[-1]
    draft = store.draft("surveys", slot=visit.slot, key=visit.key, label=visit.label)
    about = {"camera": last.camera, "iso": last.iso, "inputs": [c.label for c in visit.frames]}
    if visit.setting is None:
        about |= {"body": last.details.get("body"), "exposure_time": last.exposure_time}
        frames = [CaptureFrame(store, capture) for capture in visit.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0])
        return task("dark_write", _write_dark, draft, about, last.colour_filter.channels, summary)
    pair = frame_pair(store, first, last)
    if len(visit.frames) == 1:
        return task("noise_write", _write, draft, about, survey_graph(pair, lone=True), None)
    pair = align(pair)
    found = survey_graph(pair, iso_ratio=last.iso / first.iso)
    return task("noise_write", _write, draft, about, found, pair.motion)


def _write(
    draft: Draft, about: dict[str, Any], frames: list[FrameSurvey], motion: Motion | None
) -> None:
    record = {"frames": [frame.to_json() for frame in frames]}
    moved = {"motion": motion.coefficients, "misfit": motion.misfit} if motion else {}
    draft.commit(about | record | moved)


def _write_dark(
    draft: Draft, about: dict[str, Any], channels: Sequence[str], dark: DarkSummary
) -> None:
    coordinates: Variables = {
        "camera": ((), about["camera"]),
        "iso": ((), about["iso"]),
        "channel": (("channel",), channels),
    }
    variables: Variables = {
        "dark_shading": (("channel", "block_y", "block_x"), dark.shading.astype(np.float32)),
        "dark_rows": (("channel", "y"), dark.rows),
        "dark_columns": (("channel", "x"), dark.columns),
    }
    figures = {name: getattr(dark, name) for name in _DARK_SIGMAS}
    figures |= {"shading_range": np.ptp(dark.shading.mean(axis=0)), "block": SHADING_BLOCK}
    record = about | figures | {"group": draft.path}
    draft.commit(record, coordinates=coordinates, variables=variables)
