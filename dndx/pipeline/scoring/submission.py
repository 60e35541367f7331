"""The files of a submission, and the export or published version that they answer."""

import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from dndx.calibration.kernels.fit import relative_sigma_error
from dndx.errors import DndxError
from dndx.formats.archive import unpack
from dndx.formats.dnd import read_folder, read_submission
from dndx.kernels.geometry import Box
from dndx.pipeline.output_folder import LEDGER, local_folder, read_ledger
from dndx.pipeline.scoring.crops import PairReader, input_keys
from dndx.pipeline.scoring.export import export_record
from dndx.pipeline.scoring.stored_crops import read_exports, read_published
from dndx.records.fields import from_json
from dndx.records.scoring import ExportedImage, ExportRecord
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair
from dndx.store.store import Store

_COMPARED_IMAGES = 8  # to tell which export a bundle answers
# A calibration moves a little with each new frame. Up to this share of σ, a bundle still counts.
_NOISE_TOLERANCE = 0.05
_FILES = rf"\d{{4}}(_\d\d)?\.mat|{re.escape(LEDGER)}"
# Three doubles a pixel, and room for the headers and the ledger.
_MOST_BYTES_A_PIXEL, _SPARE_BYTES = 24, 32 << 20


@contextmanager
def opened_bundle(bundle: str | os.PathLike[str], boxes: Sequence[Box]) -> Iterator[Path]:
    """The folder with its files. A zip is unpacked, up to the size that these crops can need."""
    path = Path(bundle).expanduser().absolute()
    if not path.is_file():
        yield _with_files(local_folder(bundle))
        return
    most = _SPARE_BYTES + _MOST_BYTES_A_PIXEL * sum(math.prod(box.shape) for box in boxes)
    with tempfile.TemporaryDirectory(prefix="dndx-") as scratch:
        (folder := Path(scratch, path.name)).mkdir()
        unpack(path, folder, _FILES, most)
        try:
            yield _with_files(folder)
        except DndxError as error:
            raise type(error)(str(error).replace(str(folder), str(path))) from None


def _with_files(folder: Path) -> Path:
    for candidate in (folder / "bundled", folder):  # the kit bundles into a sub-folder
        if any(candidate.glob("[0-9][0-9][0-9][0-9]*.mat")):
            return candidate
    raise DndxError(
        f"{folder} has no files such as 0001.mat. Name the bundle's zip file or its folder."
    )


def open_exports(store: Store, folder: str | os.PathLike[str] | None) -> list[ExportRecord]:
    """What a submission may answer: this folder, or the latest export and the published version."""
    if folder is not None:
        if record := export_record(read_folder(local_folder(folder))):
            return [record]
        raise DndxError(f"{folder} was not written by `dndx export`, so no store has its truth.")
    if noted := [*read_exports(store)[-1:], *filter(None, [read_published(store)])]:
        return noted
    raise DndxError(
        f"{store} has no note of a DND export, and no test split was published from it. Name the "
        "folder that the bundle was made from with --folder, or make one with `dndx export`."
    )


def answered(bundle: Path, exports: Sequence[ExportRecord]) -> ExportRecord:
    noted = _noted(bundle)
    version = noted.version if noted else ""
    for export in exports:
        if export.version == version:
            return export
    said = f"answers version {version!r}" if version else "does not say which version it answers"
    current = f"version {exports[-1].version!r}" if exports[-1].version else "a DND export"
    raise DndxError(
        f"{bundle} {said}, and the benchmark is {current}. Ask for one that `dndx bundle` makes "
        "of that."
    )


def _noted(bundle: Path) -> ExportRecord | None:
    try:
        return (
            from_json(ExportRecord, note) if (note := read_ledger(bundle).get("export")) else None
        )
    except ValidationError:
        raise DndxError(f"{bundle} has a damaged note of its export. Make it again.") from None


def check_inputs(bundle: Path, export: ExportRecord, readers: Sequence[PairReader]) -> None:
    """Refuse a bundle whose denoiser got other pixels or another noise than the store has now.

    The folder may have been exported again since, so the bundle's own note of it counts too.
    """
    noted = _noted(bundle) or export
    keys = input_keys(readers, [image.boxes[0] for image in export.images])
    for images in (export.images, noted.images):
        if [(i.digest, i.boxes) for i in images] != [(i.digest, i.boxes) for i in export.images]:
            raise other_export(bundle)
        for image, reader, key in zip(images, readers, keys, strict=True):
            if image.input_key is None or key is None:
                continue
            told = np.array(image.noise)
            if image.input_key != key:
                changed = "levels, dark pattern or colours"
            elif (
                told.shape != reader.noise.shape
                or relative_sigma_error(told, reader.noise).mean() > _NOISE_TOLERANCE
            ):
                changed = "noise"
            else:
                continue
            raise DndxError(
                f"{bundle} was made before a change to the {changed} of {image.label}, so its "
                f"scores would be wrong. Run `dndx {'publish' if export.version else 'export'}` "
                "again, and make the bundle from that."
            )


def check_answers_latest(store: Store, bundle: Path) -> None:
    """Bare files do not say which export they answer, but they lie nearest to its noisy crops."""
    *earlier, latest = read_exports(store)
    pairs = {pair.noisy.digest: pair for pair in select_pairs(store, {})}
    for other in earlier:
        numbered = enumerate(zip(latest.images, other.images, strict=False), 1)
        differing = [(n, both) for n, both in numbered if _inputs(both[0]) != _inputs(both[1])]
        distances = np.array(
            [
                [_distance(store, pairs.get(image.digest), bundle, n, image) for image in both]
                for n, both in differing[:_COMPARED_IMAGES]
            ]
        ).reshape(-1, 2)
        # Where only the levels differ, the two are equally near, and either may be the one.
        fitting = distances[np.isfinite(distances[:, 1])]
        if np.count_nonzero(fitting[:, 1] <= fitting[:, 0]) > len(fitting) / 2:
            raise DndxError(
                f"{bundle} does not say which export it answers, and it fits an earlier one as "
                "well as the latest, or better. Name its DND folder with --folder."
            )


def _inputs(image: ExportedImage) -> tuple[object, ...]:
    return image.digest, image.boxes, image.input_key


def _distance(
    store: Store, pair: StoredPair | None, bundle: Path, number: int, image: ExportedImage
) -> float:
    """Between the submitted crops and these noisy ones; infinite if none has their shape."""
    submitted, errors = read_submission(bundle, number, image.boxes), []
    for box, crop in zip(image.boxes, submitted.crops, strict=False):
        if pair and not isinstance(crop, str):
            reader = PairReader(store, pair)
            if submitted.is_raw is False and not reader.colour:
                break
            noisy = reader.pixels(box).input("srgb" if submitted.is_raw is False else "raw")
            errors.append(
                np.mean((crop - (noisy if crop.ndim == 3 else reader.cfa.merge(noisy))) ** 2)
            )
    return float(np.mean(errors)) if errors else np.inf


def other_export(bundle: Path) -> DndxError:
    return DndxError(
        f"{bundle} was made from a DND folder with other images or crops. Name that folder with "
        "--folder, or make the bundle again."
    )


def exported_pairs(store: Store, exported: Sequence[ExportedImage]) -> list[StoredPair]:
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
