"""Write a store's pairs as a DND folder, as DNG files or as NumPy arrays."""

import errno
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UnusableStoreError, UsageError
from dndx.formats.dnd import DndImage, file_name, write_info
from dndx.graphs.tasks import task
from dndx.pipeline.output_folder import file_stems, local_folder, prepare_folder
from dndx.pipeline.scoring import export_writers
from dndx.pipeline.scoring.crops import (
    PairReader,
    crop_options,
    find_crops,
    input_keys,
    warn_of_missing_colour,
)
from dndx.pipeline.scoring.stored_crops import CropSet, write_export
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.printing import short_repr
from dndx.records.scoring import CropOptions, ExportedImage, ExportRecord
from dndx.sources.catalog.csv import csv_text
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store
from dndx.writing import write_whole

logger = logging.getLogger(__name__)

_LABELS = ("camera", "scene", "name", "iso", "cfa")
_COLUMNS = ("file", *_LABELS, "channels", "beta1", "beta2", "verdict")

FORMATS = ("dnd", "dng", "npy")
_INFO, _INDEX = "info.mat", "pairs.csv"

_Writer = Callable[[PairReader, str, Path], None]


def _index_row(stem: str, pair: StoredPair) -> list[Any]:
    noisy = pair.noisy
    labels = [getattr(noisy, name) for name in _LABELS]
    channels = "; ".join(noisy.colour_filter.channels)
    return [stem, *labels, channels, *pair.summary.noise.T.tolist(), pair.summary.verdict]


def _dnd_image(chosen: CropSet, reader: PairReader, input_key: str | None) -> DndImage:
    noisy = chosen.pair.noisy
    a, b = reader.noise.mean(axis=0).tolist()
    labels = {name: getattr(noisy, name) for name in ("scene", "name", "iso", "digest")}
    return DndImage(
        camera=noisy.camera,
        cfa=reader.cfa,
        boxes=tuple(crop.box for crop in chosen.crops),
        nlf=(a, b),
        sigma_raw=np.array([crop.sigma for crop in chosen.crops]),
        sigma_srgb=np.array([crop.sigma_srgb for crop in chosen.crops]),
        colour=reader.colour,
        black_level=float(np.mean(noisy.black_level)),
        white_level=noisy.white_level,
        base_iso=min(capture.iso for capture in (noisy, *chosen.pair.references)),
        origin={
            **labels,
            "nlf": reader.noise,
            "input_key": input_key or "",
            "options": asdict(chosen.options),
        },
    )


def export_record(images: Sequence[DndImage]) -> ExportRecord | None:
    """What the entries of an `info.mat` say of their export; None if no store made them."""
    exported, options = [], CropOptions()
    for image in images:
        if not (origin := image.origin):
            return None
        stated = {name: int(np.asarray(v).item()) for name, v in origin["options"].items()}
        options = CropOptions(**stated)
        exported.append(
            ExportedImage(
                digest=origin["digest"],
                label=f"{origin['scene']}/{origin['name']}",
                boxes=image.boxes,
                input_key=origin.get("input_key") or None,
                noise=tuple(map(tuple, origin["nlf"].tolist())),
            )
        )
    return ExportRecord(options, tuple(exported))


@dataclass(frozen=True)
class ExportResult:
    folder: Path
    pairs: int
    files: list[Path]
    failures: list[Failure]

    __repr__ = short_repr


