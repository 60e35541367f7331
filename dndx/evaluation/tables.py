"""The paper's Tables 3 and 4, as cells of plain text."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dndx.evaluation.protocol import BASELINE, ROWS
from dndx.evaluation.summary import by_noise_level, summarise

_SPACE_NAMES = {"raw": "raw", "vst": "raw+VST", "srgb": "sRGB"}
_HEADER = ("Applied on", "Evaluated on")
_NOTHING = "n/a"


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    best: set[tuple[int, int]] = field(default_factory=set)  # row and column of cells to stress
    notes: list[str] = field(default_factory=list)
    labels: int = len(_HEADER)  # the first columns name the row; the others hold figures


def score_tables(scores: xr.Dataset, *, by_noise: bool = False) -> list[Table]:
    """PSNR, SSIM, corrected PSNR and the gaps to the best. An empty table is left out."""
    scores = scores.compute()
    scores = scores.isel(denoiser=scores["psnr"].notnull().any(scores["psnr"].dims[1:]).values)
    if not scores.sizes["denoiser"]:
        return []
    summary, scenes = summarise(scores), len(set(scores["scene"].values))
    basis = f"{_counted(scores.sizes['crop'], 'crop')} of {_counted(scenes, 'scene')}"
    tables = [
        _means(summary, "psnr", f"PSNR in dB, mean over {basis}", 2),
        _means(summary, "ssim", "SSIM", 4),
        _means(summary, "psnr_corrected", "PSNR in dB, corrected for the error of the truth", 2),
    ]
    if np.count_nonzero(scores["denoiser"].values != BASELINE) > 1:
        tables.append(_gaps(summary, scenes))
    if by_noise:
        tables.append(_noise_levels(scores))
    return [table for table in tables if table.rows]


def _means(summary: xr.Dataset, metric: str, title: str, digits: int) -> Table:
    most = summary["crops"].sel(metric="psnr").max("denoiser")
    figures = summary.sel(metric=metric).assign(most=most.variable)

    def cell(f: dict[str, Any]) -> str:
        part = f" ({f['crops']} of {f['most']})" if f["crops"] < f["most"] else ""
        return f"{f['mean']:.{digits}f}{part}"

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
        cells = [_SPACE_NAMES[applied_on], _SPACE_NAMES[evaluated_on]]
        for values in row.to_dataframe().to_dict("records"):
            if values["is_best"]:
                table.best.add((len(table.rows), len(cells)))
            cells.append(cell(values) if values["crops"] else _NOTHING)
        table.rows.append(cells)
    return table


def _noise_levels(scores: xr.Dataset) -> Table:
    levels = by_noise_level(scores)
    header = [*_HEADER, "Raw σ", "Crops", *levels["denoiser"].values]
    table = Table("PSNR in dB by noise level", header, [], labels=3)
    for applied_on, evaluated_on in ROWS:
        for index in range(levels.sizes["sigma"]):
            row = levels.sel(applied_on=applied_on, evaluated_on=evaluated_on).isel(sigma=index)
            if not (most := int(row["crops"].max())):
                continue
            span = f"{float(row['sigma_low']):.2g} to {float(row['sigma_high']):.2g}"
            cells = [
                f"{mean:.2f}" + f" ({count} of {most})" * (count < most) if count else _NOTHING
                for mean, count in zip(
                    row["psnr"].values, row["crops"].values.tolist(), strict=True
                )
            ]
            spaces = _SPACE_NAMES[applied_on], _SPACE_NAMES[evaluated_on]
            table.rows.append([*spaces, span, str(most), *cells])
    return table


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
