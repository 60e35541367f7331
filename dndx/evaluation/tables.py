"""The paper's Tables 3 and 4, and the same by noise level, exposure ratio, ISO or camera."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dndx.errors import counted, first_few
from dndx.evaluation.comparable import RANKINGS, comparable, in_means, is_sound, metric_names
from dndx.evaluation.conventions import Convention
from dndx.evaluation.protocol import BASELINE, ROWS
from dndx.evaluation.summary import noise_bins, summarise, summarise_by, summarise_groups

SPACE_NAMES = {"raw": "raw", "vst": "raw+VST", "srgb": "sRGB"}
LABEL_NAMES = {"ratio": "ratio", "iso": "ISO", "camera": "camera", "scene": "scene"}
LIMITED = "*"  # marks a mean that the truth limits

_HEADER = ("Applied on", "Evaluated on")
_NOTHING = "n/a"
_MOST_COLUMNS = 5  # of denoisers; more of them become rows

_Figures = dict[str, dict[str, Any]]  # of one denoiser in one row: a summary's, by metric
_Places = set[tuple[int, int]]  # rows and columns


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    best: _Places = field(default_factory=set)
    tied: _Places = field(default_factory=set)  # for the first place
    notes: list[str] = field(default_factory=list)
    labels: int = len(_HEADER)  # the first columns name the row; the others hold figures


def score_tables(
    scores: xr.Dataset,
    *,
    by_noise: bool = False,
    by: Iterable[str] = (),
    rank_by: str = "psnr_corrected",
) -> list[Table]:
    """PSNR, SSIM, the user's metrics and the gaps to the best. An empty table is left out."""
    scores = scores.compute()
    scores = scores.isel(denoiser=scores["psnr"].notnull().any(scores["psnr"].dims[1:]).values)
    shown = comparable(scores)
    if not shown["psnr"].count():
        return []
    summary = summarise(shown, rank_by)
    psnr = _psnr_title(summary, rank_by)
    others = [name for name in metric_names(shown) if name not in RANKINGS]
    tables = [_means(f"{psnr}, mean over {extent(shown)}", summary, "psnr", rank_by)]
    tables[0].notes.extend([*notes_on_means(scores, summary), *likely_faults(scores)])
    tables += [_means(_title(metric), summary, metric, rank_by) for metric in others]
    if np.count_nonzero(scores["denoiser"].values != BASELINE) > 1:
        tables.append(_gaps(summary, rank_by, len(set(shown["scene"].values))))
    parts = f"{_part(scores).capitalize()}s"
    for label in group_labels(scores, by):
        name, grouped = LABEL_NAMES[label], summarise_by(shown, label, rank_by)
        names = [group_name(value) for value in grouped[label].values.tolist()]
        grouped = grouped.rename({label: "group"}).assign_coords(group=names)
        for metric in ("psnr", *others):
            title = f"{psnr if metric == 'psnr' else _title(metric)} by {name}"
            header = [name[0].upper() + name[1:], parts]
            tables.append(_means(title, grouped, metric, rank_by, header))
    if by_noise:
        bins = {"{:.2g} to {:.2g}".format(*span): at for span, at in noise_bins(shown).items()}
        levels = summarise_groups(shown, "group", bins, rank_by)
        tables.append(_means(f"{psnr} by noise level", levels, "psnr", rank_by, ["Raw σ", parts]))
    return [replace(_upright(t), title=f"{t.title} ({basis(scores)})") for t in tables if t.rows]


def basis(scores: xr.Dataset) -> str:
    """What every table says of its figures."""
    poor, pairs = poor_pairs(scores)
    left_out = _count_pairs(scores)[0] - poor
    if poor and poor == pairs:
        truth = "all pairs poor"
    elif poor:
        truth = f"{poor} of {counted(pairs, 'pair')} poor"
    else:
        truth = f"{counted(left_out, 'poor pair')} left out" if left_out else "no poor pairs"
    named = in_means(scores)["split"].values if "split" in scores.coords else ()
    splits = " and ".join(sorted(set(named) - {""}))
    parts = f"{convention_of(scores).name} convention", splits and f"split {splits}", truth
    return ", ".join(filter(None, parts))


