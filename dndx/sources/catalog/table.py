"""The rows of a catalog that is a table of texts: a CSV file, a sheet or a data frame."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dndx.sources.catalog.rows import (
    MAX_ROWS,
    NAME_COLUMNS,
    OWN,
    Cell,
    LineError,
    Row,
    check_not_misspelt,
    column_of,
    unit_of,
)

TITLE_LINES = 50  # at most this many lines may stand above the header
# A spreadsheet runs a cell that starts with one of these; an apostrophe before it keeps it text.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_BLANKS = ("", "n/a", "na", "#n/a", "nan", "null", "none", "-", "–", "—", "\\n")

Record = tuple[int, list[str]]  # a line's number, and its cells


def header_among(records: Iterable[Record]) -> Record | None:
    """The first that names the path, and more columns than any title such as "File: a" does."""
    best, most = None, 0
    for line, texts in records:
        columns = set(map(column_of, texts)) - {None}
        if {"path", "scene"} <= columns:
            return line, texts
        if "path" in columns and len(columns) > most:
            best, most = (line, texts), len(columns)
    return best


def table_rows(
    header: Record, records: Iterable[Record], delimiter: str = "", *, decimal_comma: bool = False
) -> list[Row]:
    """`records` are those below the header. A table that is no text has no `delimiter`."""
    header_line, headings = header
    columns, rows = _columns(headings, header_line), []
    units = [unit_of(heading, header_line) for heading in headings]
    for line, texts in records:
        if texts == headings or not any(texts) or _is_comment(texts):
            continue
        if delimiter and any(texts[len(headings) :]):
            raise LineError(
                line,
                f"it has {len(texts)} cells, and the header {len(headings)}. Put quotes around a "
                f"value that holds {delimiter!r}, such as a number with a decimal comma.",
            )
        cells = {
            column: Cell(_unguarded(cell), line).in_unit(unit)
            for column, unit, cell in zip(columns, units, texts, strict=False)
            if column and cell and (column in NAME_COLUMNS or cell.lower() not in _BLANKS)
        }
        rows.append(Row(line, cells, decimal_comma))
        if len(rows) > MAX_ROWS:
            raise LineError(line, f"a catalog may have {MAX_ROWS} rows. Split it into several.")
    return rows


def as_text(value: Any) -> str:
    """A cell of a sheet or a data frame, as it would be typed.

    >>> [as_text(value) for value in (800.0, 1 / 250, np.nan, [64, 65.5])]
    ['800', '0.004', '', '64; 65.5']
    """
    import pandas as pd  # a tenth of a worker's start

    if isinstance(value, list | tuple | np.ndarray):
        return "; ".join(map(as_text, np.ravel(value)))
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(seconds=1)} s"
    if isinstance(value, float | np.floating):
        # With a fourth decimal, no point can be taken for a separator of thousands.
        return re.sub(r"^[1-9]\d{0,2}\.\d{3}$", r"\g<0>0", str(value).removesuffix(".0"))
    return str(value).strip()


def _is_comment(texts: Sequence[str]) -> bool:
    return texts[0].startswith("# ") or (texts[0].startswith(("#", "```")) and not any(texts[1:]))


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _columns(headings: Sequence[str], line: int) -> list[str | None]:
    columns: list[str | None] = []
    for heading in headings:
        column = column_of(heading)
        if column and column in columns:
            raise LineError(line, f"two columns give {column}. Remove one.")
        if column is None and heading:
            check_not_misspelt(heading, line)
            column = OWN + " ".join(heading.removeprefix(OWN).split())
            while column in columns:
                column += "_"
        columns.append(column)
    return columns
