"""Check a DND submission, and score it against the store that its folder was exported from."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.crops import Crop, CropOptions
from dndx.evaluation.protocol import BASELINE, likely_fault
from dndx.evaluation.scoring import Score
from dndx.evaluation.table_files import TablePaths, table_paths, write_tables
from dndx.formats.dnd import file_name, read_folder, read_submission
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import local_folder, read_ledger
from dndx.pipeline.scoring.benchmark import Benchmarked
from dndx.pipeline.scoring.crops import PairReader, keep_crops
from dndx.pipeline.scoring.denoiser_specs import checked_name
from dndx.pipeline.scoring.samples import sample
from dndx.pipeline.scoring.score_dataset import score_dataset
from dndx.pipeline.scoring.stored_crops import CropSet, ExportedImage, read_export
from dndx.pipeline.scoring.stored_scores import CropScore, ScoreTable, read_scores, write_scores
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)

# An image's boxes, its pair if it is to be scored, and whether it has colour data.
Image = tuple[tuple[Box, ...], PairReader | None, bool]

_VERSION = "bundle"
_SUSPECT = 10.0  # dB below the noisy input


@dataclass
class ScoredImage:
    """What became of one image. `baseline` has the rows of the noisy input."""

    is_raw: bool | None
    failures: list[Failure]
    crops: tuple[Crop, ...] = ()
    rows: dict[Box, CropScore] = field(default_factory=dict)
    baseline: dict[Box, CropScore] = field(default_factory=dict)
    sample: tuple[Box, Array] | None = None


def score(
    store: Location,
    bundle: str | os.PathLike[str],
    *,
    folder: str | os.PathLike[str] | None = None,
    name: str | None = None,
    tables: TablePaths = (),
) -> Benchmarked:
    """Check a DND submission, and score it against the store that its folder was exported from.

    Each fault is a failure that names its file and crop, and the sound crops are scored.

    Parameters
    ----------
    store : str or path
        The store. With a DND folder in its place, the bundle is only checked.
    bundle : str or path
        The folder with the submission's files.
    folder : str or path, optional
        The export that the bundle was made from; by default the store's latest.
    name : str, optional
        Keep the scores in the store under this label, and return them with all others on the
        same crops.
    tables : path or list of paths
        Files to write, ending in .csv, .md or .tex.

    Returns
    -------
    Benchmarked
        As `benchmark` does.
    """
    paths, source = table_paths(tables), _bundle_folder(bundle)
    label = checked_name(name) if name is not None else source.name.replace(BASELINE, "bundle")
    if not isinstance(store, Store) and (Path(store) / "info.mat").is_file():
        if name or paths:
            raise UsageError(f"{store} is a DND folder, which gives no scores. Name the store.")
        images: list[Image] = [
            (image.boxes, None, bool(image.colour)) for image in read_folder(Path(store))
        ]
        return Benchmarked(score_dataset([], {}), 0, 0, _score_bundle(source, images)[2])
    opened = Store.open(store)
    options, exported = _exported(opened, folder)
    pairs = _pairs(opened, exported)
    readers = [PairReader(opened, pair) for pair in pairs]
    images = [(e.boxes, r, bool(r.colour)) for e, r in zip(exported, readers, strict=True)]
    space, by_image, failures = _score_bundle(source, images)
    sets = [CropSet(pairs[index], options, scored.crops) for index, scored in by_image.items()]
    tables_made: dict[tuple[str, str, str], ScoreTable] = {}
    stored = read_scores(opened, pairs) if name else {}
    for chosen, (index, scored) in zip(sets, by_image.items(), strict=True):
        _warn_if_suspect(source / file_name(index + 1), scored)
        slot, (box, picture) = chosen.pair.entry.slot, scored.sample or (None, None)
        own = ScoreTable(
            denoiser=label, version=_VERSION, applied_on=space, rows=scored.rows, sample_box=box
        )
        before = stored.get((slot, BASELINE, space))
        rows = _baseline(scored, space) | (before.rows if before else {})
        baseline = ScoreTable(denoiser=BASELINE, version="", applied_on=space, rows=rows)
        tables_made |= {(slot, table.denoiser, space): table for table in (own, baseline)}
        if name:
            write_scores(opened, chosen.pair, own, picture)
            write_scores(opened, chosen.pair, baseline, None)
    if name:
        keep_crops(opened, sets)
        opened.tidy("crops")
        opened.tidy("scores")
    scores = score_dataset(sets, read_scores(opened, pairs) if name else tables_made)
    write_tables(scores, paths)
    computed = sum(
        row.fault is None for scored in by_image.values() for row in scored.rows.values()
    )
    return Benchmarked(scores, computed, 0, failures)


def _score_bundle(
    folder: Path, images: Sequence[Image]
) -> tuple[str, dict[int, ScoredImage], list[Failure]]:
    """The space that the bundle's denoiser was applied on, each image by its index, all faults."""
    ledger = read_ledger(folder)
    if ledger.get("boxes") not in (None, fingerprint([boxes for boxes, *_ in images])):
        raise DndxError(
            f"{folder} was made from a DND folder with other images or crops. Name that folder "
            "with --folder, or make the bundle again."
        )
    jobs = [
        Job(
            str(folder / file_name(number)),
            partial(task, "score", _score_image, folder, number, boxes, reader),
        )
        for number, (boxes, reader, _) in enumerate(images, 1)
    ]
    outcome = run_jobs("score", jobs)
    tracks = [scored.is_raw for scored in outcome.results.values()]
    is_raw = tracks.count(True) >= tracks.count(False)
    by_image, failures = {}, outcome.failures
    for index, scored in outcome.results.items():
        if not is_raw and not images[index][2]:  # without colour data it has no sRGB to submit
            continue
        if scored.is_raw not in (is_raw, None):
            reason = (
                f"israw is {scored.is_raw}, unlike in the other files. Bundle each track alone."
            )
            scored.failures.append(Failure(jobs[index].name, reason))
            scored.rows, scored.sample = dict.fromkeys(scored.rows, CropScore(fault=reason)), None
        by_image[index] = scored
        failures += scored.failures
    for path in sorted(folder.glob("[0-9][0-9][0-9][0-9].mat")):
        if not 1 <= int(path.stem) <= len(images):
            reason = f"there are only {len(images)} images. Remove it, or check the DND folder."
            failures.append(Failure(str(path), reason))
    # The format knows only the track; `dndx bundle` leaves a note of the transform.
    return (
        ("vst" if ledger.get("space") == "vst" else "raw") if is_raw else "srgb",
        by_image,
        failures,
    )


