"""Write frames as a catalog to edit."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dndx.errors import DndxError, UsageError
from dndx.sources.catalog.csv_rows import FORMULA
from dndx.sources.catalog.rows import COLUMNS
from dndx.sources.locations import is_remote, readable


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
    try:
        with path.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
    except FileExistsError:
        raise DndxError(f"{target} exists and was left as it is. Give another name.") from None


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
