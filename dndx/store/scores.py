"""Scores in the store: one result for each pair, denoiser and space, with a row a crop.

Rows are found by their box, so a table keeps them when other crops are chosen for a while.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.evaluation.conventions import DND, REVISION
from dndx.evaluation.protocol import EVALUATED_ON
from dndx.evaluation.scoring import METRICS, Score
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.store.captures import labels
from dndx.store.crops import box_coordinates
from dndx.store.pairs import StoredPair
from dndx.store.results import Result, fingerprint
from dndx.store.store import Store


@dataclass(frozen=True)
class CropScore:
    scores: tuple[Score, Score] = (Score(), Score())  # evaluated on raw, and on sRGB
    seconds: float = np.nan
    fault: str | None = None  # why there is no score


@dataclass(frozen=True, kw_only=True)
class ScoreTable:
    denoiser: str
    version: str  # a digest of the denoiser's code and data
    applied_on: str
    rows: dict[Box, CropScore]
    sample_box: Box | None = None  # the part of the frame that the picture `sample` shows
    entry: Result | None = field(default=None, compare=False)

    def sample(self) -> Array | None:
        return self.entry.array("sample").read_small() if self.entry and self.sample_box else None


def write_scores(store: Store, pair: StoredPair, table: ScoreTable, sample: Array | None) -> None:
    """Replace the table of this pair, denoiser and space. `sample` is uint8 (y, x, 3)."""
    rows = list(table.rows.values())
    record = {
        "pair": pair.entry.key,
        "pair_slot": pair.entry.slot,
        **{name: getattr(table, name) for name in ("denoiser", "version", "applied_on")},
        "convention": DND.describe(),
        "sample_box": table.sample_box,
        "crops": [_row_record(box, row) for box, row in table.rows.items()],
    }
    values = np.reshape([row.scores for row in rows], (len(rows), 2, len(METRICS))).T
    variables: dict[str, Any] = {
        name: (("evaluated_on", "crop"), value) for name, value in zip(METRICS, values, strict=True)
    }
    variables["seconds"] = ("crop",), np.array([row.seconds for row in rows], float)
    if sample is not None:
        variables["sample"] = ("sample_y", "sample_x", "rgb"), sample
    coordinates = {
        **{name: value for name, value in labels(pair.noisy).items() if not value[0]},
        **box_coordinates(list(table.rows)),
        "denoiser": ((), table.denoiser),
        "applied_on": ((), table.applied_on),
        "evaluated_on": (("evaluated_on",), EVALUATED_ON),
    }
    slot = json.dumps([pair.entry.slot, table.denoiser, table.applied_on])
    label = f"{table.denoiser} on {table.applied_on}, {pair.label}"
    # A denoiser need not give the same result twice, so the key holds the result too.
    writer = store.draft("scores", slot=slot, key=fingerprint(record), label=label)
    writer.commit(record, coordinates=coordinates, variables=variables)


def read_scores(store: Store, pairs: list[StoredPair]) -> dict[tuple[str, str, str], ScoreTable]:
    """By pair's slot, denoiser and space, the oldest first.

    Left out are those made on another ground truth, by another convention, or by another version
    of a denoiser than the one that ran last: under one name, only like is averaged with like.
    """
    keys = {pair.entry.slot: pair.entry.key for pair in pairs}
    entries = sorted(store.entries("scores").values(), key=lambda entry: entry.written)
    latest = {entry.record["denoiser"]: entry.record["version"] for entry in entries}
    return {
        (record["pair_slot"], record["denoiser"], record["applied_on"]): _table(entry)
        for entry in entries
        if keys.get((record := entry.record)["pair_slot"]) == record["pair"]
        and record["convention"]["revision"] == REVISION
        and record["version"] == latest[record["denoiser"]]
    }


def remove_scores(store: Store, denoisers: list[str]) -> None:
    if not denoisers:
        return
    store.tidy("scores")  # or a replaced table would come to light again
    entries = list(store.entries("scores").values())
    stored = sorted({entry.record["denoiser"] for entry in entries})
    if unknown := [name for name in denoisers if name not in stored]:
        raise DndxError(f"{store} has no scores of {unknown[0]!r} to forget. It has {stored}.")
    for entry in entries:
        if entry.record["denoiser"] in denoisers:
            store.remove(entry)


def _row_record(box: Box, row: CropScore) -> dict[str, Any]:
    scores = {on: score._asdict() for on, score in zip(EVALUATED_ON, row.scores, strict=True)}
    return {"box": box, **scores, "seconds": row.seconds, "fault": row.fault}


def _table(entry: Result) -> ScoreTable:
    record = entry.record
    return ScoreTable(
        denoiser=record["denoiser"],
        version=record["version"],
        applied_on=record["applied_on"],
        rows={Box(*row["box"]): _row(row) for row in record["crops"]},
        sample_box=record["sample_box"] and Box(*record["sample_box"]),
        entry=entry,
    )


def _row(record: Mapping[str, Any]) -> CropScore:
    values = np.array([[record[on].get(name) for name in METRICS] for on in EVALUATED_ON], float)
    raw, srgb = (Score(*row) for row in values.tolist())
    return CropScore((raw, srgb), float(np.array(record["seconds"], float)), record["fault"])
