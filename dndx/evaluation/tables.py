"""The paper's Tables 3 and 4, and the same by noise level, exposure ratio, ISO or camera."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dndx.errors import counted
from dndx.evaluation.conventions import Convention
from dndx.evaluation.protocol import BASELINE, ROWS
from dndx.evaluation.summary import by_noise_level, summarise, summarise_by

SPACE_NAMES = {"raw": "raw", "vst": "raw+VST", "srgb": "sRGB"}

_HEADER = ("Applied on", "Evaluated on")
_LABEL_NAMES = {"ratio": "ratio", "iso": "ISO", "camera": "camera", "scene": "scene"}
_NOTHING = "n/a"


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    best: set[tuple[int, int]] = field(default_factory=set)  # row and column of cells to stress
    notes: list[str] = field(default_factory=list)
    labels: int = len(_HEADER)  # the first columns name the row; the others hold figures


def score_tables(
    scores: xr.Dataset, *, by_noise: bool = False, by: Iterable[str] = ()
) -> list[Table]:
    """PSNR, SSIM, corrected PSNR and the gaps to the best. An empty table is left out."""
    scores = scores.compute()
    scores = scores.isel(denoiser=scores["psnr"].notnull().any(scores["psnr"].dims[1:]).values)
    if not scores.sizes["denoiser"]:
        return []
    summary, scenes = summarise(scores), len(set(scores["scene"].values))
    part = "frame" if convention_of(scores).whole_frame else "crop"
    extent = f"{counted(scores.sizes['crop'], part)} of {counted(scenes, 'scene')}"
    tables = [
        _means(summary, "psnr", f"PSNR in dB, mean over {extent}", 2),
        _means(summary, "ssim", "SSIM", 4),
        _means(summary, "psnr_corrected", "PSNR in dB, corrected for the error of the truth", 2),
    ]
    if np.count_nonzero(scores["denoiser"].values != BASELINE) > 1:
        tables.append(_gaps(summary, scenes))
    for label in group_labels(scores, by):
        tables += _by_label(scores, label, part)
    if by_noise:
        tables.append(_noise_levels(scores, part))
    tables[0].notes.extend([*_without_colour(scores, part), *likely_faults(scores)])
    return [replace(t, title=f"{t.title} ({basis(scores)})") for t in tables if t.rows]


def basis(scores: xr.Dataset) -> str:
    """What every table says of its figures."""
    poor, pairs = poor_pairs(scores)
    truth = f"{poor} of {counted(pairs, 'pair')} poor" if poor else "no poor pairs"
    return f"{convention_of(scores).name} convention, {truth}"


def convention_of(scores: xr.Dataset) -> Convention:
    return Convention.of(scores.attrs.get("convention", "dnd"))


def poor_pairs(scores: xr.Dataset) -> tuple[int, int]:
    """How many of the scored pairs have a poor ground truth, and how many there are."""
    if "verdict" not in scores.coords:
        return 0, 0
    labels = (scores[name].values for name in ("verdict", "camera", "scene", "iso", "name"))
    verdicts = [verdict for verdict, *_ in set(zip(*labels, strict=True))]
    return verdicts.count("poor"), len(verdicts)


def likely_faults(scores: xr.Dataset) -> list[str]:
    faults = scores["likely_fault"].values if "likely_fault" in scores.coords else ()
    found = zip(scores["denoiser"].values, faults, strict=False)
    return [f"Likely fault: the output of {name} {fault}." for name, fault in found if fault]


def group_labels(scores: xr.Dataset, by: Iterable[str]) -> list[str]:
    """Those asked for; and the ratio for amplified scores, which papers report by it."""
    return list(dict.fromkeys(["ratio", *by] if convention_of(scores).amplify else by))


def group_name(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _without_colour(scores: xr.Dataset, part: str) -> list[str]:
    """A note if the rows that are evaluated on sRGB cover fewer crops than the title says."""
    is_scored = scores["psnr"].notnull().any(["denoiser", "applied_on"]).sum("crop")
    raw, srgb = (int(is_scored.sel(evaluated_on=space)) for space in ("raw", "srgb"))
    note = f"Rows evaluated on sRGB cover only the {counted(srgb, part)} with colour data."
    return [note] if 0 < srgb < raw else []


def _means(summary: xr.Dataset, metric: str, title: str, digits: int) -> Table:
    most = summary["crops"].sel(metric="psnr").max("denoiser")
    figures = summary.sel(metric=metric).assign(most=most.variable)

    def cell(f: dict[str, Any]) -> str:
        return _mean_cell(f["mean"], f["crops"], f["most"], digits)

    table = _grid(title, figures, cell)
    if metric == "psnr_corrected":
        table.best.clear()
        if (figures["crops"] < summary["crops"].sel(metric="psnr")).any():
            table.notes.append(
                "Crops on which a denoiser comes too near the truth's own error are left out, "
                "which lowers its mean."
            )
    if ((figures["crops"] > 0) & (figures["crops"] < most)).any():
        table.notes.append(
            "(n of m): a mean over only n of the m crops, not to be compared with others."
        )
    return table


def _mean_cell(mean: float, count: int, most: int, digits: int) -> str:
    return f"{mean:.{digits}f} ({count} of {most})" if count < most else f"{mean:.{digits}f}"


def _gaps(summary: xr.Dataset, scenes: int) -> Table:
    def cell(f: dict[str, Any]) -> str:
        if f["is_best"] or np.isnan(f["gap"]):
            return "best" if f["is_best"] else _NOTHING
        margin = f["gap_high"] - f["gap"]
        return f"{f['gap']:+.2f}" + ("" if np.isnan(margin) else f" ± {margin:.2f}")

    figures = summary.sel(metric="psnr").drop_sel(denoiser=BASELINE, errors="ignore")
    table = _grid("PSNR against the best of the row, in dB", figures, cell)
    table.notes.append(
        "±: 95% interval from a paired bootstrap over scenes. A smaller gap may be chance."
        if scenes > 1
        else "With one scene there is no interval, and another scene may change the order."
    )
    return table


def _grid(title: str, figures: xr.Dataset, cell: Callable[[dict[str, Any]], str]) -> Table:
    table = Table(title, [*_HEADER, *figures["denoiser"].values], [])
    for applied_on, evaluated_on in ROWS:
        row = figures.sel(applied_on=applied_on, evaluated_on=evaluated_on)
        if not row["crops"].any():
            continue
        cells = [SPACE_NAMES[applied_on], SPACE_NAMES[evaluated_on]]
        for values in row.to_dataframe().to_dict("records"):
            if values["is_best"]:
                table.best.add((len(table.rows), len(cells)))
            cells.append(cell(values) if values["crops"] else _NOTHING)
        table.rows.append(cells)
    return table


def _by_label(scores: xr.Dataset, label: str, part: str) -> list[Table]:
    summary, name = summarise_by(scores, label), _LABEL_NAMES[label]
    names = [group_name(value) for value in summary[label].values.tolist()]
    header = [name[0].upper() + name[1:], f"{part.capitalize()}s"]
    figures = summary[["mean", "crops"]].rename({label: "group"})
    return [
        _grouped(f"{title} by {name}", figures.sel(metric=metric), header, names, digits)
        for metric, title, digits in (("psnr", "PSNR in dB", 2), ("ssim", "SSIM", 4))
    ]


def _noise_levels(scores: xr.Dataset, part: str) -> Table:
    levels = by_noise_level(scores).rename(sigma="group", psnr="mean")
    spans = map("{:.2g} to {:.2g}".format, levels["sigma_low"].values, levels["sigma_high"].values)
    header = ["Raw σ", f"{part.capitalize()}s"]
    return _grouped("PSNR in dB by noise level", levels, header, list(spans), 2)


def _grouped(
    title: str, figures: xr.Dataset, header: Sequence[str], names: Sequence[str], digits: int
) -> Table:
    """A row for each space and each of the `names`, from `mean` and `crops` along `group`."""
    table = Table(title, [*_HEADER, *header, *figures["denoiser"].values], [], labels=3)
    for applied_on, evaluated_on in ROWS:
        for index, name in enumerate(names):
            row = figures.sel(applied_on=applied_on, evaluated_on=evaluated_on).isel(group=index)
            counts = row["crops"].values.tolist()
            if not (most := max(counts)):
                continue
            cells = [
                _mean_cell(mean, count, most, digits) if count else _NOTHING
                for mean, count in zip(row["mean"].values, counts, strict=True)
            ]
            spaces = SPACE_NAMES[applied_on], SPACE_NAMES[evaluated_on]
            table.rows.append([*spaces, name, str(most), *cells])
    return table
