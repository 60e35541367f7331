"""Rows of a CSV catalog, as spreadsheets and editors save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from dndx.sources.catalog.rows import (
    MAX_ROWS,
    NAME_COLUMNS,
    Cell,
    LineError,
    Row,
    check_not_misspelt,
    column_of,
)

# A spreadsheet runs a cell that starts with one of these; an apostrophe before it keeps it text.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_BLANKS = ("", "n/a", "na", "#n/a", "nan", "null", "none", "-", "–", "—", "\\n")


def csv_rows(text: str) -> list[Row]:
    lines = list(io.StringIO(text.rstrip("\x1a\0"), newline=""))
    start, delimiter, headings = _header(lines)
    columns = _columns(headings, start + 1)
    rows = []
    for line, texts in _records(lines, start + 1, delimiter):
        if texts == headings or not any(texts) or _is_comment(texts):
            continue
        if any(texts[len(headings) :]):
            raise LineError(
                line,
                f"it has {len(texts)} cells, and the header {len(headings)}. Put quotes around a "
                f"value that holds {delimiter!r}, such as a number with a decimal comma.",
            )
        cells = {
            column: Cell(_unguarded(cell), line)
            for column, cell in zip(columns, texts, strict=False)
            if column and cell and (column in NAME_COLUMNS or cell.lower() not in _BLANKS)
        }
        rows.append(Row(line, cells, decimal_comma=delimiter == ";"))
        if len(rows) > MAX_ROWS:
            raise LineError(line, f"a catalog may have {MAX_ROWS} rows. Split it into several.")
    return rows


def _is_comment(texts: list[str]) -> bool:
    return texts[0].startswith("# ") or (texts[0].startswith("#") and not any(texts[1:]))


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    rest = itertools.islice(lines, start, None)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    try:
        for record in reader:
            if any(cell.count("\n") > 1 and cell.count(delimiter) > 1 for cell in record):
                raise LineError(line, "a quote is opened and not closed.")
            yield line, [cell.strip().strip("\u200b\ufeff") for cell in record]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line, f"{error}; is a quote left open?") from None


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names the path column, below any title."""
    filled = ((n, line) for n, line in enumerate(lines) if line.strip(_DELIMITERS + " \r\n"))
    for number, line in itertools.islice(filled, _TITLE_LINES):
        for delimiter in _DELIMITERS:
            _, headings = next(_records([line[:10_000]], 0, delimiter))
            if {"path", "scene"} <= set(map(column_of, headings)):
                return number, delimiter, headings
    raise LineError(1, "no header names the columns path and scene, which a catalog needs.")


def _columns(headings: list[str], line: int) -> list[str | None]:
    columns = [column_of(heading) for heading in headings]
    for heading, column in zip(headings, columns, strict=True):
        if column is None:
            check_not_misspelt(heading, line)
        elif columns.count(column) > 1:
            raise LineError(line, f"two columns give {column}. Remove one.")
    return columns
