"""Write a store's report. Pixels are reduced and encoded on the cluster, a few pairs at a time."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.protocol import BASELINE, ROWS, SPACES
from dndx.evaluation.tables import Table, score_tables
from dndx.graphs.tasks import task
from dndx.pipeline.info import info
from dndx.pipeline.scoring.samples import read_samples
from dndx.store.captures import read_captures
from dndx.store.labels import select
from dndx.store.masks import mask_entries
from dndx.store.noise import CameraNoise, read_noise
from dndx.store.openers import open_noise
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.score_dataset import has_scores, open_scores
from dndx.store.store import Location, Store
from dndx.views.noise_plots import noise_points
from dndx.views.rendering import brightened, crop_uris
from dndx.views.report import PairPictures, pair_pictures, render_page
from dndx.views.residuals import STAGES
from dndx.views.thumbnails import PairPixels

_MOST_COMPARISONS, _BYTES_EACH = 4, 750_000
_LABELS = ("camera", "scene", "name")

# Bytes of the pairs' pictures, which grow by a third in the page. Up to 50 pairs share the first.
_ALL_PICTURES, _SHARING_PAIRS, _MOST_A_PAIR = 18_000_000, 50, 1_500_000
_WORST_FIRST = ("poor", "fair", "good")

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Tile:
    name: str
    applied_on: str | None
    picture: str  # a data URI
    psnr: float


@dataclass(frozen=True)
class Comparison:
    """One crop as each denoiser left it."""

    label: str
    evaluated_on: str
    brightening: float
    tiles: list[Tile]


@dataclass(frozen=True)
class ShownScores:
    scores: xr.Dataset
    rows: list[tuple[str, str]]  # applied on and evaluated on, where there is any score
    tables: list[Table]
    comparisons: list[Comparison]
    failures: list[Failure]


def shown_scores(store: Store, pairs: Sequence[StoredPair], pictures: int) -> ShownScores | None:
    """Of these pairs alone; None if they have no scores."""
    if not has_scores(store):
        return None
    scores = open_scores(store).compute(scheduler="synchronous")
    by_labels = {tuple(getattr(pair.noisy, name) for name in _LABELS): pair for pair in pairs}
    owners = [by_labels.get(key) for key in zip(*(scores[n].values for n in _LABELS), strict=True)]
    scores = scores.isel(crop=[owner is not None for owner in owners])
    known = scores["psnr"].notnull().any(["denoiser", "crop"])
    rows = [(a, e) for a, e in ROWS if known.sel(applied_on=a, evaluated_on=e)]
    if not rows:
        return None
    # Pictures are kept of each pair's first crop. Show a spread of them, the noisiest first.
    scored = [owner for owner in owners if owner]
    firsts = [i for i in np.argsort(-scores["sigma"].values) if scores["number"].values[i] == 1]
    count = min(len(firsts), pictures, _MOST_COMPARISONS)
    chosen = [firsts[round(at)] for at in np.linspace(0, len(firsts) - 1, count)]
    graph = partial(task, "side_by_side", _compare, store)
    jobs = [Job(scored[i].label, partial(graph, scored[i], scores["psnr"][..., i])) for i in chosen]
    outcome = run_jobs("side_by_side", jobs)
    comparisons = [found for found in outcome.results.values() if found]
    return ShownScores(scores, rows, score_tables(scores), comparisons, outcome.failures)


def _compare(store: Store, pair: StoredPair, psnr: xr.DataArray) -> Comparison | None:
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
    truth, noisy, *denoised = crop_uris(pictures, _BYTES_EACH)
    before = figures.reindex(denoiser=[BASELINE]).mean().item()
    tiles = [Tile("Ground truth", None, truth, np.nan), Tile("Noisy", None, noisy, before)]
    tiles += [
        Tile(*key, uri, figures.loc[key].item()) for key, uri in zip(names, denoised, strict=True)
    ]
    return Comparison(pair.label, evaluated_on, factor, tiles)


@dataclass(frozen=True)
class Report:
    path: Path
    failures: list[Failure]  # what could not be drawn; the page is written without it


def report(
    store: Location,
    out: str | os.PathLike[str] = "report.html",
    *,
    camera: Names = None,
    scene: Names = None,
    pictures: int = 50,
) -> Report:
    """Write one HTML page that needs no network: verdicts, noise, each pair, and the scores.

    `camera` and `scene` narrow it. Every pair has its figures, and at most `pictures` pairs, the
    worst first, have their pictures too.
    """
    opened, path = Store.open(store), Path(out).expanduser()
    if pictures < 0:
        raise UsageError(f"pictures is {pictures}. Give a number of pairs, or 0 for none.")
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Name the report's file, such as report.html.")
    filters = {"camera": camera, "scene": scene}
    captures = select(read_captures(opened), vars, filters, f"the captures in {opened}")
    groups, names = {c.group for c in captures}, {c.camera for c in captures}
    pairs = [pair for pair in read_pairs(opened) if pair.noisy.group in groups]
    cameras = [noise for name, noise in read_noise(opened).items() if name in names]
    drawn, failures = _draw(opened, pairs, pictures)
    shown = shown_scores(opened, pairs, pictures)
    failures += shown.failures if shown else []
    page = render_page(
        title=str(opened).replace(os.sep, "/").rpartition("/")[2],
        captures=len(captures),
        warnings=[*map(str, failures), *_warnings(opened, pairs, cameras)],
        cameras=cameras,
        noise=open_noise(opened).compute(scheduler="synchronous") if cameras else None,
        points=noise_points(opened),
        pairs=pairs,
        pictures=drawn,
        scored=shown,
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(page)
    except OSError as error:
        raise DndxError(f"{path} cannot be written: {error.strerror}. Give another.") from error
    return Report(path, failures)


def _draw(
    store: Store, pairs: Sequence[StoredPair], most: int
) -> tuple[dict[int, PairPictures], list[Failure]]:
    """The pictures, by the position of their pair."""
    ranked = sorted(range(len(pairs)), key=lambda i: _WORST_FIRST.index(pairs[i].summary.verdict))
    chosen = ranked[:most]
    budget = min(_ALL_PICTURES // max(min(len(chosen), _SHARING_PAIRS), 1), _MOST_A_PAIR)

    def graph(pair: StoredPair) -> Any:
        stages = ["final"] if pair.method == "given" else list(STAGES)
        return pair_pictures(PairPixels.stored(store, pair), stages, budget)

    outcome = run_jobs("report", [Job(pairs[i].label, partial(graph, pairs[i])) for i in chosen])
    return {chosen[job]: made for job, made in outcome.results.items()}, outcome.failures


def _warnings(
    store: Store, pairs: Sequence[StoredPair], cameras: Sequence[CameraNoise]
) -> list[str]:
    masks = {digest: entry.key for digest, entry in mask_entries(store).items()}
    outdated = [
        f"The mask of {pair.label} has changed. Apply it with `dndx ground-truth STORE`."
        for pair in pairs
        if masks.get(pair.noisy.digest) != pair.entry.record["parameters"].get("mask")
    ]
    remarks = [
        f"{noise.camera}, ISO {iso}: {remark}"
        for noise in cameras
        for iso, found in zip(noise.isos, noise.details.get("findings", ()), strict=False)
        for remark in found.get("remarks", ())
    ]
    return [*outdated, *info(store)["warnings"], *remarks]
