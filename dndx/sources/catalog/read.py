"""From a catalog file to checked entries. One wrong value refuses it all, before any work."""

import logging
import os
import posixpath
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from dndx.errors import DndxError, Failure, UsageError
from dndx.formats.yaml import MAX_BYTES
from dndx.sources.catalog.csv import csv_rows
from dndx.sources.catalog.own_columns import own_values
from dndx.sources.catalog.paths import Paths
from dndx.sources.catalog.rows import LineError, Row
from dndx.sources.catalog.table import as_text, header_among, table_rows
from dndx.sources.catalog.xlsx import xlsx_rows
from dndx.sources.catalog.yaml import yaml_rows
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import scene_by_folder
from dndx.sources.overrides import FIELDS, OverrideError, check_overrides
from dndx.sources.urls import File, open_file, parent_of

if TYPE_CHECKING:
    import pandas

logger = logging.getLogger(__name__)

CATALOG_SUFFIXES = (".csv", ".tsv", ".txt", ".yaml", ".yml", ".xlsx")
_FAULTS_SHOWN = 10

Listed = tuple[list[SourceFrame], list[Failure]]  # the frames, and the paths that are missing
InMemory: TypeAlias = Union["pandas.DataFrame", Iterable[str | os.PathLike[str]]]


def read_catalog(file: File, encoding: str | None = None, *, with_dumps: bool = False) -> Listed:
    rows = _read_rows(file, encoding)
    return _listed(rows, f"{file.url}, line", parent_of(file.url), with_dumps=with_dumps)


def rows_in_memory(source: InMemory) -> list[Row]:
    """Of a data frame, or of a list of paths. They are numbered from 0."""
    import pandas as pd  # a tenth of a worker's start

    if not isinstance(source, pd.DataFrame):
        source = pd.DataFrame({"path": [os.fspath(path) for path in source]})
    table = source.reset_index(drop=not any(source.index.names))
    header = header_among([(0, [str(name) for name in table.columns])])
    if header is None or table.empty:
        raise UsageError("The source lists no frames. Give paths, or a table with the column path.")
    cells = ([as_text(value) for value in row] for row in table.itertuples(index=False))
    try:
        return table_rows(header, enumerate(cells))
    except LineError as error:
        raise DndxError(f"The source, row {error.line}: {error}") from None


def read_rows(rows: Sequence[Row], *, with_dumps: bool = False) -> Listed:
    """Those of `rows_in_memory`, whose paths are relative to the working folder."""
    return _listed(rows, "The source, row", None, with_dumps=with_dumps)


def _listed(rows: Sequence[Row], place: str, home: str | None, *, with_dumps: bool) -> Listed:
    """A row that names a file adds to the row of its folder or glob. `home` is a file's folder."""
    paths, stated = Paths(home or Path.cwd().as_posix()), _check(rows, place)
    named: list[tuple[Row, SourceFrame]] = []
    matched: list[tuple[Row, SourceFrame]] = []
    failures = []
    for row, overrides, own in zip(rows, stated, own_values(rows), strict=True):
        path, scene = row.cells["path"].text, overrides.pop("scene", None)
        file = paths.file(path)
        files = (
            [file] if file else paths.frames(path, with_dumps=with_dumps or "dtype" in overrides)
        )
        details = {"columns": own} if own else {}
        (named if file else matched).extend(
            (row, SourceFrame(each, scene, overrides, details)) for each in files
        )
        if not files:
            start = "the catalog" if home else "the working folder"
            reason = f"{path} does not exist, or holds no frame. Paths are relative to {start}."
            failures.append(Failure(path, f"{place} {row.line}: {reason}"))
    # A blank among a table's scenes is a slip. A folder, or a list without any, is sorted by dndx.
    needs_scenes = home or any("scene" in row.cells for row in rows)
    covered = {entry.file for _, entry in matched}
    for row, entry in named:
        if needs_scenes and entry.scene is None and entry.file not in covered:
            raise DndxError(f"{place} {row.line}: scene is missing; every file needs one.")
    entries = _merged(_each_once(matched, place), _each_once(named, place))
    _check_spellings(named + matched, place)
    return _in_their_folders(entries, home), failures


def _each_once(listed: Sequence[tuple[Row, SourceFrame]], place: str) -> list[SourceFrame]:
    entries: dict[tuple[object, ...], tuple[int, SourceFrame]] = {}
    repeated = {}
    for row, entry in listed:
        frame = entry.overrides.get("variable"), entry.overrides.get("stack_index")
        line, first = entries.setdefault((entry.file, entry.scene, frame), (row.line, entry))
        path = row.cells["path"].text
        if first != entry:
            raise DndxError(
                f"{place} {row.line}: {place.split()[-1]} {line} lists {path} with other values. "
                "Keep one."
            )
        if first is not entry:
            repeated[row.line] = path
    for line, path in repeated.items():
        logger.warning("%s %d: %s is listed again, and taken once.", place, line, path)
    return [entry for _, entry in entries.values()]


