"""The report's scores: the tables, and crops as each denoiser left them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import Failure
from dndx.evaluation.comparison import compare_scores, comparison_tables
from dndx.evaluation.conventions import DND
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, ROWS, SPACES
from dndx.evaluation.tables import Table, score_tables
from dndx.graphs.tasks import task
from dndx.pipeline.scoring.crops import read_samples
from dndx.pipeline.scoring.score_dataset import open_scores, stored_conventions
from dndx.store.pairs import StoredPair
from dndx.store.store import Store
from dndx.views.rendering import brightened, picture_uri

_MOST_COMPARISONS = 4
_MOST_TILES = 100  # of about 60 kB each; with more denoisers, fewer crops are compared
_MOST_DIFFERENT_CROPS = 3
_LABELS = ("camera", "scene", "name")


@dataclass(frozen=True)
class Tile:
    name: str
    applied_on: str | None
    picture: str  # a data URI
    psnr: float


@dataclass(frozen=True)
class SideBySide:
    """One crop as each denoiser left it."""

    label: str
    evaluated_on: str
    brightening: float
    tiles: list[Tile]


@dataclass(frozen=True)
class ShownScores:
    scores: xr.Dataset
    other_conventions: list[str]  # which the store has scores under, and the page does not show
    rows: list[tuple[str, str]]  # applied on and evaluated on, where there is any score
    gains: list[str]  # evaluated on, where a denoiser and the noisy input share a crop
    tables: list[Table]
    leaders: list[Table]  # the two best denoisers against each other
    comparisons: list[SideBySide]
    failures: list[Failure]


def shown_scores(store: Store, pairs: Sequence[StoredPair], pictures: int) -> ShownScores | None:
    """Of these pairs alone, under DND's convention or else another; None if they have no scores."""
    conventions = sorted(stored_conventions(store), key=lambda name: name != DND.name)
    if not conventions:
        return None
    scores = open_scores(store, convention=conventions[0]).compute(scheduler="synchronous")
    by_labels = {tuple(getattr(pair.noisy, name) for name in _LABELS): pair for pair in pairs}
    owners = [by_labels.get(key) for key in zip(*(scores[n].values for n in _LABELS), strict=True)]
    scores = scores.isel(crop=[owner is not None for owner in owners])
    known = scores["psnr"].notnull().any(["denoiser", "crop"])
    rows = [(a, e) for a, e in ROWS if known.sel(applied_on=a, evaluated_on=e)]
    if not rows:
        return None
    # DND's convention keeps pictures of each pair's first crop. Show a spread, the noisiest first.
    scored = [owner for owner in owners if owner]
    firsts = [i for i in np.argsort(-scores["sigma"].values) if scores["number"].values[i] == 1]
    fitting = max(_MOST_TILES // (len(SPACES) * scores.sizes["denoiser"]), 1)
    count = (
        min(len(firsts), pictures, _MOST_COMPARISONS, fitting) if conventions[0] == DND.name else 0
    )
    chosen = [firsts[round(at)] for at in np.linspace(0, len(firsts) - 1, count)]
    graph = partial(task, "side_by_side", _side_by_side, store)
    jobs = [Job(scored[i].label, partial(graph, scored[i], scores["psnr"][..., i])) for i in chosen]
    outcome = run_jobs("side_by_side", jobs)
    comparisons = [found for found in outcome.results.values() if found]
    tables = score_tables(scores), _leaders(scores, rows)
    gains, others = _with_gains(scores), conventions[1:]
    return ShownScores(scores, others, rows, gains, *tables, comparisons, outcome.failures)


def _with_gains(scores: xr.Dataset) -> list[str]:
    known = scores["psnr"].notnull()
    is_input = known["denoiser"] == BASELINE
    both = (known & is_input).any("denoiser") & (known & ~is_input).any("denoiser")
    return [space for space in EVALUATED_ON if both.sel(evaluated_on=space).any()]


def _leaders(scores: xr.Dataset, rows: Sequence[tuple[str, str]]) -> list[Table]:
    """In the first row of the tables that has two denoisers on all of its crops."""
    for applied_on, evaluated_on in rows:
        psnr = scores["psnr"].sel(applied_on=applied_on, evaluated_on=evaluated_on)
        psnr = psnr.drop_sel(denoiser=BASELINE, errors="ignore").dropna("crop", how="all")
        if not psnr.size:
            continue
        means = psnr.mean("crop", skipna=False).to_series().dropna()
        if len(means) > 1:
            first, second = means.nlargest(2).index
            found = compare_scores(scores, (first, second), (applied_on,) * 2, evaluated_on)
            return comparison_tables(found, _MOST_DIFFERENT_CROPS)
    return []


def _side_by_side(store: Store, pair: StoredPair, psnr: xr.DataArray) -> SideBySide | None:
    samples = read_samples(store, pair)
    if samples is None or not samples.denoised:
        return None
    evaluated_on = "srgb" if psnr.sel(evaluated_on="srgb").notnull().any() else "raw"
    figures = psnr.sel(evaluated_on=evaluated_on)
    names = [
        (n, space)
        for space in SPACES
        for n in figures["denoiser"].values
        if (n, space) in samples.denoised
    ]
    pictures = [samples.truth, samples.noisy, *(samples.denoised[key] for key in names)]
    factor, pictures = brightened(pictures)
    truth, noisy, *denoised = map(picture_uri, pictures)
    before = figures.reindex(denoiser=[BASELINE]).mean().item()
    tiles = [Tile("Ground truth", None, truth, np.nan), Tile("Noisy", None, noisy, before)]
    tiles += [
        Tile(*key, uri, figures.loc[key].item()) for key, uri in zip(names, denoised, strict=True)
    ]
    return SideBySide(pair.label, evaluated_on, factor, tiles)
