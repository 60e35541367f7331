"""The benchmark's unit of work: one denoiser on the crops of one pair, in one space."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import Failure
from dndx.evaluation.conventions import DND
from dndx.evaluation.crops import Crop
from dndx.evaluation.protocol import BASELINE, DenoiserFault, DenoiserRunner, tile_margin
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.pipeline.scoring.samples import sample
from dndx.pipeline.scoring.stored_crops import CropSet
from dndx.pipeline.scoring.stored_scores import CropScore, ScoreTable, ScoreTables, write_scores
from dndx.store.pairs import StoredPair
from dndx.store.store import Store

logger = logging.getLogger(__name__)


class CropResult(NamedTuple):
    box: Box
    row: CropScore
    sample: tuple[Box, Array] | None = None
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
        self.key = chosen.pair.entry.slot, name, space
        self.results: list[CropResult] = []
        self._store, self._spec = store, spec
        table = stored.get(self.key)
        if table is None or table.version != version:
            table = ScoreTable(
                denoiser=name,
                version=version,
                applied_on=space,
                convention=chosen.convention,
                rows={},
            )
        self._before = table
        self.missing = [crop for crop in self.crops if crop.box not in table.scored()]

    @property
    def computed(self) -> int:
        return sum(result.row.fault is None for result in self.results)

    @property
    def kept(self) -> int:
        return len(self.crops) - len(self.missing)

    @property
    def table(self) -> ScoreTable:
        return _extended(self._before, self.results)

    def graph(self, *, write: bool = True) -> Delayed:
        """It gives the `results`, and stores them unless every crop failed."""
        reader = PairReader(self._store, self.pair, self._before.convention)
        common = self._spec and self._spec.serialized, reader, self._before.applied_on
        shown = self.crops[0] if self._spec and self._before.convention == DND else None
        results = [task("denoise", score_crop, *common, c, c is shown) for c in self.missing]
        writer = _Writer(self._store if write else None, self.pair, self._before)
        return task("store_scores", _Writer.add, writer, results)

    def failures(self) -> Iterator[Failure]:
        """One for each kind of fault, naming its crops."""
        numbers = {crop.box: number for number, crop in enumerate(self.crops, 1)}
        for fault in dict.fromkeys(r.row.fault for r in self.results if r.row.fault):
            first, *others = (r.box for r in self.results if r.row.fault == fault)
            place = f"crop {numbers[first]} (top {first.top}, left {first.left})"
            if others:
                place += " and " + ", ".join(str(numbers[box]) for box in others)
            yield Failure(f"{self.label}, {place}", fault)


def score_crop(
    serialized: SerializedDenoiser | None,
    reader: PairReader,
    space: str,
    crop: Crop,
    is_shown: bool = False,
) -> CropResult:
    """Without a denoiser, score the noisy input itself."""
    if serialized is None:
        scores, _ = _denoise_and_score(None, reader, space, crop, is_shown=False)
        return CropResult(crop.box, replace(scores, seconds=0.0))
    with serialized.opened() as denoiser:
        runner = DenoiserRunner(denoiser)
        try:
            row, shown = _denoise_and_score(runner, reader, space, crop, is_shown)
        except DenoiserFault as fault:
            logger.debug("The denoiser failed", exc_info=True)
            return CropResult(crop.box, CropScore(fault=str(fault)))
    row = replace(row, seconds=runner.seconds, likely_fault=runner.likely_fault)
    return CropResult(crop.box, row, shown, runner.split_colours)


def _denoise_and_score(
    runner: DenoiserRunner | None, reader: PairReader, space: str, crop: Crop, is_shown: bool
) -> tuple[CropScore, tuple[Box, Array] | None]:
    def run(noisy: Array, sigma: Array | float) -> Array:
        return runner.run(space, noisy, reader.noise, sigma) if runner else noisy

    if reader.convention.whole_frame:
        frame = reader.whole_frame()
        estimate = frame.denoise(space, crop, run, tile_margin(runner.denoiser) if runner else 0)
        return CropScore(frame.score(space, estimate)), None
    pixels = reader.pixels(crop.box)
    estimate = run(pixels.input(space), crop.sigma_srgb if space == "srgb" else crop.sigma)
    shown = sample(reader, crop.box, pixels, space, estimate) if is_shown else None
    return CropScore(pixels.score(space, estimate)), shown


class _Writer:
    """A class, so that dask does not search the table for tasks."""

    def __init__(self, store: Store | None, pair: StoredPair, table: ScoreTable) -> None:
        self._store, self._pair, self._table = store, pair, table

    def add(self, results: Sequence[CropResult]) -> list[CropResult]:
        if self._store and any(result.row.fault is None for result in results):
            samples = (result.sample for result in results if result.sample)
            box, picture = next(samples, None) or (self._table.sample_box, self._table.sample())
            table = replace(_extended(self._table, results), sample_box=box)
            write_scores(self._store, self._pair, table, picture)
        return [result._replace(sample=None) for result in results]


def _extended(table: ScoreTable, results: Sequence[CropResult]) -> ScoreTable:
    return replace(table, rows=table.rows | {result.box: result.row for result in results})