def extent(shown: xr.Dataset) -> str:
    """What the means of `comparable` scores cover."""
    has_scores = shown["psnr"].notnull().any(["denoiser", "applied_on"])
    crops = has_scores.isel(evaluated_on=int(has_scores.any("crop").values.argmax())).values
    scenes = len(set(shown["scene"].values[crops]))
    return f"{counted(int(crops.sum()), _part(shown))} of {counted(scenes, 'scene')}"


def convention_of(scores: xr.Dataset) -> Convention:
    return Convention.of(scores.attrs.get("convention", "dnd"))


def poor_pairs(scores: xr.Dataset) -> tuple[int, int]:
    """How many of the pairs in the means have a poor ground truth, and how many there are."""
    return _count_pairs(in_means(scores))


def likely_faults(scores: xr.Dataset) -> list[str]:
    faults = scores["likely_fault"].values if "likely_fault" in scores.coords else ()
    found = zip(scores["denoiser"].values, faults, strict=False)
    return [
        f"Likely fault: the output of {name} {fault}, so it has no mean."
        for name, fault in found
        if fault
    ]


def group_labels(scores: xr.Dataset, by: Iterable[str]) -> list[str]:
    """Those asked for; and the ratio for amplified scores, which papers report by it."""
    return list(dict.fromkeys(["ratio", *by] if convention_of(scores).amplify else by))


