"""Reading frames for the calibration, and keeping what they showed so that none is read twice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dndx.calibration.dark import SHADING_BLOCK, DarkSummary, dark_graph, dark_survey
from dndx.calibration.pooling import Evidence
from dndx.calibration.survey import FrameSurvey, survey_graph
from dndx.capture import Capture
from dndx.errors import Failure
from dndx.graphs.tasks import Lazy, task
from dndx.kernels.boxes import chunk_shape
from dndx.kernels.level_sets import channel_groups
from dndx.kernels.motion import Motion
from dndx.pipeline.frames import frame_pair
from dndx.pipeline.jobs import Job, run_jobs
from dndx.pipeline.visits import Visit
from dndx.store.captures import CaptureFrame
from dndx.store.groups import Draft, Variables
from dndx.store.store import Store
from dndx.truth.alignment import align_coarsely, refine

_DARK_SIGMAS = ("offset", "temporal_sigma", "fixed_sigma", "row_sigma")
_TRUTH_FRAMES = 100  # a data set's truth has about the noise of a mean of this many frames
_HOT_PIXELS_LISTED = 10_000


@dataclass(frozen=True)
class Surveyed:
    records: dict[Visit, dict[str, Any]]
    read: int
    failures: list[Failure]

    def evidence(self, camera: str) -> list[Evidence]:
        # Dark frames have one survey for all; its place is the last.
        return [
            Evidence(capture.digest, capture.iso, visit.setting, FrameSurvey.from_json(found))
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

    def _of(self, camera: str) -> Iterator[tuple[Visit, dict[str, Any]]]:
        return (item for item in self.records.items() if item[0].frames[0].camera == camera)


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
    if visit.setting == "dark frames":
        frames = [CaptureFrame(store, capture) for capture in visit.frames]
        summary = dark_graph(frames, chunk_shape(last.colour_filter.period)[0])
        # dask would take a Capture apart and rebuild it.
        return task("dark_write", partial(_write_dark, last), draft, about, summary)
    pair = frame_pair(store, first, last)
    if visit.setting == "single frames":
        found = survey_graph(pair, lone=True)
    elif visit.setting == "given truths":
        found = survey_graph(pair, iso_ratio=_TRUTH_FRAMES)
    else:
        pair = align_coarsely(pair)
        found = survey_graph(pair, iso_ratio=last.iso / first.iso)
    # Whole pixels do for the survey. The ground truth takes the exact motion from here.
    motion = refine(pair).motion if visit.setting == "pairs" else None
    return task("noise_write", _write, draft, about, found, motion)


def _write(
    draft: Draft, about: dict[str, Any], frames: list[FrameSurvey], motion: Motion | None
) -> None:
    record = {"frames": [frame.to_json() for frame in frames]}
    moved = {"motion": motion.coefficients, "misfit": motion.misfit} if motion else {}
    draft.commit(about | record | moved)


def _write_dark(capture: Capture, draft: Draft, about: dict[str, Any], dark: DarkSummary) -> None:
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
        "frames": [dark_survey(dark, channel_groups(cfa.colours), capture.clip).to_json()],
    }
    draft.commit(record, coordinates=coordinates, variables=variables)
