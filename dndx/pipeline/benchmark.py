"""Score denoisers on a store's pairs. A second run does only what is new or changed."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from dndx.errors import DndxError, Failure
from dndx.evaluation.protocol import BASELINE, SPACES, checked_spaces
from dndx.evaluation.summary import by_noise_level, summarise
from dndx.pipeline.contestants import Specs, contestants
from dndx.pipeline.crops import (
    PairReader,
    crop_options,
    find_crops,
    select_pairs,
    warn_of_missing_colour,
)
from dndx.pipeline.jobs import Job, run_jobs
from dndx.pipeline.rounds import Round
from dndx.pipeline.table_files import TablePaths, table_paths, write_tables
from dndx.store.crops import write_crops
from dndx.store.score_sheets import read_sheets, remove_sheets
from dndx.store.scores import score_dataset
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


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
    entered = contestants(denoisers)
    pairs = select_pairs(opened, filters)
    options = crop_options(opened, crops, crop_size, seed)
    sets, new, failures = find_crops(opened, pairs, options)
    remove_sheets(opened, [forget] if isinstance(forget, str) else list(forget))
    for chosen in new:
        write_crops(opened, chosen)
    readers = [PairReader(opened, chosen.pair) for chosen in sets]
    warn_of_missing_colour(readers)
    sheets = read_sheets(opened, pairs)
    if force:
        sheets = {key: s for key, s in sheets.items() if key[1] not in {c.name for c in entered}}
    rounds = [
        Round(opened, chosen, contestant, space, sheets)
        for contestant in (None, *entered)
        for chosen, reader in zip(sets, readers, strict=True)
        for space in spaces
        if space != "srgb" or reader.colour
    ]
    if not rounds:
        raise DndxError("No camera here has the colour data for sRGB. Choose the space raw or vst.")
    due = [round_ for round_ in rounds if round_.missing]
    outcome = run_jobs("benchmark", [Job(round_.label, round_.graph) for round_ in due])
    for contestant in entered:
        contestant.settle()
    for kind in ("crops", "scores") if due or new else ():
        opened.tidy(kind)
    done = [(due[index], tried) for index, tried in outcome.results.items()]
    for name in dict.fromkeys(r.name for r, tried in done if any(t.split_colours for t in tried)):
        logger.warning("%s raised on a colour picture, so it got sRGB one colour at a time.", name)
    failures += [*outcome.failures, *(f for r, tried in done for f in r.failures(tried))]
    scores = score_dataset(sets, read_sheets(opened, pairs))
    write_tables(scores, paths)
    return Benchmarked(
        scores,
        computed=sum(t.row.fault is None for r, tried in done if r.name != BASELINE for t in tried),
        kept=sum(len(r.crops) - len(r.missing) for r in rounds if r.name != BASELINE),
        failures=failures,
    )