def group_name(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def figure(value: float, metric: str = "psnr", sign: str = "") -> str:
    """
    >>> figure(-0.001, sign="+"), figure(0.98765, "ssim"), figure(1.5e-5, "mine")
    ('+0.00', '0.9877', '1.5e-05')
    """
    form = {"psnr": ".2f", "psnr_corrected": ".2f", "ssim": ".4f"}.get(metric, ".4g")
    return format(value, f"{sign}z{form}")


def notes_on_means(
    scores: xr.Dataset, summary: xr.Dataset, marks: tuple[str, str] | None = None
) -> list[str]:
    """What a reader must know of the summary. `marks` say how the best and the tied are shown."""
    part, notes = _part(scores), []
    psnr = summary.sel(metric="psnr")
    if marks and summary["is_best"].any():
        notes.append(f"{marks[0]}: the best.")
    if marks and summary["is_tied"].any():
        notes.append(f"{marks[1]}: tied for the best, within the error.")
    if limited := int(psnr["truth_limited"].max()):
        notes.append(
            f"{LIMITED} Limited by the truth, whose own error lowers the plain PSNR by more than "
            f"1 dB on up to {counted(limited, part)}. More references would show how good it is."
        )
    corrected = summary.sel(metric="psnr_corrected")
    if plain := int(corrected["uncorrected"].where(corrected["crops"] > 0, 0).max()):
        notes.append(
            f"On {counted(plain, part)} not every score could be corrected alike, so the plain "
            "PSNR stands in for all."
        )
    own = is_sound(in_means(scores)).sum("crop")
    most = own.drop_sel(denoiser=BASELINE, errors="ignore").reduce(
        np.max, ["denoiser", "applied_on"], initial=0
    )
    lacks_crops = (own > 0) & (own < most)
    if names := _denoisers(lacks_crops & (psnr["crops"] > 0)):
        notes.append(f"Means cover only the {part}s that all have, and {names} lacks some.")
    if names := _denoisers(psnr["has_failed"] & (psnr["crops"] > 0)):
        notes.append(f"{names} failed on some {part}s, and so cannot be the best.")
    if names := _denoisers((own > 0) & (psnr["crops"] == 0)):
        notes.append(f"No mean of {names} is shown where it has too few of the others' {part}s.")
    crops = psnr["crops"].max(["denoiser", "applied_on"]).to_series()
    if 0 < crops.get("srgb", 0) != crops.get("raw", 0) > 0:
        notes.append(f"Means evaluated on sRGB cover {counted(int(crops['srgb']), part)}.")
    return notes


def _denoisers(holds: xr.DataArray) -> str:
    names = holds["denoiser"].values[holds.any(["applied_on", "evaluated_on"]).values]
    return first_few(names.tolist())


def _count_pairs(scores: xr.Dataset) -> tuple[int, int]:
    if "verdict" not in scores.coords:
        return 0, 0
    labels = (scores[name].values for name in ("verdict", "camera", "scene", "iso", "name"))
    verdicts = [verdict for verdict, *_ in set(zip(*labels, strict=True))]
    return verdicts.count("poor"), len(verdicts)


def _part(scores: xr.Dataset) -> str:
    return "frame" if convention_of(scores).whole_frame else "crop"


def _title(metric: str) -> str:
    return "SSIM" if metric == "ssim" else metric


def _psnr_title(summary: xr.Dataset, rank_by: str) -> str:
    if not summary["crops"].sel(metric="psnr_corrected").any():
        return "PSNR in dB"
    return "PSNR in dB, plain (corrected)" if rank_by == "psnr" else "PSNR in dB, corrected (plain)"


def _means(
    title: str, summary: xr.Dataset, metric: str, rank_by: str, header: Sequence[str] = ()
) -> Table:
    def cell(figures: _Figures) -> str:
        own = figures[metric]
        text = figure(own["mean"], metric)
        if metric != "psnr":
            return text
        if figures["psnr_corrected"]["crops"]:
            corrected = figure(figures["psnr_corrected"]["mean"])
            text = f"{text} ({corrected})" if rank_by == "psnr" else f"{corrected} ({text})"
        return text + LIMITED if own["truth_limited"] else text

    return _grid(title, summary, metric, cell, header)


def _gaps(summary: xr.Dataset, rank_by: str, scenes: int) -> Table:
    def cell(figures: _Figures) -> str:
        own = figures[rank_by] if figures[rank_by]["crops"] else figures["psnr"]
        if own["is_best"]:
            return "best"
        text = figure(own["gap"], sign="+")
        text += f" ± {own['gap_error']:.2f}" if own["gap_error"] >= 0.005 else ""
        return f"{text}, tied" if own["is_tied"] else text

    is_corrected = rank_by != "psnr" and summary["crops"].sel(metric=rank_by).any()
    title = f"{'Corrected PSNR' if is_corrected else 'PSNR'} against the highest, in dB"
    table = _grid(title, summary.drop_sel(denoiser=BASELINE, errors="ignore"), "psnr", cell)
    chance = "a paired bootstrap over scenes" if scenes > 1 else "the spread over one scene's crops"
    truth = ", with what the truth's error could explain" if rank_by != "psnr" else ""
    table.notes.append(f"±: 95% interval from {chance}{truth}. Within it, none is the best.")
    if scenes == 1:
        table.notes.append("Another scene may change the order.")
    return table


def _grid(
    title: str,
    summary: xr.Dataset,
    metric: str,
    cell: Callable[[_Figures], str],
    header: Sequence[str] = (),
) -> Table:
    """A row for each space and, with a `header` for its name and its count, each `group`."""
    names = summary["denoiser"].values.tolist()
    table = Table(title, [*_HEADER, *header, *names], [], labels=len(_HEADER) + len(header))
    summary = summary if header else summary.expand_dims(group=[""])
    order = ["applied_on", "evaluated_on", "group", "denoiser", "metric"]
    cells, metrics = summary.to_dataframe(order).to_dict("index"), summary["metric"].values
    for applied, evaluated in ROWS:
        for group in summary["group"].values:
            row = [{m: cells[applied, evaluated, group, n, m] for m in metrics} for n in names]
            if not (count := max(figures[metric]["crops"] for figures in row)):
                continue
            texts = [SPACE_NAMES[applied], SPACE_NAMES[evaluated]]
            texts += [group, str(count)] if header else []
            for figures in row:
                for places, mark in ((table.best, "is_best"), (table.tied, "is_tied")):
                    if figures[metric][mark]:
                        places.add((len(table.rows), len(texts)))
                texts.append(cell(figures) if figures[metric]["crops"] else _NOTHING)
            table.rows.append(texts)
    return table


def _upright(table: Table) -> Table:
    """With a row for each denoiser, if they are many and that makes the table narrower."""
    names = table.header[table.labels :]
    if len(names) <= max(_MOST_COLUMNS, len(table.rows)):
        return table
    first = min(table.labels, len(_HEADER) + 1)  # a group's count becomes the first row
    titles = [", ".join(["{} → {}".format(*row), *row[len(_HEADER) : first]]) for row in table.rows]
    rows = [list(column) for column in zip(table.header, *table.rows, strict=True)][first:]
    best, tied = (
        {(column - first, row + 1) for row, column in places} for places in (table.best, table.tied)
    )
    return Table(table.title, ["Applied → evaluated on", *titles], rows, best, tied, table.notes, 1)
