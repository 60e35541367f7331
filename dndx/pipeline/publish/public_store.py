"""Copy frames, truth and noise into a public store. Only what is named here gets there."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dndx.calibration.records import CalibrationDetails, CameraNoise, IsoFindings
from dndx.capture import Capture, counts_digest
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box, chunk_shape
from dndx.records.captures import Details
from dndx.store.arrays import StoredArray
from dndx.store.captures import from_result, write_capture
from dndx.store.frames import CaptureFrame, pair_frame
from dndx.store.noise import commit_noise, draft_noise, read_noise
from dndx.store.pairs import PairWriter, StoredPair
from dndx.store.results import fingerprint
from dndx.store.splits import split_of
from dndx.store.store import Store
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary


@dataclass(frozen=True)
class _Frame:
    """A frame as a pair sees it. With darks or a black level taken off, it has no `counts`."""

    capture: Capture
    intensities: CaptureFrame
    counts: StoredArray | None


class PublicStore:
    """What is to be published of `source`. A group's name follows from all that it holds."""

    def __init__(
        self,
        source: Store,
        captures: Sequence[Capture],
        shown: Sequence[StoredPair],
        hidden: Sequence[StoredPair],
    ) -> None:
        self._source, self._shown = source, shown
        self.cameras = public_cameras(captures)
        self._frames: dict[str, _Frame] = {}
        self._slots = [[self._add(p, c) for c in (p.noisy, *p.references)] for p in shown]
        self._hidden = [self._add(pair, pair.noisy) for pair in hidden]
        used = {pair.noisy.camera for pair in (*shown, *hidden)}
        self._noise = [
            replace(noise, camera=self.cameras[camera], details=_public_details(noise))
            for camera, noise in read_noise(source).items()
            if camera in used
        ]
        self.key = fingerprint(list(self._frames), [p.entry.key for p in shown], self._noise)

    def write(self, target: Store) -> tuple[list[str], list[str]]:
        """Adds what is missing, and removes nothing. Returns all groups, and the hidden pairs'."""
        copied = {
            result.slot: from_result(result)
            for result in target.scan("captures").results
            if result.slot in self._frames
        }
        due = {slot: frame for slot, frame in self._frames.items() if slot not in copied}
        jobs = [
            Job(frame.capture.label, partial(task, "publish", partial(_copy, frame, target, slot)))
            for slot, frame in due.items()
        ]
        copied |= zip(due, run_all("frames", jobs), strict=True)
        groups = [capture.group for capture in copied.values()]
        stored = (*target.scan("pairs").results, *target.scan("noise").results)
        finished, jobs = {result.path for result in stored}, []
        for pair, slots in zip(self._shown, self._slots, strict=True):
            noisy, *references = (copied[slot] for slot in slots)
            parameters = PairParameters(method=pair.method, revision=pair.parameters.revision)
            writer = PairWriter(target, noisy, references, parameters, pair.entry.key)
            groups.append(writer.path)
            if writer.path not in finished:
                summary = replace(pair.summary, advice=())  # which may name anything
                copy = partial(_copy_truth, pair, writer, summary)
                jobs.append(Job(pair.label, partial(task, "publish", copy)))
        run_all("truth", jobs)
        for noise in self._noise:
            groups.append((draft := draft_noise(target, noise)).path)
            if draft.path not in finished:
                commit_noise(draft, noise)
        return sorted(groups), [copied[slot].group for slot in self._hidden]

    def _add(self, pair: StoredPair, capture: Capture) -> str:
        """Returns its slot."""
        used, details = pair.parameters, capture.details
        darks, black = used.darks.get(capture.group), used.subtracted_black.get(capture.group)
        is_as_shot = not darks and not np.any(black)
        public = replace(
            capture,
            camera=self.cameras[capture.camera],
            source="",
            group="",
            slot="",
            details=Details(
                split=split_of(capture) or None,
                bit_depth=details.bit_depth,
                covered=details.covered,
                bad_pixels=details.bad_pixels if is_as_shot else None,
            ),
        )
        counts = StoredArray(self._source.files, f"{capture.group}/counts", capture.label)
        slot = fingerprint(public, darks, black)
        frame = pair_frame(self._source, pair, capture)
        self._frames[slot] = _Frame(public, frame, counts if is_as_shot else None)
        return slot


def run_all(stage: str, jobs: Sequence[Job]) -> list[Any]:
    """A data set with a hole is not published."""
    outcome = run_jobs(stage, jobs)
    if outcome.failures:
        raise DndxError(
            f"{outcome.failures[0]} Nothing new was published. Mend that, and run this again."
        )
    return list(outcome.results.values())


def public_cameras(captures: Sequence[Capture]) -> Mapping[str, str]:
    """The labels of dndx 0.1 have serial numbers where two bodies share a model."""
    labels: dict[str, str] = {}
    taken = {capture.camera for capture in captures}
    for c in captures:
        if c.camera not in labels:
            numbered = (
                c.camera.replace(f"body {c.details.body}", f"body {n}") for n in itertools.count(1)
            )
            labels[c.camera] = next(n for n in numbered if n == c.camera or n not in taken)
            taken.add(labels[c.camera])
    return labels


def _public_details(noise: CameraNoise) -> CalibrationDetails:
    return CalibrationDetails(findings=[IsoFindings(count=f.count) for f in noise.details.findings])


def _copy(frame: _Frame, target: Store, slot: str) -> Capture:
    capture, whole = frame.capture, Box.whole(frame.capture.shape)
    if frame.counts:
        return write_capture(target, capture, frame.counts.read(whole), slot=slot)
    black, scale = np.array(capture.black_level, np.float32), capture.scale
    counts = frame.intensities.read(whole) / scale[:, None, None] + black[:, None, None]
    low, high = (frame.intensities.clip.T / scale + black).tolist()
    digest = counts_digest(counts)
    corrected = replace(capture, digest=digest, clip_low=tuple(low), clip_high=tuple(high))
    return write_capture(target, corrected, counts, slot=slot)


def _copy_truth(pair: StoredPair, writer: PairWriter, summary: TruthSummary) -> None:
    whole, truth, flags = Box.whole(pair.noisy.shape), pair.ground_truth, pair.flags
    for (strip,) in whole.tiles(chunk_shape(pair.noisy.colour_filter.period)[0], whole.right):
        writer.write(strip, truth.read(strip), flags.read(strip))
    writer.commit(summary)
