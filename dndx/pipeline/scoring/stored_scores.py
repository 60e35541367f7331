"""Scores in the store: a result for each pair, denoiser, space and convention, with a row a crop.

Rows are found by their box, so a table keeps them when other crops are chosen for a while. A label
has one version: that of its newest table.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dndx import revisions
from dndx.evaluation import correction
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.protocol import EVALUATED_ON
from dndx.evaluation.scoring import METRICS
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.scoring.stored_crops import CropSet, box_coordinates
from dndx.records.fields import from_json, to_json
from dndx.records.scoring import CropScore, ScoresRecord
from dndx.store.captures import labels
from dndx.store.pairs import StoredPair
from dndx.store.results import Result, fingerprint
from dndx.store.store import Store

Sample = tuple[Box, Array]  # a part of the frame, and its picture as uint8 (y, x, 3)


@dataclass(frozen=True)
class ScoreTable:
    record: ScoresRecord
    entry: Result | None = None  # where the store holds it

    @classmethod
    def empty(
        cls, chosen: CropSet, denoiser: str, version: str, space: str, link: str = ""
    ) -> "ScoreTable":
        record = ScoresRecord(
            pair=chosen.pair.entry.key,
            pair_slot=chosen.pair.entry.slot,
            denoiser=denoiser,
            version=version,
            applied_on=space,
            convention=chosen.convention.describe(),
            sample_box=None,
            crops=(),
            link=link,
        )
        return cls(record)

    @property
    def index(self) -> tuple[str, str, str]:
        """Its place in `ScoreTables`."""
        return self.record.pair_slot, self.record.denoiser, self.record.applied_on

    @property
    def convention(self) -> Convention:
        return Convention.of(str(self.record.convention.get("convention", DND.name)))

    @property
    def rows(self) -> dict[Box, CropScore]:
        return {row.box: row for row in self.record.crops}

    def scored(self) -> list[Box]:
        return [row.box for row in self.record.crops if row.fault is None]

    def extended(self, rows: Iterable[CropScore]) -> "ScoreTable":
        """With rows that were just scored. They keep their values of the user's other metrics."""
        crops = self.rows
        for row in rows:
            earlier = crops[row.box].own if row.box in crops and not row.fault else {}
            crops[row.box] = replace(row, correction=correction.REVISION, own=earlier | row.own)
        return replace(self, record=replace(self.record, crops=tuple(crops.values())))

    def sample(self) -> Sample | None:
        box = self.record.sample_box
        return (box, self.entry.array("sample").read_small()) if self.entry and box else None


ScoreTables = Mapping[tuple[str, str, str], ScoreTable]  # by pair's slot, denoiser and space


def write_scores(
    store: Store, pair: StoredPair, table: ScoreTable, sample: Sample | None = None
) -> None:
    """Replace the table of this pair, denoiser, space and convention."""
    box, picture = sample or table.sample() or (None, None)
    record = replace(table.record, sample_box=box)
    values = np.reshape([row.scores for row in record.crops], (-1, 2, len(METRICS))).T
    variables: dict[str, Any] = {
        name: (("evaluated_on", "crop"), value) for name, value in zip(METRICS, values, strict=True)
    }
    variables["seconds"] = ("crop",), np.array([row.seconds for row in record.crops], float)
    if picture is not None:
        variables["sample"] = ("sample_y", "sample_x", "rgb"), picture
    coordinates = {
        **{name: (dims, value) for name, (dims, value) in labels(pair.noisy).items() if not dims},
        **box_coordinates(list(table.rows)),
        "denoiser": ((), record.denoiser),
        "applied_on": ((), record.applied_on),
        "evaluated_on": (("evaluated_on",), EVALUATED_ON),
    }
    named = [] if table.convention == DND else [table.convention.name]
    slot = json.dumps([*table.index, *named])
    label = f"{record.denoiser} on {record.applied_on}, {pair.label}"
    # A denoiser need not give the same result twice, so the key holds the result too.
    writer = store.draft("scores", slot=slot, key=fingerprint(record), label=label)
    writer.commit(to_json(record), coordinates=coordinates, variables=variables)


def read_scores(
    store: Store, pairs: Sequence[StoredPair], convention: Convention = DND
) -> ScoreTables:
    return {t.index: t for _, t in read_all_scores(store, pairs) if t.convention == convention}


def read_all_scores(
    store: Store, pairs: Sequence[StoredPair]
) -> list[tuple[StoredPair, ScoreTable]]:
    """Under every convention, the oldest first; but none of another ground truth or version."""
    by_key = {(pair.entry.slot, pair.entry.key): pair for pair in pairs}
    return [
        (pair, ScoreTable(record, entry))
        for record, entry, is_current in _oldest_first(store)
        if (pair := by_key.get((record.pair_slot, record.pair)))
        and record.convention["revision"] == revisions.SCORES
        and is_current
    ]


def stored_versions(store: Store) -> dict[str, list[str]]:
    """For each label, the version of each of its tables. The last is the current one."""
    versions: dict[str, list[str]] = {}
    for record, *_ in _oldest_first(store):
        versions.setdefault(record.denoiser, []).append(record.version)
    return versions


def remove_scores(store: Store, denoisers: Collection[str]) -> None:
    if denoisers:
        for record, entry, _ in _oldest_first(store):
            if record.denoiser in denoisers:
                store.remove(entry)


def remove_outdated_scores(store: Store) -> None:
    """Those of an earlier version of their label.

    Scoring takes no lock, so `Store.keep_only` would also remove what another command just wrote.
    """
    for _, entry, is_current in _oldest_first(store):
        if not is_current:
            store.remove(entry)
    store.tidy("scores")


def _oldest_first(store: Store) -> list[tuple[ScoresRecord, Result, bool]]:
    """Each table, and whether it is of its label's current version."""
    entries = sorted(store.entries("scores").values(), key=lambda entry: entry.written)
    stored = [(from_json(ScoresRecord, entry.record), entry) for entry in entries]
    latest = {record.denoiser: record.version for record, _ in stored}
    return [(record, entry, record.version == latest[record.denoiser]) for record, entry in stored]