def _merged(matched: Sequence[SourceFrame], named: Sequence[SourceFrame]) -> list[SourceFrame]:
    general, files = {entry.file: entry for entry in matched}, {entry.file for entry in named}
    entries = [entry for entry in matched if entry.file not in files]
    for entry in named:
        base = general.get(entry.file, entry)
        own = base.details.get("columns", {}) | entry.details.get("columns", {})
        scene, overrides = entry.scene or base.scene, base.overrides | entry.overrides
        entries.append(SourceFrame(entry.file, scene, overrides, {"columns": own} if own else {}))
    return entries


def _in_their_folders(entries: Sequence[SourceFrame], home: str | None) -> list[SourceFrame]:
    """Frames without a scene are taken as in the folder that holds them all, and the catalog."""
    loose = [parent_of(entry.file.url) for entry in entries if entry.scene is None]
    root = len(posixpath.commonprefix([f.split("/") for f in [*loose, *filter(None, [home])]]))
    below = ("/".join(entry.file.url.split("/")[root:]) for entry in entries)
    return [
        replace(entry, scene=entry.scene or scene_by_folder(path))
        for entry, path in zip(entries, below, strict=True)
    ]


def _check_spellings(listed: Sequence[tuple[Row, SourceFrame]], place: str) -> None:
    """Desk and desk may be one scene or two. Only folders of just those names tell."""
    for column in ("scene", "camera"):
        firsts: dict[str, tuple[str, int, bool]] = {}
        for row, entry in listed:
            if name := entry.scene if column == "scene" else entry.overrides.get(column):
                is_folder = f"/{name}/" in entry.file.url
                key = " ".join(name.casefold().split())
                first, line, was_folder = firsts.setdefault(key, (name, row.line, is_folder))
                if name != first and not (is_folder and was_folder):
                    raise DndxError(
                        f"{place} {row.line}: the {column} {name!r} is spelt {first!r} in "
                        f"{place.split()[-1]} {line}. Spell them alike, or give clearly different "
                        "names."
                    )


def _read_rows(file: File, encoding: str | None) -> list[Row]:
    content = b""
    if file.size <= MAX_BYTES:
        with open_file(file.url) as opened:
            content = opened.read(MAX_BYTES + 1)
    if max(file.size, len(content)) > MAX_BYTES:
        raise DndxError(
            f"{file.url} is too large for a catalog: the limit is {MAX_BYTES >> 20} MB. Split it "
            "into several, and ingest them into one store."
        )
    if file.suffix != ".xlsx" and content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise DndxError(f"{file.url} is a workbook under another name. Save it as .xlsx or CSV.")
    parse = yaml_rows if file.suffix in (".yaml", ".yml") else csv_rows
    try:
        if file.suffix == ".xlsx":
            rows = xlsx_rows(content)
        else:
            rows = parse(_decode(content, file.url, encoding or "UTF-8"))
    except LineError as error:
        raise DndxError(f"{file.url}, line {error.line}: {error}") from None
    if not rows:
        raise DndxError(f"{file.url} lists no frames.")
    return rows


def _decode(content: bytes, url: str, encoding: str) -> str:
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise UsageError(f"{encoding!r} is no encoding; try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise DndxError(
            f"{url} is not {encoding} text ({error}). Name its encoding with --encoding, such as "
            "cp1252 or utf-16, or save it as UTF-8."
        ) from None
    # A store remembers the encoding, which would garble a catalog that has since been converted.
    as_utf8 = content.decode(errors="replace").lstrip("\ufeff")
    if text != as_utf8 and not content.isascii() and "\ufffd" not in as_utf8:
        raise DndxError(f"{url} is UTF-8, and not {encoding}. Give --encoding utf-8.")
    return text


def _check(rows: Sequence[Row], place: str) -> list[dict[str, Any]]:
    checked = []
    faults: dict[tuple[int, str], None] = {}  # a default's fault is the same for every frame
    for row in rows:
        if "path" not in row.cells:
            faults[row.line, "path is missing; every frame needs one."] = None
        texts = {name: cell.meant(name) for name, cell in row.cells.items() if name in FIELDS}
        try:
            checked.append(check_overrides(texts, decimal_comma=row.decimal_comma))
        except OverrideError as error:
            faults |= {(row.cells[name].line, fault): None for name, fault in error.faults.items()}
        if len(faults) >= _FAULTS_SHOWN:
            break
    if faults:
        raise DndxError("\n".join(f"{place} {line}: {fault}" for line, fault in faults))
    return checked
