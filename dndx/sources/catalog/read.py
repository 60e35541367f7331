"""From a catalog file to checked entries. One wrong value refuses it all, before any work."""

import logging
import os
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dndx.errors import DndxError, Failure, UsageError
from dndx.formats.yaml import MAX_BYTES
from dndx.sources import urls
from dndx.sources.catalog.csv import csv_rows
from dndx.sources.catalog.rows import LineError, Row
from dndx.sources.catalog.yaml import yaml_rows
from dndx.sources.entry import SourceFrame
from dndx.sources.overrides import OverrideError, check_overrides
from dndx.sources.urls import File, open_file, parent_of

logger = logging.getLogger(__name__)

CATALOG_SUFFIXES = (".csv", ".tsv", ".txt", ".yaml", ".yml")
_FAULTS_SHOWN = 10


def read_catalog(
    file: File, encoding: str | None = None
) -> tuple[list[SourceFrame], list[Failure]]:
    """The frames that a catalog lists, and a failure for each of its files that is missing."""
    names_in = cache(_names_in)
    rows = _read_rows(file, encoding)
    entries: dict[tuple[object, ...], tuple[int, SourceFrame]] = {}
    failures = []
    for row, overrides in zip(rows, _check(rows, file.url), strict=True):
        path, scene = row.cells["path"].text, overrides.pop("scene")
        where = f"{file.url}, line {row.line}"
        if (found := _find(parent_of(file.url), path, names_in)) is None:
            reason = f"{where}: {path} does not exist. Paths are relative to the catalog."
            failures.append(Failure(path, reason))
            continue
        entry = SourceFrame(found, scene, overrides)
        line, first = entries.setdefault(
            (found, scene, overrides.get("variable"), overrides.get("stack_index")),
            (row.line, entry),
        )
        if first != entry:
            raise DndxError(f"{where}: line {line} lists {path} with other values. Keep one.")
        if first is not entry:
            logger.warning("%s: %s is listed again, and taken once.", where, path)
    return [entry for _, entry in entries.values()], failures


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
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise DndxError(f"{file.url} is a workbook under another name. Save the sheet as CSV.")
    parse = yaml_rows if file.suffix in (".yaml", ".yml") else csv_rows
    try:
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


def _check(rows: list[Row], url: str) -> list[dict[str, Any]]:
    checked = []
    faults: dict[tuple[int, str], None] = {}  # a default's fault is the same for every frame
    for row in rows:
        for column in ("path", "scene"):
            if column not in row.cells:
                faults[row.line, f"{column} is missing; every frame needs one."] = None
        texts = {name: cell.meant(name) for name, cell in row.cells.items() if name != "path"}
        try:
            checked.append(check_overrides(texts, decimal_comma=row.decimal_comma))
        except OverrideError as error:
            faults |= {(row.cells[name].line, fault): None for name, fault in error.faults.items()}
        if len(faults) >= _FAULTS_SHOWN:
            break
    if faults:
        raise DndxError("\n".join(f"{url}, line {line}: {fault}" for line, fault in faults))
    return checked


def _find(folder: str, path: str, names_in: Callable[[Path], dict[str, list[str]]]) -> File | None:
    """A path relative to the folder. Windows ignores letter case, and macOS splits accents off."""
    url, literal = urls.join(folder, path.replace("\\", "/")), urls.join(folder, path)
    file = urls.find(literal) or (urls.find(url) if url != literal else None)
    if file or urls.is_remote(url):
        return file
    found = Path()
    for part in Path(url).parts:
        exists = os.path.exists(found / part)  # noqa: PTH110 (Path's raises for a long name)
        alike = [part] if exists else names_in(found).get(_folded(part), [])
        if len(alike) != 1:
            return None
        found /= alike[0]
    return urls.find(found.as_posix())


def _names_in(folder: Path) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    with suppress(OSError):
        for child in folder.iterdir():
            names.setdefault(_folded(child.name), []).append(child.name)
    return names


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", urls.readable(name)).casefold()
