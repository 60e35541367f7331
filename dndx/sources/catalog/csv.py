"""CSV catalogs, read as spreadsheets and editors save them, and written for editing."""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dndx.errors import DndxError, UsageError
from dndx.sources.catalog.rows import (
    COLUMNS,
    MAX_ROWS,
    NAME_COLUMNS,
    Cell,
    LineError,
    Row,
    check_not_misspelt,
    column_of,
)
from dndx.sources.urls import is_remote, readable
from dndx.writing import write_whole

# A spreadsheet runs a cell that starts with one of these; an apostrophe before it keeps it text.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50  # at most this many lines may stand above the header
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
    return texts[0].startswith("# ") or (texts[0].startswith(("#", "```")) and not any(texts[1:]))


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
    raise LineError(
        1,
        "no header names the columns path and scene, which a catalog needs. If one does, name the "
        "file's encoding with --encoding.",
    )


def _columns(headings: list[str], line: int) -> list[str | None]:
    columns = [column_of(heading) for heading in headings]
    for heading, column in zip(headings, columns, strict=True):
        if column is None:
            check_not_misspelt(heading, line)
        elif columns.count(column) > 1:
            raise LineError(line, f"two columns give {column}. Remove one.")
    return columns


def write_catalog(target: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """`rows` map columns to values, with an absolute `path`. No file is ever overwritten."""
    path = Path(target).absolute()
    relative = [{**row, "path": _relative(row["path"], path.parent)} for row in rows]
    columns = [name for name in COLUMNS if any(name in row for row in rows)]
    if path.suffix.lower() == ".csv":
        # Without the mark, Excel takes UTF-8 for the local code page.
        text = csv_text(columns, ([row.get(name) for name in columns] for row in relative))
        text = text if text.isascii() else "\ufeff" + text
    elif path.suffix.lower() in (".yaml", ".yml"):
        frames = [{n: row[n] for n in columns if row.get(n) is not None} for row in relative]
        text = yaml.safe_dump({"frames": frames}, allow_unicode=True, sort_keys=False)
    else:
        raise UsageError(f"{target}: a catalog's name ends in .csv or .yaml.")
    if path.exists():
        raise DndxError(f"{target} exists and was left as it is. Give another name.")
    write_whole(path, lambda new: new.write_bytes(text.encode()), make_folder=True, force=True)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can become a spreadsheet's formula."""
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in row] for row in rows)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return "; ".join(map(_cell, map(float, value)))
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def _relative(url: str, folder: Path) -> str:
    if is_remote(url):
        return url
    try:
        path = readable(Path(os.path.relpath(url, folder)).as_posix())
    except ValueError:  # on another drive
        return url
    return f"./{path}" if path[0] in "# " or FORMULA.match(path) else path
