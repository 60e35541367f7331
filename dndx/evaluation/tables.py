"""The paper's Tables 3 and 4, and their CSV, Markdown and LaTeX files."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dndx.errors import UsageError
from dndx.evaluation.protocol import BASELINE, ROWS
from dndx.evaluation.summary import by_noise_level, summarise
from dndx.sources.catalog.csv import csv_text

_SPACE_NAMES = {"raw": "raw", "vst": "raw+VST", "srgb": "sRGB"}
_HEADER = ("Applied on", "Evaluated on")
_NOTHING = "n/a"

TablePaths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "σ": r"$\sigma$",
}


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


def table_paths(tables: TablePaths) -> list[Path]:
    """Checked before the work, which may take hours."""
    paths = [Path(p) for p in ([tables] if isinstance(tables, str | os.PathLike) else tables)]
    for path in paths:
        if path.suffix.lower() not in (".csv", ".md", ".tex"):
            raise UsageError(f"{path}: a table's name ends in .csv, .md or .tex.")
        if path.is_dir() or not path.parent.is_dir():
            raise UsageError(f"{path} cannot be written. Name a file in a folder that exists.")
    return paths


def write_tables(scores: xr.Dataset, paths: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.lower() == ".csv":
            rows = summary_records(scores)
            text = csv_text(list(rows[0]) if rows else [], (list(row.values()) for row in rows))
        else:
            layout = _markdown if path.suffix.lower() == ".md" else _latex
            tables = score_tables(scores, by_noise=True)
            text = "\n\n".join("\n".join(layout(table)) for table in tables) + "\n"
        path.write_text(text, "utf-8", newline="")


def summary_records(scores: xr.Dataset) -> list[dict[str, Any]]:
    return records(summarise(scores))


def records(figures: xr.Dataset) -> list[dict[str, Any]]:
    """A row for each cell that has crops, in Table 3's order; None for what is not known."""
    frame = figures.to_dataframe().reset_index()
    frame = frame[frame["crops"] > 0].astype(object)
    rows: list[dict[str, Any]] = frame.where(frame.notna(), None).to_dict("records")
    return sorted(rows, key=lambda row: ROWS.index((row["applied_on"], row["evaluated_on"])))


def _markdown(table: Table) -> Iterator[str]:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", _one_line(text))

    header, *rows = _cells(table, escape, "**{}**")
    rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
    yield f"### {escape(table.title)}\n"
    yield from (f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
    yield from (f"\n{escape(note)}" for note in table.notes)


def _latex(table: Table) -> Iterator[str]:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in _one_line(text))

    header, *rows = (
        " & ".join(cells) + r" \\" for cells in _cells(table, escape, r"\textbf{{{}}}")
    )
    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    caption = escape(" ".join([f"{table.title}.", *table.notes]))
    yield from (r"\begin{table}", r"\centering", rf"\begin{{tabular}}{{{columns}}}")
    yield from (r"\hline", header, r"\hline", *rows, r"\hline")
    yield from (r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table}")


def _cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    return [
        [
            (bold if (i, j) in table.best else "{}").format(escape(cell))
            for j, cell in enumerate(row)
        ]
        for i, row in enumerate([table.header, *table.rows], -1)
    ]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
