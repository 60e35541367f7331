"""Tables of scores as CSV, Markdown and LaTeX files, and as records for JSON."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from dndx.errors import UsageError
from dndx.evaluation.protocol import ROWS
from dndx.evaluation.summary import summarise, summarise_by
from dndx.evaluation.tables import Table, convention_of, group_labels, poor_pairs, score_tables
from dndx.sources.catalog.csv import csv_text

TablePaths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

# pandas escapes no caption, and leaves the last five, which LaTeX's default fonts misprint.
_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"±": r"$\pm$", "σ": r"$\sigma$"}
)
_RULES = [{"selector": f"{place}rule", "props": ":hline;"} for place in ("top", "mid", "bottom")]


def table_paths(tables: TablePaths) -> list[Path]:
    """Checked before the work, which may take hours."""
    paths = [Path(p) for p in ([tables] if isinstance(tables, str | os.PathLike) else tables)]
    for path in paths:
        if path.suffix.lower() not in (".csv", ".md", ".tex"):
            raise UsageError(f"{path}: a table's name ends in .csv, .md or .tex.")
        if path.is_dir() or not path.parent.is_dir():
            raise UsageError(f"{path} cannot be written. Name a file in a folder that exists.")
    return paths


def write_tables(scores: xr.Dataset, paths: Sequence[Path], by: Sequence[str] = ()) -> None:
    for path in paths:
        if path.suffix.lower() == ".csv":
            rows = _csv_records(scores, group_labels(scores, by))
            text = csv_text(list(rows[0]) if rows else [], (list(row.values()) for row in rows))
        else:
            layout = _markdown if path.suffix.lower() == ".md" else _latex
            tables = score_tables(scores, by_noise=True, by=by)
            text = "\n".join(map(layout, tables))
        path.write_text(text, "utf-8", newline="")


def _csv_records(scores: xr.Dataset, labels: Sequence[str]) -> list[dict[str, Any]]:
    """The means over all crops come first, and have nothing in the columns of the labels."""
    rows = records(summarise(scores))
    rows += [row for label in labels for row in records(summarise_by(scores, label))]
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

    header, *rows = _cells(table, escape, "**{}**")
    rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
    grid = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
    return "\n\n".join([f"### {escape(table.title)}", grid, *map(escape, table.notes)]) + "\n"


def _latex(table: Table) -> str:
    def escape(text: str) -> str:
        return _one_line(text).translate(_LATEX)

    header, *rows = _cells(table, escape, r"\textbf{{{}}}")
    text: str = (
        pd.DataFrame(rows, columns=header)
        .style.hide()
        .set_table_styles(_RULES)
        .to_latex(
            column_format="l" * table.labels + "r" * (len(header) - table.labels),
            position_float="centering",
            caption=escape(" ".join([f"{table.title}.", *table.notes])),
        )
    )
    return text


def _cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    """The header, and then the rows."""
    header, *rows = (list(map(escape, row)) for row in (table.header, *table.rows))
    for row, column in table.best:
        rows[row][column] = bold.format(rows[row][column])
    return [header, *rows]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
