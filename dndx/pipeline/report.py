"""Write a store's report. Pixels are reduced and encoded on the cluster, a few pairs at a time."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.calibration.records import CameraNoise
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.comparable import comparable
from dndx.evaluation.comparison import compare_scores, comparison_tables
from dndx.evaluation.conventions import DND
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, ROWS, SPACES
from dndx.evaluation.summary import summarise
from dndx.evaluation.tables import Table, score_tables
from dndx.graphs.tasks import task
from dndx.pipeline.scoring.crops import read_samples
from dndx.pipeline.scoring.score_dataset import open_scores, stored_conventions
from dndx.pipeline.truth.outdated import outdated_pairs
from dndx.pipeline.upkeep.info import store_warnings
from dndx.records.printing import short_repr
from dndx.sources.urls import parent_of
from dndx.store.captures import read_captures
from dndx.store.labels import select, text
from dndx.store.noise import read_noise
from dndx.store.openers import open_noise, select_pairs
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Location, Store
from dndx.views.noise_plots import dark_frames, noise_comparison, noise_points
from dndx.views.pair_pictures import PairPictures, pair_pictures
from dndx.views.rendering import brightened, picture_uri
from dndx.views.report import render_page
from dndx.views.residuals import STAGES
from dndx.views.thumbnails import PairPixels
from dndx.writing import check_replaceable, write_whole

# So many pairs have pictures of the full size. Up to 50 share the pixels of those.
_FULL_SIZE_PAIRS, _SHARING_PAIRS = 16, 50
_MOST_DARK_MAPS = 2  # of a camera: those of the highest ISO and the longest exposure
_WORST_FIRST = ("poor", "fair", "good")
_MOST_COMPARISONS = 4
_MOST_TILES = 100  # of about 60 kB each; with more denoisers, fewer crops are compared
_MOST_DIFFERENT_CROPS = 3
_LABELS = ("camera", "scene", "name")

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class ReportResult:
    path: Path
    failures: list[Failure]  # what could not be drawn; the page is written without it

    __repr__ = short_repr


def report(
    store: Location,
    out: str | os.PathLike[str] = "report.html",
    *,
    camera: Names = None,
    scene: Names = None,
    method: str | None = None,
    pictures: int = 50,
) -> ReportResult:
    """Write one HTML page about a store: its verdicts, noise, pairs and scores.

    The page holds its pictures and needs no network.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.
    out : str or path
        The file to write or replace.
    camera, scene : str or list of str, optional
        Show only these.
    method : str, optional
        Show the truth of this method or variant. By default the main truth is shown.
    pictures : int
        At most this many pairs, the worst first, have pictures. Every pair has its figures.

    Returns
    -------
    ReportResult
        The page's `path`, and as `failures` what could not be drawn.
    """
    opened, path = Store.open(store), Path(out).expanduser()
    if pictures < 0:
        raise UsageError(f"pictures is {pictures}. Give a number of pairs, or 0 for none.")
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Name the report's file, such as report.html.")
    check_replaceable(path)
    filters = {"camera": camera, "scene": scene}
    captures = select(read_captures(opened), vars, filters, f"the captures in {opened}")
    groups, names = {c.group for c in captures}, {c.camera for c in captures}
    truths = read_pairs(opened) if method is None else select_pairs(opened, {"method": method})
    pairs = [pair for pair in truths if pair.noisy.group in groups]
    cameras = [noise for name, noise in read_noise(opened).items() if name in names]
    drawn, failures = _draw(opened, pairs, pictures)
    darks = {noise.camera: found for noise in cameras if (found := dark_frames(noise))}
    shown = _shown_scores(opened, pairs, method, pictures, failures)
    dark_maps, comparisons = {}, {}
    for noise in cameras:
        with _or_failure(noise.camera, failures):
            mapped = darks.get(noise.camera, [])[-_MOST_DARK_MAPS:]
            dark_maps[noise.camera] = [dark.read(opened) for dark in mapped]
        with _or_failure(noise.camera, failures):
            comparisons[noise.camera] = noise_comparison(opened, captures, noise)
    places = [str(opened), *(place for c in captures for place in (c.source, c.details.listed_in))]
    page = render_page(
        "report.html",
        {parent_of(place) for place in places},
        title=str(opened).replace(os.sep, "/").rpartition("/")[2],
        captures=len(captures),
        warnings=[
            *map(str, failures),
            *store_warnings(opened, captures),
            *_noise_warnings(cameras),
        ],
        cameras=cameras,
        noise=open_noise(opened).compute(scheduler="synchronous") if cameras else None,
        points=noise_points(opened),
        comparisons=comparisons,
        pairs=pairs,
        outdated=outdated_pairs(opened),
        pictures=drawn,
        scored=shown,
        darks=darks,
        dark_maps=dark_maps,
    )
    write_whole(path, lambda partial: partial.write_bytes(page), make_folder=True)
    return ReportResult(path, failures)


def _draw(
    store: Store, pairs: Sequence[StoredPair], most: int
) -> tuple[dict[int, PairPictures], list[Failure]]:
    """The pictures, by the position of their pair."""
    ranked = sorted(range(len(pairs)), key=lambda i: _WORST_FIRST.index(pairs[i].summary.verdict))
    chosen = ranked[:most]
    scale = math.sqrt(_FULL_SIZE_PAIRS / min(max(len(chosen), _FULL_SIZE_PAIRS), _SHARING_PAIRS))

    def graph(pair: StoredPair) -> Any:
        stages = ["final"] if pair.method == "given" else list(STAGES)
        return pair_pictures(PairPixels.stored(store, pair), stages, scale)

    outcome = run_jobs("report", [Job(pairs[i].label, partial(graph, pairs[i])) for i in chosen])
    return {chosen[job]: made for job, made in outcome.results.items()}, outcome.failures


@contextmanager
def _or_failure(item: str, failures: list[Failure]) -> Iterator[None]:
    try:
        yield
    except DndxError as error:
        failures.append(Failure(item, str(error)))


def _noise_warnings(cameras: Sequence[CameraNoise]) -> list[str]:
    return [
        f"{noise.camera}, ISO {iso}: {warning}"
        for noise in cameras
        for iso in noise.isos
        for warning in noise.findings_at(iso).remarks
    ]


@dataclass(frozen=True)
class Tile:
    name: str
    applied_on: str | None
    picture: str  # a data URI
    psnr: float
    is_limited: bool = False  # by the truth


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


def _shown_scores(
    store: Store,
    pairs: Sequence[StoredPair],
    method: str | None,
    pictures: int,
    failures: list[Failure],
) -> ShownScores | None:
    """Of these pairs alone, under DND's convention or else another; None if they have no scores."""
    conventions = sorted(stored_conventions(store, pairs), key=lambda name: name != DND.name)
    if not conventions:
        return None
    scores = open_scores(store, convention=conventions[0], method=method)
    scores = scores.compute(scheduler="synchronous")
    labels = _public_labels(scores["denoiser"].values.tolist())
    scores = scores.assign_coords(denoiser=text(list(labels.values())))
    by_labels = {tuple(getattr(pair.noisy, name) for name in _LABELS): pair for pair in pairs}
    owners = [by_labels.get(key) for key in zip(*(scores[n].values for n in _LABELS), strict=True)]
    scores = scores.isel(crop=[owner is not None for owner in owners])
    if not scores["in_means"].any():  # Only pairs were chosen that the whole store's means lack.
        scores["in_means"] = scores["verdict"] != "poor"
    counted = comparable(scores)
    known = counted["psnr"].notnull().any(["denoiser", "crop"])
    rows = [(a, e) for a, e in ROWS if known.sel(applied_on=a, evaluated_on=e)]
    if not rows:
        return None
    # DND's convention keeps pictures of each pair's first crop. Show a spread, the noisiest first.
    scored = [owner for owner in owners if owner]
    firsts = [i for i in np.argsort(-scores["sigma"].values) if scores["number"].values[i] == 1]
    fitting = max(_MOST_TILES // (len(SPACES) * scores.sizes["denoiser"]), 1)
    most = min(pictures, _MOST_COMPARISONS, fitting) if conventions[0] == DND.name else 0
    chosen = [firsts[round(at)] for at in np.linspace(0, len(firsts) - 1, min(len(firsts), most))]
    graph = partial(task, "side_by_side", _side_by_side, store, labels)
    jobs = [Job(scored[i].label, partial(graph, scored[i], scores.isel(crop=i))) for i in chosen]
    outcome = run_jobs("side_by_side", jobs)
    failures += outcome.failures
    comparisons = [found for found in outcome.results.values() if found]
    tables = score_tables(scores), _leaders(scores, rows)
    gains, others = _with_gains(counted), conventions[1:]
    return ShownScores(counted, others, rows, gains, *tables, comparisons)


def _public_labels(labels: Sequence[str]) -> dict[str, str]:
    """Of a denoiser that goes by an absolute path, the shortest end that tells it from the rest."""
    public = {label: label for label in labels}
    for label in labels:
        if (path := Path(label)).is_absolute():
            ends = ("/".join(path.parts[-count:]) for count in range(1, len(path.parts)))
            public[label] = next((end for end in ends if end not in public.values()), label)
    return public


def _with_gains(scores: xr.Dataset) -> list[str]:
    known = scores["psnr"].notnull()
    is_input = known["denoiser"] == BASELINE
    both = (known & is_input).any("denoiser") & (known & ~is_input).any("denoiser")
    return [space for space in EVALUATED_ON if both.sel(evaluated_on=space).any()]


def _leaders(scores: xr.Dataset, rows: Sequence[tuple[str, str]]) -> list[Table]:
    """In the first row of the tables that has two denoisers, and on that row's crops."""
    counted = comparable(scores)
    gaps = summarise(counted)["gap"].drop_sel(denoiser=BASELINE, errors="ignore")
    gaps = gaps.sel(metric="psnr_corrected").fillna(gaps.sel(metric="psnr"))
    for applied_on, evaluated_on in rows:
        row = {"applied_on": applied_on, "evaluated_on": evaluated_on}
        if len(leaders := gaps.sel(row).to_series().dropna().nlargest(2).index) == 2:
            crops = counted["crop"].values[counted["psnr"].sel(row).notnull().any("denoiser")]
            same = scores.assign_coords(in_means=("crop", np.isin(scores["crop"].values, crops)))
            found = compare_scores(same, tuple(leaders), (applied_on,) * 2, evaluated_on)
            return comparison_tables(found, _MOST_DIFFERENT_CROPS)
    return []


def _side_by_side(
    store: Store, labels: Mapping[str, str], pair: StoredPair, scores: xr.Dataset
) -> SideBySide | None:
    psnr, is_limited = scores["psnr"], scores["truth_limited"]
    samples = read_samples(store, pair)
    if samples is None or not samples.denoised:
        return None
    evaluated_on = "srgb" if psnr.sel(evaluated_on="srgb").notnull().any() else "raw"
    figures = psnr.sel(evaluated_on=evaluated_on)
    names = {
        (public, space): samples.denoised[label, space]
        for space in SPACES
        for label, public in labels.items()
        if (label, space) in samples.denoised
    }
    pictures = [samples.truth, samples.noisy, *names.values()]
    factor, pictures = brightened(pictures)
    truth, noisy, *denoised = map(picture_uri, pictures)
    before = figures.reindex(denoiser=[BASELINE]).mean().item()
    tiles = [Tile("Ground truth", None, truth, np.nan), Tile("Noisy", None, noisy, before)]
    tiles += [
        Tile(*key, uri, figures.loc[key].item(), is_limited.loc[*key, evaluated_on].item())
        for key, uri in zip(names, denoised, strict=True)
    ]
    return SideBySide(pair.label, evaluated_on, factor, tiles)
