"""Check a submission, and score it against the store that its crops came from."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.comparable import checked_ranking
from dndx.evaluation.protocol import BASELINE, likely_fault
from dndx.evaluation.scoring import CropPixels
from dndx.evaluation.table_files import TablePaths, table_paths, write_tables
from dndx.formats.dnd import file_name, read_folder, read_submission
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import read_ledger
from dndx.pipeline.scoring.benchmark import BenchmarkResult
from dndx.pipeline.scoring.crops import PairReader, keep_crops, sample
from dndx.pipeline.scoring.denoiser_specs import checked_name
from dndx.pipeline.scoring.score_dataset import score_dataset
from dndx.pipeline.scoring.stored_crops import CropSet
from dndx.pipeline.scoring.stored_scores import (
    Sample,
    ScoreTable,
    read_scores,
    remove_outdated_scores,
    write_scores,
)
from dndx.pipeline.scoring.submission import (
    answered,
    check_answers_latest,
    check_inputs,
    exported_pairs,
    open_exports,
    opened_bundle,
    other_export,
)
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.scoring import Crop, CropScore, Score
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store

# A crop shows something else if it is so many dB below its input, and so little like it.
_SUSPECT, _LEAST_LIKENESS = 10.0, 0.8
_LIKENESS_BLUR = 2.0  # plane pixels, so that the likeness is that of what any denoiser keeps
_OTHER_PICTURE = (
    "it does not show this crop's picture. If it answers another export, name that folder with "
    "--folder; or check the order of the images and crops."
)


class _Image(NamedTuple):
    boxes: tuple[Box, ...]
    reader: PairReader | None  # None if the bundle is only checked
    has_colour: bool


@dataclass
class _ScoredImage:
    """What became of one image. `baseline` has the rows of the noisy input."""

    is_raw: bool | None
    failures: list[Failure]
    crops: list[Crop] = field(default_factory=list)
    rows: list[CropScore] = field(default_factory=list)
    baseline: list[CropScore] = field(default_factory=list)
    sample: Sample | None = None

    def first_fault(self) -> str | None:
        return str(self.failures[0]) if self.failures else None


def score(
    store: Location,
    bundle: str | os.PathLike[str],
    *,
    folder: str | os.PathLike[str] | None = None,
    name: str | None = None,
    link: str = "",
    tables: TablePaths = (),
    rank_by: str = "psnr_corrected",
) -> BenchmarkResult:
    """Check a submission, and score it against the store that its crops came from.

    Each fault is a failure that names its file and crop, and the sound crops are scored. A bundle
    is refused if the frames' levels or their noise were corrected after its folder was exported,
    or if it answers another export or another version than was published last.

    Parameters
    ----------
    store : str or path
        The store. With a DND folder in its place, the bundle is only checked.
    bundle : str or path
        The submission's zip file, or its folder.
    folder : str or path, optional
        The export that the bundle was made from; by default the store's latest.
    name : str, optional
        Keep the scores in the store, in place of all that it has under this label, and return
        them with all others on the same crops.
    link : str, optional
        The entrant's paper or code, for the leaderboard.
    tables : path or list of paths
        Files to write, ending in .csv, .md or .tex.
    rank_by : {"psnr_corrected", "psnr"}
        As in `benchmark`.

    Returns
    -------
    BenchmarkResult
        As `benchmark` does.
    """
    paths, rank_by = table_paths(tables), checked_ranking(rank_by)
    label = checked_name(name) if name is not None else Path(bundle).absolute().name
    label = "bundle" if label == BASELINE else label
    if not isinstance(store, Store) and (Path(store) / "info.mat").is_file():
        if name or paths:
            raise UsageError(f"{store} is a DND folder, which gives no scores. Name the store.")
        images = [_Image(i.boxes, None, bool(i.colour)) for i in read_folder(Path(store))]
        with opened_bundle(bundle, [box for image in images for box in image.boxes]) as source:
            *_, failures = _score_bundle(source, images)
        return BenchmarkResult(score_dataset([], {}), 0, 0, _named(failures, source, bundle))
    opened = Store.open(store)
    exports = open_exports(opened, folder)
    boxes = [box for export in exports for image in export.images for box in image.boxes]
    with opened_bundle(bundle, boxes) as source:
        export = answered(source, exports)
        pairs = current_truth(opened, exported_pairs(opened, export.images))
        readers = [PairReader(opened, pair) for pair in pairs]
        check_inputs(source, export, readers)
        if folder is None and not read_ledger(source):
            check_answers_latest(opened, source)
        images = [
            _Image(i.boxes, r, bool(r.colour)) for i, r in zip(export.images, readers, strict=True)
        ]
        space, by_image, failures = _score_bundle(source, images)
    failures = _named(failures, source, bundle)
    rows = [row for scored in by_image.values() for row in scored.rows]
    computed = len([row for row in rows if row.fault is None])
    is_kept = name is not None and computed > 0
    # A version of its own, so that nothing stays of an earlier submission under this name.
    version = fingerprint("bundle", space, rows)
    sets, stored = [], read_scores(opened, pairs) if is_kept else {}
    made: dict[tuple[str, str, str], ScoreTable] = {}
    for index, scored in by_image.items():
        sets.append(chosen := CropSet(pairs[index], export.options, tuple(scored.crops)))
        own = ScoreTable.empty(chosen, label, version, space, link).extended(scored.rows)
        baseline = ScoreTable.empty(chosen, BASELINE, "", space).extended(
            replace(row, raw=Score()) if space == "srgb" else row for row in scored.baseline
        )
        if before := stored.get(baseline.index):
            baseline = before.extended(r for r in baseline.record.crops if r.box not in before.rows)
        made |= {own.index: own, baseline.index: baseline}
        if is_kept:
            write_scores(opened, chosen.pair, own, scored.sample)
            write_scores(opened, chosen.pair, baseline)
    if is_kept:
        keep_crops(opened, sets)
        remove_outdated_scores(opened)
    scores = score_dataset(sets, read_scores(opened, pairs) if is_kept else made)
    write_tables(scores, paths, (), rank_by)
    return BenchmarkResult(scores, computed, 0, failures, rank_by=rank_by)


def _named(
    failures: Sequence[Failure], source: Path, bundle: str | os.PathLike[str]
) -> list[Failure]:
    """By the zip file, and not by the folder that it was unpacked into for a while."""
    given = str(source if source.exists() else Path(bundle).absolute())
    return [Failure(*(t.replace(str(source), given) for t in (f.item, f.reason))) for f in failures]


def _score_bundle(
    folder: Path, images: Sequence[_Image]
) -> tuple[str, dict[int, _ScoredImage], list[Failure]]:
    """The space that the bundle's denoiser was applied on, each image by its index, all faults."""
    ledger = read_ledger(folder)
    if ledger.get("boxes") not in (None, fingerprint([image.boxes for image in images])):
        raise other_export(folder)
    jobs = [
        Job(
            str(folder / file_name(number)),
            partial(task, "score", _score_image, folder, number, image.boxes, image.reader),
            faults=_ScoredImage.first_fault,
        )
        for number, image in enumerate(images, 1)
    ]
    outcome = run_jobs("score", jobs)
    rows = [row for scored in outcome.results.values() for row in scored.rows]
    # Its crops of plain walls would pass, with numbers that mean nothing.
    if sum(row.fault == _OTHER_PICTURE for row in rows) > sum(not row.fault for row in rows) / 2:
        raise DndxError(f"{folder} gets no scores. For many of its crops, {_OTHER_PICTURE}")
    tracks = [scored.is_raw for scored in outcome.results.values()]
    is_raw = tracks.count(True) >= tracks.count(False)
    by_image, failures = {}, outcome.failures
    for index, scored in outcome.results.items():
        if not is_raw and not images[index].has_colour:  # It has no sRGB to submit.
            continue
        if scored.is_raw not in (is_raw, None):
            reason = (
                f"israw is {scored.is_raw}, unlike in the other files. Bundle each track alone."
            )
            scored.failures = [Failure(jobs[index].name, reason)]
            scored.rows = [CropScore(row.box, fault=reason) for row in scored.rows]
            scored.sample = None
        by_image[index] = scored
        failures += scored.failures
    for path in sorted(folder.glob("[0-9][0-9][0-9][0-9].mat")):
        if not 1 <= int(path.stem) <= len(images):
            reason = f"there are only {len(images)} images. Remove it, or check the DND folder."
            failures.append(Failure(str(path), reason))
    # The format knows only the track; `dndx bundle` leaves a note of the transform.
    raw_space = "vst" if ledger.get("space") == "vst" else "raw"
    return raw_space if is_raw else "srgb", by_image, failures


