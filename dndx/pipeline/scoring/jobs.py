"""The benchmark's unit of work: one denoiser on the crops of one pair, in one space."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dndx.cluster.jobs import Job
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import Failure
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.protocol import BASELINE, DenoiserFault, DenoiserRunner, tile_margin
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader, sample
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.pipeline.scoring.stored_crops import CropSet
from dndx.pipeline.scoring.stored_scores import (
    Sample,
    ScoreTable,
    ScoreTables,
    read_all_scores,
    write_scores,
)
from dndx.records.scoring import Crop, CropScore
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Store

logger = logging.getLogger(__name__)

# In dB and in SSIM: above what another order of float32 sums does, far below what a table shows.
_TOLERANCE = 1e-5


class CropResult(NamedTuple):
    row: CropScore
    sample: Sample | None = None
    split_colours: bool = False


class BenchmarkJob:
    """Without a `spec`, the noisy input is scored. `results` are filled in once it has run."""

    def __init__(
        self,
        store: Store,
        chosen: CropSet,
        spec: DenoiserSpec | None,
        space: str,
        stored: ScoreTables,
    ) -> None:
        name, version = (spec.name, spec.version or "") if spec else (BASELINE, "")
        self.name, self.pair, self.crops = name, chosen.pair, chosen.crops
        self.label = f"{name} on {chosen.pair.label} in {space}"
        self.results: list[CropResult] = []
        self._store, self._spec = store, spec
        self._before = ScoreTable.empty(chosen, name, version, space)
        if (table := stored.get(self._before.index)) and table.record.version == version:
            self._before = table
        scored = self._before.scored()
        self.missing = [crop for crop in self.crops if crop.box not in scored]

    @property
    def computed(self) -> int:
        return len([result for result in self.results if result.row.fault is None])

    @property
    def kept(self) -> int:
        return len(self.crops) - len(self.missing)

    @property
    def table(self) -> ScoreTable:
        return self._before.extended(result.row for result in self.results)

    def graph(self, *, write: bool = True) -> Delayed:
        """It gives the `results`, and stores them unless every crop failed."""
        convention, space = self._before.convention, self._before.record.applied_on
        common = (
            self._spec and self._spec.serialized,
            PairReader(self._store, self.pair, convention),
            space,
        )
        shown = self.crops[0] if self._spec and convention == DND else None
        results = [task("denoise", score_crop, *common, c, c is shown) for c in self.missing]
        store = self._store if write else None
        return task("store_scores", _store_results, store, self.pair, self._before, results)

    def failures(self) -> Iterator[Failure]:
        """One for each kind of fault, naming its crops."""
        numbers = {crop.box: number for number, crop in enumerate(self.crops, 1)}
        rows = [result.row for result in self.results]
        for fault in dict.fromkeys(row.fault for row in rows if row.fault):
            first, *others = (row.box for row in rows if row.fault == fault)
            place = f"crop {numbers[first]} (top {first.top}, left {first.left})"
            if others:
                place += " and " + ", ".join(str(numbers[box]) for box in others)
            yield Failure(f"{self.label}, {place}", fault)


def first_fault(results: Sequence[CropResult]) -> str | None:
    return next((result.row.fault for result in results if result.row.fault), None)


def score_crop(
    serialized: SerializedDenoiser | None,
    reader: PairReader,
    space: str,
    crop: Crop,
    is_shown: bool = False,
) -> CropResult:
    """Without a denoiser, score the noisy input itself."""
    if serialized is None:
        row, _ = _denoise_and_score(None, reader, space, crop, is_shown=False)
        return CropResult(replace(row, seconds=0.0))
    with serialized.opened() as denoiser:
        runner = DenoiserRunner(denoiser)
        try:
            row, shown = _denoise_and_score(runner, reader, space, crop, is_shown)
        except DenoiserFault as fault:
            logger.debug("The denoiser failed", exc_info=True)
            return CropResult(CropScore(crop.box, fault=str(fault)))
    row = replace(row, seconds=runner.seconds, likely_fault=runner.likely_fault)
    return CropResult(row, shown, runner.split_colours)


def probes(
    store: Store, pairs: Sequence[StoredPair], convention: Convention, spec: DenoiserSpec
) -> list[Job]:
    """Each tells whether a stored crop scores as before: one for each table that this call will
    show, or else for any one table, to tell whether the others may stay."""

    def graph(pair: StoredPair, table: ScoreTable) -> Delayed:
        reader, row = PairReader(store, pair, table.convention), table.rows[table.scored()[0]]
        return task(
            "probe", _scores_as_before, spec.serialized, reader, table.record.applied_on, row
        )

    slots = {pair.entry.slot for pair in pairs}
    stored = [
        (pair, table)
        for pair, table in read_all_scores(store, read_pairs(store))
        if table.record.denoiser == spec.name and table.scored()
    ]
    shown = [(p, t) for p, t in stored if t.convention == convention and p.entry.slot in slots]
    cheapest = sorted(stored, key=lambda each: each[1].convention.whole_frame)[:1]
    return [Job(pair.label, partial(graph, pair, table)) for pair, table in shown or cheapest]


def _scores_as_before(
    serialized: SerializedDenoiser, reader: PairReader, space: str, before: CropScore
) -> bool:
    now = score_crop(serialized, reader, space, reader.measure(before.box)[0]).row
    new, old = ([(on.psnr, on.ssim) for on in (row.raw, row.srgb)] for row in (now, before))
    return bool(np.allclose(new, old, rtol=0, atol=_TOLERANCE, equal_nan=True))


def _denoise_and_score(
    runner: DenoiserRunner | None, reader: PairReader, space: str, crop: Crop, is_shown: bool
) -> tuple[CropScore, Sample | None]:
    def run(noisy: Array, sigma: Array | float) -> Array:
        return runner.run(space, noisy, reader.noise, sigma) if runner else noisy

    if reader.convention.whole_frame:
        frame = reader.whole_frame()
        estimate = frame.denoise(space, crop, run, tile_margin(runner.denoiser) if runner else 0)
        return CropScore(crop.box, *frame.score(space, estimate)), None
    pixels = reader.pixels(crop.box)
    estimate = run(pixels.input(space), crop.sigma_srgb if space == "srgb" else crop.sigma)
    shown = sample(reader, crop.box, pixels, space, estimate) if is_shown else None
    return CropScore(crop.box, *pixels.score(space, estimate)), shown


def _store_results(
    store: Store | None, pair: StoredPair, before: ScoreTable, results: Sequence[CropResult]
) -> list[CropResult]:
    if store and any(result.row.fault is None for result in results):
        shown = next((result.sample for result in results if result.sample), None)
        write_scores(store, pair, before.extended(result.row for result in results), shown)
    return [result._replace(sample=None) for result in results]
