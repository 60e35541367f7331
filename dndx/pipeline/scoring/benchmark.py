"""Score denoisers on a store's pairs. A second run does only what is new or changed."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure
from dndx.evaluation.crops import Crop
from dndx.evaluation.protocol import BASELINE, SPACES, DenoiserFault, DenoiserRunner, checked_spaces
from dndx.evaluation.summary import by_noise_level, summarise
from dndx.evaluation.tables import TablePaths, table_paths, write_tables
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.pipeline.scoring.crops import (
    PairReader,
    crop_options,
    find_crops,
    sample,
    select_pairs,
    warn_of_missing_colour,
)
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, Specs, denoiser_specs
from dndx.store.crops import CropSet, write_crops
from dndx.store.pairs import StoredPair
from dndx.store.score_dataset import ScoreTables, score_dataset
from dndx.store.scores import CropScore, ScoreTable, read_scores, remove_scores, write_scores
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


class CropResult(NamedTuple):
    box: Box
    row: CropScore
    sample: tuple[Box, Array] | None = None
    split_colours: bool = False


def score_crop(
    serialized: SerializedDenoiser | None,
    reader: PairReader,
    space: str,
    crop: Crop,
    is_shown: bool,
) -> CropResult:
    """Without a serialized, score the noisy input itself."""
    pixels = reader.pixels(crop.box)
    estimate, seconds, split_colours = pixels.input(space), 0.0, False
    if serialized is not None:
        with serialized.opened() as denoiser:
            runner = DenoiserRunner(denoiser)
            sigma = crop.sigma_srgb if space == "srgb" else crop.sigma
            try:
                estimate = runner.run(space, estimate, reader.noise, sigma)
            except DenoiserFault as fault:
                logger.debug("The denoiser failed", exc_info=True)
                return CropResult(crop.box, CropScore(fault=str(fault)))
        seconds, split_colours = runner.seconds, runner.split_colours
    shown = sample(reader, crop.box, pixels, space, estimate) if is_shown else None
    return CropResult(
        crop.box, CropScore(pixels.score(space, estimate, crop), seconds), shown, split_colours
    )


class ScoreWriter:
    """Adds rows to a table. A class, so that dask does not search its contents for tasks."""

    def __init__(self, store: Store, pair: StoredPair, table: ScoreTable) -> None:
        self._store, self._pair, self._table = store, pair, table

    def add(self, tried: Sequence[CropResult]) -> list[CropResult]:
        old = self._table
        box, picture = next((t.sample for t in tried if t.sample), None) or (
            old.sample_box,
            old.sample(),
        )
        table = replace(old, rows=old.rows | {t.box: t.row for t in tried}, sample_box=box)
        write_scores(self._store, self._pair, table, picture)
        return [t._replace(sample=None) for t in tried]


class BenchmarkJob:
    """Without a spec, that of the noisy input."""

    def __init__(
        self,
        store: Store,
        chosen: CropSet,
        spec: DenoiserSpec | None,
        space: str,
        score_tables: ScoreTables,
    ) -> None:
        self.name, version = (spec.name, spec.version) if spec else (BASELINE, "")
        self.label = f"{self.name} on {chosen.pair.label} in {space}"
        self.crops = chosen.crops
        self._store, self._pair, self._spec = store, chosen.pair, spec
        table = score_tables.get((chosen.pair.entry.slot, self.name, space))
        if table is None or table.version != version:
            table = ScoreTable(denoiser=self.name, version=version, applied_on=space, rows={})
        scored = {box for box, row in table.rows.items() if row.fault is None}
        self._table, self.missing = table, [crop for crop in self.crops if crop.box not in scored]

    def graph(self) -> Delayed:
        serialized = self._spec.serialized if self._spec else None
        common = serialized, PairReader(self._store, self._pair), self._table.applied_on
        shown = self.crops[0] if self._spec else None
        tried = [task("denoise", score_crop, *common, crop, crop is shown) for crop in self.missing]
        writer = ScoreWriter(self._store, self._pair, self._table)
        return task("store_scores", ScoreWriter.add, writer, tried)

    def failures(self, tried: Sequence[CropResult]) -> Iterator[Failure]:
        """One for each kind of fault, naming its crops."""
        numbers = {crop.box: number for number, crop in enumerate(self.crops, 1)}
        for fault in dict.fromkeys(t.row.fault for t in tried if t.row.fault):
            first, *others = (t.box for t in tried if t.row.fault == fault)
            place = f"crop {numbers[first]} (top {first.top}, left {first.left})"
            if others:
                place += " and " + ", ".join(str(numbers[box]) for box in others)
            yield Failure(f"{self.label}, {place}", fault)


@dataclass(frozen=True)
class Benchmarked:
    """`scores` is as `open_scores` gives it, in memory.

    `computed` and `kept` count the runs of one denoiser on one crop in one space.
    """

    scores: xr.Dataset
    computed: int
    kept: int
    failures: list[Failure]

    @property
    def summary(self) -> xr.Dataset:
        """Means with intervals, and paired gaps to the best denoiser of each row."""
        return summarise(self.scores)

    @property
    def by_noise_level(self) -> xr.Dataset:
        return by_noise_level(self.scores)


def benchmark(
    store: Location,
    denoisers: Specs = (),
    *,
    spaces: str | Iterable[str] = SPACES,
    crops: int | None = None,
    crop_size: int | None = None,
    seed: int | None = None,
    force: bool = False,
    forget: str | Iterable[str] = (),
    tables: TablePaths = (),
    **filters: Any,
) -> Benchmarked:
    """Score denoisers, store the scores, and return them with all others on the same crops.

    A denoiser is a built-in name, "module:function" or a callable `f(noisy, nlf)`; give one, a
    list, or a dict by label. `crops`, `crop_size` and `seed` default to the store's last choice,
    at first 20, 512 and 0. `force` scores anew what is stored, and `forget` names denoisers whose
    scores to delete. `tables` are .csv, .md or .tex files to write. Filters are `camera`, `scene`,
    `iso` and `name`. A crop that fails is named in the result, and the rest go on.
    """
    spaces, paths, opened = checked_spaces(spaces), table_paths(tables), Store.open(store)
    entered = denoiser_specs(denoisers)
    pairs = select_pairs(opened, filters)
    options = crop_options(opened, crops, crop_size, seed)
    sets, new, failures = find_crops(opened, pairs, options)
    remove_scores(opened, [forget] if isinstance(forget, str) else list(forget))
    for chosen in new:
        write_crops(opened, chosen)
    readers = [PairReader(opened, chosen.pair) for chosen in sets]
    warn_of_missing_colour(readers)
    score_tables = read_scores(opened, pairs)
    if force:
        score_tables = {
            key: s for key, s in score_tables.items() if key[1] not in {c.name for c in entered}
        }
    rounds = [
        BenchmarkJob(opened, chosen, spec, space, score_tables)
        for spec in (None, *entered)
        for chosen, reader in zip(sets, readers, strict=True)
        for space in spaces
        if space != "srgb" or reader.colour
    ]
    if not rounds:
        raise DndxError("No camera here has the colour data for sRGB. Choose the space raw or vst.")
    due = [round_ for round_ in rounds if round_.missing]
    outcome = run_jobs("benchmark", [Job(round_.label, round_.graph) for round_ in due])
    for spec in entered:
        spec.settle()
    for kind in ("crops", "scores") if due or new else ():
        opened.tidy(kind)
    done = [(due[index], tried) for index, tried in outcome.results.items()]
    for name in dict.fromkeys(r.name for r, tried in done if any(t.split_colours for t in tried)):
        logger.warning("%s raised on a colour picture, so it got sRGB one colour at a time.", name)
    failures += [*outcome.failures, *(f for r, tried in done for f in r.failures(tried))]
    scores = score_dataset(sets, read_scores(opened, pairs))
    write_tables(scores, paths)
    return Benchmarked(
        scores,
        computed=sum(t.row.fault is None for r, tried in done if r.name != BASELINE for t in tried),
        kept=sum(len(r.crops) - len(r.missing) for r in rounds if r.name != BASELINE),
        failures=failures,
    )
