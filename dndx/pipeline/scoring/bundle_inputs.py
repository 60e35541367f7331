"""The noisy crops that a submission answers: those of a DND folder, or of a published data set."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from dndx.errors import DndxError
from dndx.evaluation.crops import in_planes
from dndx.formats.dnd import file_name, read_folder
from dndx.formats.mat import read_window
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import Colour
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import local_folder
from dndx.pipeline.scoring.crops import render
from dndx.pipeline.scoring.export import export_record
from dndx.records.fields import from_json
from dndx.records.publication import Publication
from dndx.records.scoring import ExportRecord
from dndx.sources.urls import is_remote
from dndx.store.captures import read_captures
from dndx.store.frames import CaptureFrame
from dndx.store.groups import METADATA
from dndx.store.store import Store


@dataclass(frozen=True, kw_only=True)
class NoisyImage:
    """One image, in one space."""

    label: str
    boxes: tuple[Box, ...]
    cfa: ColourFilter
    colour: Colour | None
    noise: Array  # β as (channel, 2)
    sigma: Array  # by crop
    read: Callable[[Box], Array]  # planes, or an sRGB picture
    stamp: object  # changes with its pixels; None if they are missing


def read_inputs(
    source: str | os.PathLike[str], space: str
) -> tuple[list[NoisyImage], ExportRecord | None]:
    """In the order of a submission's files, and the export that they are of."""
    if is_remote(os.fspath(source)) or (Path(source).expanduser() / METADATA).exists():
        return _of_publication(Store.open(source), space)
    return _of_dnd_folder(local_folder(source), space)


def _of_dnd_folder(folder: Path, space: str) -> tuple[list[NoisyImage], ExportRecord | None]:
    entries, images = read_folder(folder), []
    for number, entry in enumerate(entries, 1):
        path = folder / f"images_{'srgb' if space == 'srgb' else 'raw'}" / file_name(number)
        stat, origin = path.stat() if path.exists() else None, entry.origin or {}
        image = NoisyImage(
            label=str(path),
            boxes=entry.boxes,
            cfa=entry.cfa,
            colour=entry.colour,
            noise=origin.get("nlf", np.tile(entry.nlf, (len(entry.cfa.channels), 1))),
            sigma=entry.sigma_srgb if space == "srgb" else entry.sigma_raw,
            read=partial(_read_mat, path, None if space == "srgb" else entry.cfa),
            stamp=stat and ((stat.st_size, stat.st_mtime_ns), origin.get("input_key")),
        )
        images.append(image)
    return images, export_record(entries)


def _read_mat(path: Path, cfa: ColourFilter | None, box: Box) -> Array:
    if cfa is None:
        return read_window(path, "InoisySRGB", box)
    return cfa.split(read_window(path, "Inoisy", box))


def _of_publication(store: Store, space: str) -> tuple[list[NoisyImage], ExportRecord]:
    if not (store.publication and store.publication.get("images")):
        raise DndxError(
            f"{store} has no published test split. Name the data.zarr that `dndx publish` wrote "
            "of one, or a DND folder."
        )
    captures, images = {capture.group: capture for capture in read_captures(store)}, []
    try:
        record = from_json(Publication, store.publication)
        listed = zip(record.images, record.export.images, strict=True)
        found = [(captures[image.capture], image, exported) for image, exported in listed]
    except (ValidationError, ValueError, KeyError):
        raise DndxError(f"{store} is damaged or incomplete. Download it again.") from None
    for capture, image, exported in found:
        cfa, frame = capture.colour_filter, CaptureFrame(store, capture)
        colour = Colour.of(cfa, capture.white_balance, capture.colour_matrix)
        is_srgb = space == "srgb"
        read = partial(render, frame, colour) if is_srgb and colour else partial(_raw, frame, cfa)
        noisy = NoisyImage(
            label=capture.label,
            boxes=exported.boxes,
            cfa=cfa,
            colour=colour,
            noise=np.array(exported.noise),
            sigma=image.sigma_srgb if is_srgb else image.sigma,
            read=read,
            stamp=capture.group,
        )
        images.append(noisy)
    return images, record.export


def _raw(frame: CaptureFrame, cfa: ColourFilter, box: Box) -> Array:
    return np.nan_to_num(frame.read(in_planes(box, cfa.period))).clip(0, 1)