def _score_image(
    folder: Path, number: int, boxes: tuple[Box, ...], reader: PairReader | None
) -> ScoredImage:
    path, submitted = folder / file_name(number), read_submission(folder, number, boxes)
    scored = ScoredImage(
        submitted.is_raw, [Failure(str(path), fault) for fault in submitted.faults]
    )
    for index, fault in enumerate(submitted.crops, 1):
        if isinstance(fault, str):
            scored.failures.append(Failure(f"{path}, crop {index}", fault))
    if reader is None:
        return scored
    space, estimates = "srgb" if submitted.is_raw is False else "raw", submitted.crops
    if not estimates or (space == "srgb" and reader.colour is None):
        estimates = ["not in the bundle"] * len(boxes)
    for box, estimate in zip(boxes, estimates, strict=True):
        pixels = reader.pixels(box)
        crop = pixels.measure(box)
        scored.crops += (crop,)
        scored.baseline[box] = CropScore(pixels.score("raw", pixels.noisy), 0.0)
        if isinstance(estimate, str):
            scored.rows[box] = CropScore(fault=estimate)
            continue
        values = reader.cfa.split(estimate) if space == "raw" else estimate
        planes = (
            p if space == "raw" else np.moveaxis(p, 2, 0) for p in (pixels.input(space), values)
        )
        scores = pixels.score(space, values)
        scored.rows[box] = CropScore(scores, likely_fault=likely_fault(*planes))
        if box == boxes[0]:
            scored.sample = sample(reader, box, pixels, space, values)
    return scored


def _bundle_folder(bundle: str | os.PathLike[str]) -> Path:
    folder = local_folder(bundle)
    for candidate in (folder / "bundled", folder):  # the kit bundles into a sub-folder
        if any(candidate.glob("[0-9][0-9][0-9][0-9]*.mat")):
            return candidate
    raise DndxError(
        f"{folder} has no files such as 0001.mat. Name the folder that holds the bundle."
    )


def _exported(
    store: Store, folder: str | os.PathLike[str] | None
) -> tuple[CropOptions, list[ExportedImage]]:
    if folder is None:
        if noted := read_export(store):
            return noted
        raise DndxError(
            f"{store} has no note of a DND export. Name the folder that the bundle was made from "
            "with --folder, or make one with `dndx export`."
        )
    images = read_folder(local_folder(folder))
    origins = [image.origin for image in images if image.origin]
    if len(origins) < len(images):
        raise DndxError(f"{folder} was not written by `dndx export`, so no store has its truth.")
    options = CropOptions(**{n: int(value.item()) for n, value in origins[0]["options"].items()})
    return options, [
        ExportedImage(origin["digest"], f"{origin['scene']}/{origin['name']}", image.boxes)
        for origin, image in zip(origins, images, strict=True)
    ]


def _pairs(store: Store, exported: Sequence[ExportedImage]) -> list[StoredPair]:
    """Found by their pixels, so pairs may have been added or renamed since the export."""
    stored, pairs = select_pairs(store, {}), []
    for image in exported:
        same = [pair for pair in stored if pair.noisy.digest == image.digest]
        if not same:
            raise DndxError(
                f"{store} has no ground truth for {image.label}, which was exported. Name the "
                "store that the export came from, or restore the pair with `dndx run`."
            )
        pairs.append(max(same, key=lambda pair: pair.label == image.label))
    return pairs


def _baseline(scored: ScoredImage, space: str) -> dict[Box, CropScore]:
    if space != "srgb":
        return scored.baseline
    return {
        box: replace(row, scores=(Score(), row.scores[1])) for box, row in scored.baseline.items()
    }


def _warn_if_suspect(path: Path, scored: ScoredImage) -> None:
    on = 0 if scored.is_raw else 1
    losses = [
        scored.baseline[b].scores[on].psnr - r.scores[on].psnr for b, r in scored.rows.items()
    ]
    if suspects := [str(number) for number, loss in enumerate(losses, 1) if loss > _SUSPECT]:
        logger.warning(
            "%s, crop %s: over %.0f dB worse than the noisy input. Are the crops transposed, out "
            "of order, or from another export?",
            *(path, ", ".join(suspects), _SUSPECT),
        )
