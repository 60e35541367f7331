"""CSV catalogs, read as spreadsheets and editors save them, and written for editing."""

import csv
import io
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from dndx.errors import DndxError, UsageError
from dndx.sources.catalog.rows import COLUMNS, OWN, LineError, Row
from dndx.sources.catalog.table import FORMULA, TITLE_LINES, Record, header_among, table_rows
from dndx.sources.urls import is_remote, readable
from dndx.writing import write_whole

_DELIMITERS = ",;\t|"
_HEADER_LINES = 20  # a heading may have line breaks, as in a sheet


def csv_rows(text: str) -> list[Row]:
    lines = list(io.StringIO(text.rstrip("\x1a\0"), newline=""))
    candidates = list(_possible_headers(lines))
    if (header := header_among(record for record, _ in candidates)) is None:
        raise LineError(
            1,
            "no header names the columns path and scene, which a catalog needs. If one does, name "
            "the file's encoding with --encoding.",
        )
    delimiter = next(delimiter for record, delimiter in candidates if record == header)
    records = _records(lines, header[0] - 1, delimiter)
    return table_rows(next(records), records, delimiter, decimal_comma=delimiter == ";")


def _possible_headers(lines: list[str]) -> Iterator[tuple[Record, str]]:
    filled = (n for n, line in enumerate(lines) if line.strip(_DELIMITERS + " \r\n"))
    for start in itertools.islice(filled, TITLE_LINES):
        near = [line[:10_000] for line in lines[start : start + _HEADER_LINES]]
        for delimiter in _DELIMITERS:
            with suppress(LineError):
                yield (start + 1, next(_records(near, 0, delimiter))[1]), delimiter


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[Record]:
    read = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    reader, first = read(itertools.islice(lines, start, None)), start
    try:
        for record in reader:
            end = start + reader.line_num
            if end > first + 1:  # a line break in a cell, or else a stray quote
                next(read(lines[first:end], strict=True))
            yield first + 1, [cell.strip().strip("\u200b\ufeff") for cell in record]
            first = end
    except csv.Error as error:
        raise LineError(first + 1, f"a quote is opened and not closed ({error}).") from None


def write_catalog(target: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """`rows` map columns to values, with an absolute `path`. No file is ever overwritten."""
    path = Path(target).absolute()
    relative = [{**row, "path": _relative(row["path"], path.parent)} for row in rows]
    columns = [name for name in COLUMNS if any(name in row for row in rows)]
    columns += dict.fromkeys(name for row in rows for name in row if name.startswith(OWN))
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
    return f"./{path}" if path[0] == "#" or path[0].isspace() or FORMULA.match(path) else path
