"""The crops of each pair, and the list of those that went into each DND export."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dndx.evaluation.conventions import DND, Convention
from dndx.kernels.geometry import Box
from dndx.records.fields import from_json, to_json
from dndx.records.scoring import Crop, CropOptions, CropsRecord, ExportRecord
from dndx.store.captures import labels
from dndx.store.pairs import StoredPair
from dndx.store.results import Variables, fingerprint
from dndx.store.store import Store

_LATEST_EXPORT, _PUBLISHED = "dnd", "published"  # their slots


@dataclass(frozen=True)
class CropSet:
    pair: StoredPair
    options: CropOptions
    crops: tuple[Crop, ...]
    convention: Convention = DND  # under which they were measured


def write_crops(store: Store, chosen: CropSet, default: CropOptions) -> None:
    """Make these the pair's crops. Scores on others stay in the store, and return with them.

    `default` is what `last_options` will give.
    """
    pair, crops = chosen.pair, chosen.crops
    record = CropsRecord(pair=pair.entry.key, options=chosen.options, default=default, crops=crops)
    sigma = np.reshape([crop.sigma for crop in crops], (len(crops), pair.noisy.shape[0]))
    variables: Variables = {
        "sigma": (("crop", "channel"), sigma),
        "sigma_srgb": (("crop",), np.array([crop.sigma_srgb for crop in crops], float)),
    }
    coordinates = {**labels(pair.noisy), **box_coordinates([crop.box for crop in crops])}
    slot = _slot(pair, chosen.convention)
    writer = store.draft("crops", slot=slot, key=fingerprint(record), label=pair.label)
    writer.commit(to_json(record), coordinates=coordinates, variables=variables)


def read_crops(
    store: Store, pairs: Sequence[StoredPair], convention: Convention = DND
) -> dict[str, CropSet]:
    """By the pair's slot; none for a pair whose ground truth has changed since."""
    entries, found = store.entries("crops"), {}
    for pair in pairs:
        if entry := entries.get(_slot(pair, convention)):
            record = from_json(CropsRecord, entry.record)
            if record.pair == pair.entry.key:
                found[pair.entry.slot] = CropSet(pair, record.options, record.crops, convention)
    return found


def last_options(store: Store) -> CropOptions | None:
    """The store's default; None before any crops are stored."""
    latest = max(store.entries("crops").values(), key=lambda e: e.written, default=None)
    if latest is None:
        return None
    record = from_json(CropsRecord, latest.record)
    return record.default or record.options


def write_export(store: Store, record: ExportRecord) -> None:
    """Earlier ones stay noted, since a submission to one of them may still come."""
    if not store.missing("exports", {_LATEST_EXPORT: fingerprint(record)}):
        return
    notes = {fingerprint(last): last for last in read_exports(store)[-1:]}
    for slot, noted in (notes | {_LATEST_EXPORT: record}).items():
        if store.missing("exports", {slot: (key := fingerprint(noted))}):
            store.draft("exports", slot=slot, key=key, label="dnd").commit(to_json(noted))
    store.tidy("exports")


def read_exports(store: Store) -> list[ExportRecord]:
    """The latest comes last."""
    entries = sorted(store.entries("exports").values(), key=lambda e: e.slot == _LATEST_EXPORT)
    return [from_json(ExportRecord, entry.record) for entry in entries if entry.slot != _PUBLISHED]


def write_published(store: Store, record: ExportRecord) -> None:
    """Note the test split of the version that submissions must answer from now on."""
    if store.missing("exports", {_PUBLISHED: (key := fingerprint(record))}):
        store.draft("exports", slot=_PUBLISHED, key=key, label=_PUBLISHED).commit(record)
        store.tidy("exports")


def read_published(store: Store) -> ExportRecord | None:
    entry = store.entries("exports").get(_PUBLISHED)
    return from_json(ExportRecord, entry.record) if entry else None


def box_coordinates(boxes: Sequence[Box]) -> Variables:
    """In sensor pixels."""
    columns = np.reshape([(box.top, box.left, *box.shape) for box in boxes], (-1, 4)).T
    names = ("top", "left", "height", "width")
    return {
        n: (("crop",), column.astype(np.int64)) for n, column in zip(names, columns, strict=True)
    }


def _slot(pair: StoredPair, convention: Convention) -> str:
    return pair.entry.slot if convention == DND else json.dumps([pair.entry.slot, convention.name])
