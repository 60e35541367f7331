"""A store's scores as one static page, which shows no ground truth."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job
from dndx.errors import DndxError
from dndx.evaluation.conventions import DND
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.ranking import TRACKS, Track, rank_track
from dndx.graphs.tasks import task
from dndx.pipeline.publish.public_store import public_cameras, run_all
from dndx.pipeline.scoring.crops import PairReader, sample
from dndx.pipeline.scoring.score_dataset import score_dataset, scored_pairs
from dndx.pipeline.scoring.stored_crops import CropSet, read_crops, read_published
from dndx.pipeline.scoring.stored_scores import ScoreTables, read_scores
from dndx.pipeline.scoring.submission import exported_pairs
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.printing import short_repr
from dndx.records.scoring import ExportRecord
from dndx.store.captures import read_captures
from dndx.store.openers import select_pairs
from dndx.store.store import Location, Store
from dndx.views.rendering import brightened, picture_uri
from dndx.views.report import render_page
from dndx.writing import check_replaceable, write_whole

_MOST_SAMPLES = 6  # for each entry, as the page holds its pictures


@dataclass(frozen=True)
class LeaderboardResult:
    """The page's `path`, and the `tracks` with their ranked and incomplete entries."""

    path: Path
    tracks: list[Track]

    __repr__ = short_repr


def leaderboard(
    store: Location, out: str | os.PathLike[str] = "board.html", *, title: str = "Leaderboard"
) -> LeaderboardResult:
    """Rank the scores that a store holds, on one static page that shows no ground truth.

    The crops are those of the test split that was published last, or else those of `benchmark`.
    An entry that lacks a score on any of them is listed, but not ranked.

    Parameters
    ----------
    store : path or URL
        The store that `score` or `benchmark` has kept scores in.
    out : str or path
        The page to write.
    title : str
        Its heading.

    Returns
    -------
    LeaderboardResult
        The page's `path`, and its `tracks`.
    """
    opened, path = Store.open(store), Path(out).expanduser().absolute()
    check_replaceable(path)
    published = read_published(opened)
    sets = _published_crops(opened, published) if published else _benchmark_crops(opened)
    tables = read_scores(opened, current_truth(opened, [chosen.pair for chosen in sets]))
    scores = score_dataset(sets, tables, filters={"verdict": "any"} if published else None)
    tracks = [found for name in TRACKS if tables and (found := rank_track(scores, name))]
    if not tracks:
        raise DndxError(
            f"{opened} has no scores{' on its published test split' if published else ''}. Keep "
            "some with `dndx score --name` or `dndx benchmark`."
        )
    cameras = public_cameras(read_captures(opened))
    page = render_page(
        "leaderboard.html",
        (),
        title=title,
        data_version=published.version if published else "",
        tracks=tracks,
        cameras={track.name: [cameras[each] for each in track.cameras] for track in tracks},
        links={table.record.denoiser: table.record.link for table in tables.values()},
        samples=_samples(opened, sets, tables, tracks),
    )
    write_whole(path, lambda partial: partial.write_bytes(page), make_folder=True)
    return LeaderboardResult(path, tracks)


def _published_crops(store: Store, export: ExportRecord) -> list[CropSet]:
    """They are measured anew if other crops have been chosen for the store since."""
    pairs = exported_pairs(store, export.images)
    stored, sets, jobs = read_crops(store, pairs), {}, {}
    for n, (pair, image) in enumerate(zip(pairs, export.images, strict=True)):
        chosen = stored.get(pair.entry.slot)
        if chosen and tuple(crop.box for crop in chosen.crops) == image.boxes:
            sets[n] = chosen
        else:
            measure = partial(PairReader(store, pair).measure, *image.boxes)
            jobs[n] = Job(pair.label, partial(task, "crops", measure))
    for n, crops in zip(jobs, run_all("crops", list(jobs.values())), strict=True):
        sets[n] = CropSet(pairs[n], export.options, crops)
    return [sets[n] for n in sorted(sets)]


def _benchmark_crops(store: Store) -> list[CropSet]:
    pairs = scored_pairs(select_pairs(store, {}), DND, {})
    return [chosen for chosen in read_crops(store, pairs).values() if chosen.crops]


def _samples(
    store: Store, sets: Sequence[CropSet], tables: ScoreTables, tracks: Sequence[Track]
) -> list[dict[str, Any]]:
    """Of pairs from all over the data set: the noisy picture, and each ranked entry's."""
    entries = [e for track in tracks for e in track.ranked if e.name != BASELINE]
    shown = []
    for index in np.unique(np.linspace(0, len(sets) - 1, _MOST_SAMPLES).round().astype(int)):
        pair, crop = sets[index].pair, sets[index].crops[0].box
        reader = PairReader(store, pair)
        pixels = reader.pixels(crop)
        box, noisy = sample(reader, crop, pixels, "raw", pixels.noisy)
        pictures = {(BASELINE, ""): noisy}
        for entry in entries:
            table = tables.get((pair.entry.slot, entry.name, entry.space))
            if table and table.record.sample_box == box and (found := table.sample()):
                pictures[entry.name, entry.space] = found[1]
        _, bright = brightened(list(pictures.values()))
        uris = dict(zip(pictures, map(picture_uri, bright), strict=True))
        shown.append({"scene": pair.noisy.scene, "iso": pair.noisy.iso, "pictures": uris})
    return shown
