"""Which dark frames' patterns come off which frames, and making those that the store lacks."""

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dndx import revisions
from dndx.calibration.dark import pattern_graph
from dndx.calibration.frames import nearest_darks
from dndx.calibration.kernels.dark_pattern import DarkPattern, fit_pattern
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import chunk_shape
from dndx.pipeline.calibrate.measure import CalibrationInput, body, dark_inputs
from dndx.store.frames import CaptureFrame
from dndx.store.pairs import patterns_in_use
from dndx.store.results import Result, ResultWriter, fingerprint
from dndx.store.store import Store

logger = logging.getLogger(__name__)

# Dark frames this many times longer than a frame, and this long, have dark current that it lacks.
_LONGER, _LONG_SECONDS = 4, 1

# The stored patterns that come off a frame, each with its weight.
Subtraction = list[tuple[Result, float]]


def dark_patterns(
    store: Store, captures: Sequence[Capture], frames: Iterable[Capture]
) -> tuple[dict[str, Subtraction], list[Failure]]:
    """For those of `frames` that the dark frames among `captures` cover, by their groups.

    Between two ISOs the pattern is linear in ISO, pixel by pixel, as in PMN (Feng et al. 2022).
    Beyond the outermost nothing is taken off.
    """
    measured = store.entries("surveys")
    darks = {d.frames[-1]: d for d in dark_inputs(captures) if d.slot in measured}
    chosen, warnings = {}, []
    for frame in frames:
        own = {c: source for c, source in darks.items() if body(c) == body(frame)}
        if any(c.iso <= frame.iso for c in own) and any(c.iso >= frame.iso for c in own):
            chosen[frame.group] = nearest_darks(frame, own)
            longest = max(source.frames[0].exposure_time or 0 for source, _ in chosen[frame.group])
            if longest > max(_LONGER * (frame.exposure_time or np.inf), _LONG_SECONDS):
                problem = (
                    f"its dark frames of {longest:g} s have more dark current than its pictures"
                )
                warnings.append((frame.camera, frame.iso, problem))
        else:
            problem = "no dark frames of this size cover it, so nothing is subtracted there"
            warnings.append((frame.camera, frame.iso, problem))
    for warning in sorted(set(warnings)):
        logger.warning("%s, ISO %d: %s. Add frames with the role dark at its settings.", *warning)
    needed = {_slot(source): source for each in chosen.values() for source, _ in each}
    stored = store.entries("darks")
    jobs = [
        Job(source.label, partial(_graph, store, source, measured[source.slot]))
        for slot, source in needed.items()
        if slot not in stored
    ]
    failures = run_jobs("dark patterns", jobs).failures if jobs else []
    stored = store.entries("darks")
    return {
        group: [(stored[_slot(source)], weight) for source, weight in each]
        for group, each in chosen.items()
        if all(_slot(source) in stored for source, _ in each)
    }, failures


def forget_unused_patterns(store: Store) -> None:
    """A pattern stays as long as a stored pair has it taken off."""
    if patterns := store.entries("darks"):
        used = patterns_in_use(store.entries("pairs").values())
        for entry in patterns.values():
            if entry.path not in used:
                store.remove(entry)
    store.tidy("darks")


def _slot(source: CalibrationInput) -> str:
    """No pattern replaces another, which a pair may still need."""
    return fingerprint(revisions.DARK_PATTERNS, source.key)


def _graph(store: Store, source: CalibrationInput, measured: Result) -> Delayed:
    capture, slot = source.frames[-1], _slot(source)
    writer = store.draft("darks", slot=slot, key=slot, label=source.label)
    chunk = chunk_shape(capture.colour_filter.period)
    planes = writer.create_planes("dark_pattern", capture.shape, np.float32, chunk)
    pattern = task("dark_pattern_fit", partial(_fit, measured, capture))
    frames = [CaptureFrame(store, frame) for frame in source.frames]
    strips = pattern_graph(frames, chunk[0], pattern, planes.write)
    return task("dark_pattern_write", partial(_commit, writer, measured.record["dark"]), strips)


def _fit(measured: Result, capture: Capture) -> DarkPattern:
    dark = measured.record["dark"]
    rows, columns, blocks = (
        measured.array(f"dark_{n}").read_small() for n in ("rows", "columns", "shading")
    )
    noise, fixed = (np.array(dark[f"{kind}_variance"]) for kind in ("noise", "fixed"))
    pattern = fit_pattern(rows, columns, blocks, fixed=fixed[0], noise=noise / len(dark["inputs"]))
    offset = np.array(dark["offset"])
    return pattern.unclipped(rows.mean(axis=1), offset, noise.sum(axis=0), capture.clip[:, 0])


def _commit(writer: ResultWriter, dark: dict[str, Any], strips: list[None]) -> None:
    writer.commit({"dark": dark})
