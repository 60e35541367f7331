"""Write a store's report. Pixels are reduced and encoded on the cluster, a few pairs at a time."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dndx.calibration.records import CameraNoise
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.pipeline.report_scores import shown_scores
from dndx.pipeline.truth.outdated import outdated_pairs
from dndx.pipeline.upkeep.info import store_warnings
from dndx.records.printing import short_repr
from dndx.store.captures import read_captures
from dndx.store.labels import select
from dndx.store.noise import read_noise
from dndx.store.openers import open_noise
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Location, Store
from dndx.views.noise_plots import DarkFrames, DarkMaps, dark_frames, noise_comparison, noise_points
from dndx.views.pair_pictures import PairPictures, pair_pictures
from dndx.views.report import render_page
from dndx.views.residuals import STAGES
from dndx.views.thumbnails import PairPixels

# So many pairs have pictures of the full size. Up to 50 share the pixels of those.
_FULL_SIZE_PAIRS, _SHARING_PAIRS = 16, 50
_MOST_DARK_MAPS = 2  # of a camera: those of the highest ISO and the longest exposure
_WORST_FIRST = ("poor", "fair", "good")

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
    filters = {"camera": camera, "scene": scene}
    captures = select(read_captures(opened), vars, filters, f"the captures in {opened}")
    groups, names = {c.group for c in captures}, {c.camera for c in captures}
    pairs = [pair for pair in read_pairs(opened) if pair.noisy.group in groups]
    cameras = [noise for name, noise in read_noise(opened).items() if name in names]
    drawn, failures = _draw(opened, pairs, pictures)
    darks = {noise.camera: found for noise in cameras if (found := dark_frames(noise))}
    dark_maps, unread = _dark_maps(opened, darks)
    failures += unread
    shown = shown_scores(opened, pairs, pictures)
    failures += shown.failures if shown else []
    comparisons = {}
    for noise in cameras:
        try:
            comparisons[noise.camera] = noise_comparison(opened, captures, noise)
        except DndxError as error:
            failures.append(Failure(noise.camera, str(error)))
    page = render_page(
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
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(page)
    except OSError as error:
        raise DndxError(f"{path} cannot be written: {error.strerror}. Give another.") from error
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


def _dark_maps(
    store: Store, darks: Mapping[str, list[DarkFrames]]
) -> tuple[dict[str, list[DarkMaps]], list[Failure]]:
    maps, failures = {}, []
    for camera, settings in darks.items():
        try:
            maps[camera] = [dark.read(store) for dark in settings[-_MOST_DARK_MAPS:]]
        except DndxError as error:
            failures.append(Failure(camera, str(error)))
    return maps, failures


def _noise_warnings(cameras: Sequence[CameraNoise]) -> list[str]:
    return [
        f"{noise.camera}, ISO {iso}: {warning}"
        for noise in cameras
        for iso in noise.isos
        for warning in noise.findings_at(iso).remarks
    ]
