"""The crops of each pair, and the list of those that went into the latest DND export."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.crops import Crop, CropOptions
from dndx.kernels.geometry import Box
from dndx.store.captures import labels
from dndx.store.pairs import StoredPair
from dndx.store.results import Variables, fingerprint
from dndx.store.store import Store


@dataclass(frozen=True)
class CropSet:
    pair: StoredPair
    options: CropOptions
    crops: tuple[Crop, ...]
    convention: Convention = DND  # under which they were measured


@dataclass(frozen=True)
class ExportedImage:
    """An image of a DND export. The digest is that of the noisy frame's counts."""

    digest: str
    label: str
    boxes: tuple[Box, ...]

    @classmethod
    def of(cls, chosen: CropSet) -> "ExportedImage":
        boxes = tuple(crop.box for crop in chosen.crops)
        return cls(chosen.pair.noisy.digest, chosen.pair.label, boxes)


def write_crops(store: Store, chosen: CropSet, default: CropOptions) -> None:
    """Make these the pair's crops. Scores on others stay in the store, and return with them.

    `default` is what `last_options` will give.
    """
    pair, crops = chosen.pair, chosen.crops
    record = {
        "pair": pair.entry.key,
        "options": asdict(chosen.options),
        "default": asdict(default),
        "crops": [asdict(crop) for crop in crops],
    }
    sigma = np.reshape([crop.sigma for crop in crops], (len(crops), pair.noisy.shape[0]))
    variables: Variables = {
        "sigma": (("crop", "channel"), sigma),
        "sigma_srgb": (("crop",), np.array([crop.sigma_srgb for crop in crops], float)),
    }
    coordinates = {**labels(pair.noisy), **box_coordinates([crop.box for crop in crops])}
    slot = _slot(pair, chosen.convention)
    writer = store.draft("crops", slot=slot, key=fingerprint(record), label=pair.label)
    writer.commit(record, coordinates=coordinates, variables=variables)


def read_crops(
    store: Store, pairs: Sequence[StoredPair], convention: Convention = DND
) -> dict[str, CropSet]:
    """By the pair's slot; none for a pair whose ground truth has changed since."""
    entries, found = store.entries("crops"), {}
    for pair in pairs:
        entry = entries.get(_slot(pair, convention))
        if entry and entry.record["pair"] == pair.entry.key:
            options, crops = _options(entry.record["options"]), map(_crop, entry.record["crops"])
            found[pair.entry.slot] = CropSet(pair, options, tuple(crops), convention)
    return found


def last_options(store: Store) -> CropOptions | None:
    """The store's default; None before any crops are stored."""
    latest = max(store.entries("crops").values(), key=lambda e: e.written, default=None)
    return _options(latest.record.get("default", latest.record["options"])) if latest else None


def write_export(store: Store, options: CropOptions, images: Sequence[ExportedImage]) -> None:
    store.entries("exports")  # so that the new one counts as later, whatever the clock says
    record = {"options": asdict(options), "images": [asdict(image) for image in images]}
    store.draft("exports", slot="dnd", key=fingerprint(record), label="dnd").commit(record)
    store.tidy("exports")


def read_export(store: Store) -> tuple[CropOptions, list[ExportedImage]] | None:
    entry = store.entries("exports").get("dnd")
    if entry is None:
        return None
    return _options(entry.record["options"]), [
        ExportedImage(image["digest"], image["label"], tuple(Box(*box) for box in image["boxes"]))
        for image in entry.record["images"]
    ]


def box_coordinates(boxes: Sequence[Box]) -> Variables:
    """In sensor pixels."""
    columns = np.reshape([(box.top, box.left, *box.shape) for box in boxes], (-1, 4)).T
    names = ("top", "left", "height", "width")
    return {
        n: (("crop",), column.astype(np.int64)) for n, column in zip(names, columns, strict=True)
    }


def _slot(pair: StoredPair, convention: Convention) -> str:
    return pair.entry.slot if convention == DND else json.dumps([pair.entry.slot, convention.name])


def _options(record: Mapping[str, Any]) -> CropOptions:
    return CropOptions(*(record[name] for name in ("count", "size", "seed")))


def _crop(record: Mapping[str, Any]) -> Crop:
    arrays = ("sigma", "truth_error", "truth_error_srgb")
    return Crop(
        box=Box(*record["box"]),
        sigma_srgb=float(np.array(record["sigma_srgb"], float)),
        **{name: np.array(record[name], float) for name in arrays},
    )
