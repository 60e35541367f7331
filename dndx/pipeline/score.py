"""Check a DND submission, and score it against the store that its folder was exported from."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dndx.errors import DndxError, UsageError
from dndx.evaluation.crops import CropOptions
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import Score
from dndx.formats.dnd_bundle import file_name
from dndx.formats.dnd_info import read_folder
from dndx.kernels.boxes import Box
from dndx.pipeline.benchmark import Benchmarked
from dndx.pipeline.contestants import checked_name
from dndx.pipeline.crops import PairReader, select_pairs
from dndx.pipeline.out_folder import local_folder
from dndx.pipeline.submissions import Image, Marked, mark_bundle
from dndx.pipeline.table_files import TablePaths, table_paths, write_tables
from dndx.store.crops import CropSet, ExportedImage, read_export, write_crops
from dndx.store.pairs import StoredPair
from dndx.store.score_sheets import Row, Sheet, read_sheets, write_sheet
from dndx.store.scores import score_dataset
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)

_VERSION = "bundle"
_SUSPECT = 10.0  # dB below the noisy input


def score(
    store: Location,
    bundle: str | os.PathLike[str],
    *,
    folder: str | os.PathLike[str] | None = None,
    name: str | None = None,
    tables: TablePaths = (),
) -> Benchmarked:
    """Score a bundle made from the store's latest DND export, or from the export in `folder`.

    Each fault is a failure that names its file and crop, and the sound crops are scored. With a
    `name` the scores are kept in the store, and returned with all others on the same crops. In
    place of a store give a DND folder, and the bundle is only checked.
    """
    paths, source = table_paths(tables), _bundle_folder(bundle)
    label = checked_name(name) if name is not None else source.name.replace(BASELINE, "bundle")
    if not isinstance(store, Store) and (Path(store) / "info.mat").is_file():
        if name or paths:
            raise UsageError(f"{store} is a DND folder, which gives no scores. Name the store.")
        images: list[Image] = [
            (image.boxes, None, bool(image.colour)) for image in read_folder(Path(store))
        ]
        return Benchmarked(score_dataset([], {}), 0, 0, mark_bundle(source, images)[2])
    opened = Store.open(store)
    options, exported = _exported(opened, folder)
    pairs = _pairs(opened, exported)
    readers = [PairReader(opened, pair) for pair in pairs]
    images = [(e.boxes, r, bool(r.colour)) for e, r in zip(exported, readers, strict=True)]
    space, marks, failures = mark_bundle(source, images)
    sets = [CropSet(pairs[index], options, marked.crops) for index, marked in marks.items()]
    sheets: dict[tuple[str, str, str], Sheet] = {}
    stored = read_sheets(opened, pairs) if name else {}
    for chosen, (index, marked) in zip(sets, marks.items(), strict=True):
        _warn_if_suspect(source / file_name(index + 1), marked)
        slot, (box, picture) = chosen.pair.entry.slot, marked.sample or (None, None)
        own = Sheet(
            denoiser=label, version=_VERSION, applied_on=space, rows=marked.rows, sample_box=box
        )
        before = stored.get((slot, BASELINE, space))
        rows = _baseline(marked, space) | (before.rows if before else {})
        baseline = Sheet(denoiser=BASELINE, version="", applied_on=space, rows=rows)
        sheets |= {(slot, sheet.denoiser, space): sheet for sheet in (own, baseline)}
        if name:
            write_crops(opened, chosen)
            write_sheet(opened, chosen.pair, own, picture)
            write_sheet(opened, chosen.pair, baseline, None)
    for kind in ("crops", "scores") if name else ():
        opened.tidy(kind)
    scores = score_dataset(sets, read_sheets(opened, pairs) if name else sheets)
    write_tables(scores, paths)
    scored = sum(row.fault is None for marked in marks.values() for row in marked.rows.values())
    return Benchmarked(scores, scored, 0, failures)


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


def _baseline(marked: Marked, space: str) -> dict[Box, Row]:
    if space != "srgb":
        return marked.baseline
    return {
        box: replace(row, scores=(Score(), row.scores[1])) for box, row in marked.baseline.items()
    }


def _warn_if_suspect(path: Path, marked: Marked) -> None:
    on = 0 if marked.is_raw else 1
    losses = [
        marked.baseline[b].scores[on].psnr - r.scores[on].psnr for b, r in marked.rows.items()
    ]
    if suspects := [str(number) for number, loss in enumerate(losses, 1) if loss > _SUSPECT]:
        logger.warning(
            "%s, crop %s: over %.0f dB worse than the noisy input. Are the crops transposed, out "
            "of order, or from another export?",
            *(path, ", ".join(suspects), _SUSPECT),
        )
