"""Tables of scores as CSV, Markdown and LaTeX files, and as records for JSON."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from dndx.errors import UsageError
from dndx.evaluation.comparable import metric_names
from dndx.evaluation.latex import paper_tables
from dndx.evaluation.protocol import ROWS
from dndx.evaluation.summary import summarise, summarise_by
from dndx.evaluation.tables import Table, convention_of, group_labels, poor_pairs, score_tables
from dndx.sources.catalog.csv import csv_text
from dndx.writing import check_replaceable, write_text

TablePaths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def table_paths(tables: TablePaths) -> list[Path]:
    """Checked before the work, which may take hours."""
    paths = [Path(p) for p in ([tables] if isinstance(tables, str | os.PathLike) else tables)]
    for path in paths:
        if path.suffix.lower() not in (".csv", ".md", ".tex"):
            raise UsageError(f"{path}: a table's name ends in .csv, .md or .tex.")
        if path.is_dir() or not path.parent.is_dir():
            raise UsageError(f"{path} cannot be written. Name a file in a folder that exists.")
        check_replaceable(path)
    return paths


def write_tables(
    scores: xr.Dataset,
    paths: Sequence[Path],
    by: Sequence[str] = (),
    rank_by: str = "psnr_corrected",
    chosen: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """A table for a paper has only the `chosen` labels along `denoiser` and `applied_on`."""
    labels = group_labels(scores, by)
    for path in paths:
        if path.suffix.lower() == ".csv":
            rows = _csv_records(scores, labels, rank_by)
            text = csv_text(list(rows[0]) if rows else [], (list(row.values()) for row in rows))
        elif path.suffix.lower() == ".md":
            tables = score_tables(scores, by_noise=True, by=by, rank_by=rank_by)
            text = "\n".join(map(_markdown, tables))
        else:
            shown = scores.copy()
            for dim, names in (chosen or {}).items():
                for metric in metric_names(scores):
                    shown[metric] = shown[metric].where(shown[dim].isin(list(names)))
            text = paper_tables(shown, path.stem, labels, rank_by)
        write_text(path, text)


def _csv_records(scores: xr.Dataset, labels: Sequence[str], rank_by: str) -> list[dict[str, Any]]:
    """The means over all crops come first, and have nothing in the columns of the labels."""
    rows = records(summarise(scores, rank_by))
    rows += [row for label in labels for row in records(summarise_by(scores, label, rank_by))]
    common = {"convention": convention_of(scores).name, "poor_pairs": poor_pairs(scores)[0]}
    columns = dict.fromkeys([*(rows[0] if rows else ()), *labels])
    return [columns | row | common for row in rows]


def records(figures: xr.Dataset) -> list[dict[str, Any]]:
    """A row for each cell that has crops, in Table 3's order; None for what is not known."""
    frame = figures.to_dataframe().reset_index()
    frame = frame[frame["crops"] > 0].astype(object)
    rows: list[dict[str, Any]] = frame.where(frame.notna(), None).to_dict("records")
    return sorted(rows, key=lambda row: ROWS.index((row["applied_on"], row["evaluated_on"])))


def _markdown(table: Table) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", _one_line(text))

    header, *rows = (list(map(escape, row)) for row in (table.header, *table.rows))
    for places, form in ((table.best, "**{}**"), (table.tied, "_{}_")):
        for row, column in places:
            rows[row][column] = form.format(rows[row][column])
    rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
    grid = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
    return "\n\n".join([f"### {escape(table.title)}", grid, *map(escape, table.notes)]) + "\n"


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