def _score_image(
    folder: Path, number: int, boxes: tuple[Box, ...], reader: PairReader | None
) -> _ScoredImage:
    path, submitted = folder / file_name(number), read_submission(folder, number, boxes)
    failures = [Failure(str(path), fault) for fault in submitted.faults]
    scored = _ScoredImage(submitted.is_raw, failures)
    for index, fault in enumerate(submitted.crops, 1):
        if isinstance(fault, str):
            scored.failures.append(Failure(f"{path}, crop {index}", fault))
    if reader is None:
        return scored
    space, estimates = "srgb" if submitted.is_raw is False else "raw", submitted.crops
    if not estimates or (space == "srgb" and reader.colour is None):
        estimates = ["not in the bundle"] * len(boxes)
    for index, (box, estimate) in enumerate(zip(boxes, estimates, strict=True), 1):
        pixels = reader.pixels(box)
        scored.crops.append(pixels.measure(box))
        scored.baseline.append(CropScore(box, *pixels.score("raw", pixels.noisy), seconds=0.0))
        if isinstance(estimate, str):
            scored.rows.append(CropScore(box, fault=estimate))
            continue
        values = reader.cfa.split(estimate) if space == "raw" else estimate
        row = CropScore(box, *pixels.score(space, values))
        if mistake := _mistake(pixels, space, values, row, scored.baseline[-1]):
            scored.failures.append(Failure(f"{path}, crop {index}", mistake))
            scored.rows.append(CropScore(box, fault=mistake))
            continue
        scored.rows.append(row)
        if box == boxes[0]:
            scored.sample = sample(reader, box, pixels, space, values)
    return scored


def _mistake(
    pixels: CropPixels, space: str, values: Array, row: CropScore, noisy: CropScore
) -> str | None:
    """Why a submitted crop's score would not be that of its denoiser."""
    axis = 0 if space == "raw" else 2  # of the channels
    given, result = (np.moveaxis(array, axis, 0) for array in (pixels.input(space), values))
    if fault := likely_fault(given, result):
        return f"it {fault}."
    loss = noisy.raw.psnr - row.raw.psnr if space == "raw" else noisy.srgb.psnr - row.srgb.psnr
    if not loss > _SUSPECT:
        return None
    first, second = (
        ndimage.gaussian_filter(p - p.mean((1, 2), keepdims=True), _LIKENESS_BLUR, axes=(1, 2))
        for p in (given, result)
    )
    most = np.linalg.norm(first) * np.linalg.norm(second)
    return None if np.vdot(first, second) > _LEAST_LIKENESS * most else _OTHER_PICTURE
