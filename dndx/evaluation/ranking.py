"""Rank the entries of one track of a benchmark, with ties."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dndx.evaluation.comparable import DIMS, comparable, in_means, is_sound
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.summary import groups, summarise

TRACKS = {"raw": ("raw", "vst"), "srgb": ("srgb",)}  # the spaces that a denoiser is applied on


@dataclass(frozen=True, kw_only=True)
class Entry:
    """PSNRs are in dB, and corrected for the truth's own error unless they are `plain`."""

    name: str
    space: str
    crops: int
    rank: int | None = None  # shared by those that are tied; none for the input, or if incomplete
    figures: dict[str, float] = field(default_factory=dict)
    by_camera: list[float] = field(default_factory=list)
    by_iso: list[float] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Track:
    name: str
    crops: int
    scenes: int
    cameras: list[str]
    isos: list[int]
    ranked: list[Entry]  # the best first, and the untouched input last
    incomplete: list[Entry]


def rank_track(scores: xr.Dataset, track: str) -> Track | None:
    """Of scores in memory, as `open_scores` has them. None if nothing was entered in this track."""
    scores = in_means(scores)
    if track == "srgb":
        scores = scores.isel(crop=np.isfinite(scores["sigma_srgb"].values))
    total = scores.sizes["crop"]
    counts = is_sound(scores).sel(evaluated_on=track).sum("crop")
    entered = [
        Entry(name=name, space=space, crops=count)
        for name in scores["denoiser"].values
        for space in TRACKS[track]
        if (count := int(counts.sel(denoiser=name, applied_on=space)))
    ]
    if all(entry.name == BASELINE for entry in entered):
        return None
    complete = [entry for entry in entered if entry.crops == total and entry.name != BASELINE]
    complete += [entry for entry in entered if entry.crops == total and entry.name == BASELINE][:1]
    return Track(
        name=track,
        crops=total,
        scenes=len(groups(scores, "scene")),
        cameras=list(groups(scores, "camera")),
        isos=list(groups(scores, "iso")),
        ranked=_ranked(scores, complete, track) if complete else [],
        incomplete=[entry for entry in entered if entry.crops < total and entry.name != BASELINE],
    )


def _ranked(scores: xr.Dataset, entries: list[Entry], track: str) -> list[Entry]:
    # As rivals in one row of a table, whichever space each was applied on.
    ids = [BASELINE if entry.name == BASELINE else str(n) for n, entry in enumerate(entries)]
    cells = {
        dim: xr.DataArray([getattr(entry, attribute) for entry in entries], dims="entry")
        for dim, attribute in (("denoiser", "name"), ("applied_on", "space"))
    }
    row = scores.drop_vars("verdict").sel(cells).drop_vars(list(cells)).rename(entry="denoiser")
    row = row.assign_coords(denoiser=ids).expand_dims(applied_on=[TRACKS[track][0]])
    row = comparable(row.transpose(*DIMS))
    ranks, waiting = dict[str, int](), [each for each in ids if each != BASELINE]
    while waiting:
        marks = _cell(summarise(row.sel(denoiser=waiting)), "psnr", track)
        leading = marks["denoiser"].values[(marks["is_best"] | marks["is_tied"]).values].tolist()
        ranks |= dict.fromkeys(leading or waiting, len(ranks) + 1)
        waiting = [each for each in waiting if each not in ranks]
    summary = summarise(row)
    metric = "psnr_corrected" if _cell(summary, "psnr_corrected", track)["crops"].all() else "psnr"
    columns = {
        "psnr": _cell(summary, metric, track)["mean"],
        "low": _cell(summary, metric, track)["low"],
        "high": _cell(summary, metric, track)["high"],
        "plain": _cell(summary, "psnr", track)["mean"],
        "ssim": _cell(summary, "ssim", track)["mean"],
        "srgb_psnr": _cell(summary, "psnr", "srgb")["mean"],
        "srgb_ssim": _cell(summary, "ssim", "srgb")["mean"],
        "limited": _cell(summary, "psnr", track)["truth_limited"],
        "uncorrected": _cell(summary, "psnr", track)["uncorrected"],
    }
    values = row[metric].sel(evaluated_on=track).values[:, 0]
    found = [
        Entry(
            name=entry.name,
            space=entry.space,
            crops=entry.crops,
            rank=ranks.get(ids[n]),
            figures={name: float(column[n]) for name, column in columns.items()},
            by_camera=[float(values[n, at].mean()) for at in groups(row, "camera").values()],
            by_iso=[float(values[n, at].mean()) for at in groups(row, "iso").values()],
        )
        for n, entry in enumerate(entries)
    ]
    return sorted(found, key=lambda entry: (entry.rank or np.inf, -entry.figures["psnr"]))


def _cell(summary: xr.Dataset, metric: str, evaluated_on: str) -> Any:
    return summary.sel(metric=metric, evaluated_on=evaluated_on).isel(applied_on=0)
