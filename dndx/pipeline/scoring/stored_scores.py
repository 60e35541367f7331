"""Scores in the store: a result for each pair, denoiser, space and convention, with a row a crop.

Rows are found by their box, so a table keeps them when other crops are chosen for a while.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dndx import revisions
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.protocol import EVALUATED_ON
from dndx.evaluation.scoring import METRICS, Score
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.scoring.stored_crops import box_coordinates
from dndx.store.captures import labels
from dndx.store.pairs import StoredPair
from dndx.store.results import Result, fingerprint
from dndx.store.store import Store


@dataclass(frozen=True)
class CropScore:
    scores: tuple[Score, Score] = (Score(), Score())  # evaluated on raw, and on sRGB
    seconds: float = np.nan
    fault: str | None = None  # why there is no score
    likely_fault: str | None = None  # why the score may mean nothing


@dataclass(frozen=True, kw_only=True)
class ScoreTable:
    denoiser: str
    version: str  # equal for tables that the same denoiser made
    applied_on: str
    convention: Convention = DND
    rows: dict[Box, CropScore]
    sample_box: Box | None = None  # the part of the frame that the picture `sample` shows
    entry: Result | None = field(default=None, compare=False)

    def scored(self) -> list[Box]:
        return [box for box, row in self.rows.items() if row.fault is None]

    def sample(self) -> Array | None:
        return self.entry.array("sample").read_small() if self.entry and self.sample_box else None


ScoreTables = Mapping[tuple[str, str, str], ScoreTable]  # by pair's slot, denoiser and space


def write_scores(store: Store, pair: StoredPair, table: ScoreTable, sample: Array | None) -> None:
    """Replace the table of this pair, denoiser and space. `sample` is uint8 (y, x, 3)."""
    rows = list(table.rows.values())
    record = {
        "pair": pair.entry.key,
        "pair_slot": pair.entry.slot,
        **{name: getattr(table, name) for name in ("denoiser", "version", "applied_on")},
        "convention": table.convention.describe(),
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
    named = [] if table.convention == DND else [table.convention.name]
    slot = json.dumps([pair.entry.slot, table.denoiser, table.applied_on, *named])
    label = f"{table.denoiser} on {table.applied_on}, {pair.label}"
    # A denoiser need not give the same result twice, so the key holds the result too.
    writer = store.draft("scores", slot=slot, key=fingerprint(record), label=label)
    writer.commit(record, coordinates=coordinates, variables=variables)


def read_scores(
    store: Store, pairs: Sequence[StoredPair], convention: Convention = DND
) -> ScoreTables:
    return {
        (pair.entry.slot, table.denoiser, table.applied_on): table
        for pair, table in read_all_scores(store, pairs)
        if table.convention == convention
    }


def read_all_scores(
    store: Store, pairs: Sequence[StoredPair]
) -> list[tuple[StoredPair, ScoreTable]]:
    """Under every convention, the oldest first.

    Left out are those made on another ground truth, or by another version of a denoiser than the
    one that ran last: under one label, only like is averaged with like.
    """
    by_key = {(pair.entry.slot, pair.entry.key): pair for pair in pairs}
    entries = _oldest_first(store)
    latest = {entry.record["denoiser"]: entry.record["version"] for entry in entries}
    return [
        (pair, _table(entry))
        for entry in entries
        if (pair := by_key.get((entry.record["pair_slot"], entry.record["pair"])))
        and entry.record["convention"]["revision"] == revisions.SCORES
        and entry.record["version"] == latest[entry.record["denoiser"]]
    ]


def stored_versions(store: Store) -> dict[str, list[str]]:
    """For each label, the versions that have left scores. The last is the current one."""
    newest_first: dict[str, dict[str, None]] = {}
    for entry in reversed(_oldest_first(store)):
        newest_first.setdefault(entry.record["denoiser"], {})[entry.record["version"]] = None
    return {label: list(versions)[::-1] for label, versions in newest_first.items()}


def remove_scores(store: Store, denoisers: Collection[str]) -> None:
    for entry in _oldest_first(store) if denoisers else ():
        if entry.record["denoiser"] in denoisers:
            store.remove(entry)


def _oldest_first(store: Store) -> list[Result]:
    return sorted(store.entries("scores").values(), key=lambda entry: entry.written)


def _row_record(box: Box, row: CropScore) -> dict[str, Any]:
    scores = {on: score._asdict() for on, score in zip(EVALUATED_ON, row.scores, strict=True)}
    faults = {"fault": row.fault, "likely_fault": row.likely_fault}
    return {"box": box, **scores, "seconds": row.seconds, **faults}


def _table(entry: Result) -> ScoreTable:
    record = entry.record
    return ScoreTable(
        denoiser=record["denoiser"],
        version=record["version"],
        applied_on=record["applied_on"],
        convention=Convention.of(record["convention"].get("convention", DND.name)),
        rows={Box(*row["box"]): _row(row) for row in record["crops"]},
        sample_box=record["sample_box"] and Box(*record["sample_box"]),
        entry=entry,
    )


def _row(record: Mapping[str, Any]) -> CropScore:
    values = np.array([[record[on].get(name) for name in METRICS] for on in EVALUATED_ON], float)
    raw, srgb = (Score(*row) for row in values.tolist())
    seconds = float(np.array(record["seconds"], float))
    return CropScore((raw, srgb), seconds, record["fault"], record.get("likely_fault"))