def export(
    store: Location,
    out: str | os.PathLike[str],
    *,
    format: str = "dnd",
    truth: bool = True,
    crops: int | None = None,
    crop_size: int | None = None,
    seed: int | None = None,
    **filters: Any,
) -> ExportResult:
    """Write the noisy frames and their ground truth into a folder, for other programs.

    Parameters
    ----------
    store : str or path
        A store with ground truth. It is refused while a mask or a calibration is yet to be applied.
    out : str or path
        The folder. A second run writes only what is missing or changed.
    format : {"dnd", "dng", "npy"}
        The layout of the Darmstadt Noise Dataset, DNG files, or NumPy arrays.
    truth : bool
        False leaves the ground truth out, as for hosting a benchmark.
    crops, crop_size, seed : int, optional
        A DND folder lists the crops that `benchmark` takes with the same options, and the store
        notes them for `score`.
    **filters
        Those of `open_pairs`, such as `camera`, `scene`, `iso`, `name` and `verdict`.

    Returns
    -------
    ExportResult
        The `folder`, the number of `pairs`, the `files` and the `failures`.
    """
    if format not in FORMATS:
        raise UsageError(f"There is no format {format!r}. Choose among {', '.join(FORMATS)}.")
    opened, folder = Store.open(store), local_folder(out)
    pairs = current_truth(opened, select_pairs(opened, filters))
    sets, failures = list[CropSet](), list[Failure]()
    if format == "dnd":
        sets, _, failures = find_crops(opened, pairs, crop_options(opened, crops, crop_size, seed))
        sets = [chosen for chosen in sets if chosen.crops]
        pairs = [chosen.pair for chosen in sets]
    elif (crops, crop_size, seed) != (None, None, None):
        raise UsageError(f"The format {format} has whole frames and no crops. Drop their options.")
    readers = [PairReader(opened, pair) for pair in pairs]
    labels = [(pair.noisy.scene, pair.noisy.name) for pair in pairs]
    stems = [file_name(n + 1) for n in range(len(pairs))] if sets else file_stems(labels)
    planned = {
        name: (pair, partial(writer, reader, what))
        for pair, reader, stem in zip(pairs, readers, stems, strict=True)
        for what in (("noisy", "ground_truth", "valid") if truth else ("noisy",))
        for name, writer in _files(format, stem, what, reader)
    }
    keys = {name: fingerprint(pair.entry.key, name) for name, (pair, _) in planned.items()}
    listings = [_INFO, _INDEX] if sets else [_INDEX]
    due = prepare_folder(folder, keys | dict.fromkeys(listings, ""))
    jobs = [
        Job(str(folder / name), partial(task, "export", _write_file, folder / name, write))
        for name, (_, write) in planned.items()
        if name in due
    ]
    failures += run_jobs("export", jobs).failures
    index = csv_text(_COLUMNS, map(_index_row, stems, pairs))
    write_whole(folder / _INDEX, lambda path: path.write_text(index, "utf-8", newline=""))
    if sets:
        warn_of_missing_colour(readers)
        _write_info(opened, folder / _INFO, sets, readers)
    files = [path for name in (*planned, *listings) if (path := folder / name).exists()]
    return ExportResult(folder, len(pairs), files, failures)


def _write_file(path: Path, write: Callable[[Path], None]) -> None:
    """A full disk ends the export, since every other file would meet it too."""
    try:
        write_whole(path, write)
    except DndxError as error:
        if getattr(error.__cause__, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise UnusableStoreError(str(error)) from error
        raise


def _files(format: str, stem: str, what: str, reader: PairReader) -> Iterator[tuple[str, _Writer]]:
    if format == "npy":
        yield f"{stem}_{what}.npy", export_writers.write_npy
    elif format == "dng" and what == "valid":
        yield f"{stem}_{what}.png", export_writers.write_png
    elif format == "dng":
        yield f"{stem}_{what}.dng", export_writers.write_pair_dng
    elif what != "valid":
        kind = "images" if what == "noisy" else "truth"
        yield f"{kind}_raw/{stem}", export_writers.write_raw_mat
        if reader.colour:
            yield f"{kind}_srgb/{stem}", export_writers.write_srgb_mat


def _write_info(
    store: Store, path: Path, sets: Sequence[CropSet], readers: Sequence[PairReader]
) -> None:
    keys = input_keys(readers, [chosen.crops[0].box for chosen in sets])
    images = list(map(_dnd_image, sets, readers, keys))
    write_whole(path, partial(write_info, images))
    record = export_record(images)
    assert record
    if any(chosen.pair.parameters.variant for chosen in sets):
        logger.warning("`dndx score` judges by the main truth, so this export is not noted.")
        return
    try:
        write_export(store, record)
    except DndxError as error:
        logger.warning(
            "The store cannot note this export, so `dndx score` will need --folder: %s", error
        )
