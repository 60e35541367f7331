"""The rows of an Excel workbook. openpyxl reads it."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from dndx.formats.yaml import MAX_BYTES
from dndx.sources.catalog.rows import MAX_ROWS, LineError, Row
from dndx.sources.catalog.table import TITLE_LINES, Record, as_text, header_among, table_rows

_MAX_UNPACKED = 8 * MAX_BYTES
_MAX_COLUMNS = 256


def xlsx_rows(content: bytes) -> list[Row]:
    """Of the one sheet that names the column path."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other things not read
            return _rows(content)
    except LineError:
        raise
    except Exception as error:  # openpyxl trips in many ways
        fault = f"this is damaged, or no .xlsx workbook ({error}). Save it again, or as CSV."
        raise LineError(1, fault) from error


def _rows(content: bytes) -> list[Row]:
    import openpyxl

    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > _MAX_UNPACKED:
        raise LineError(1, f"it unpacks to more than the limit of {_MAX_UNPACKED >> 20} MB.")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for data_only in (True, False)
    )
    headers = {
        sheet.title: header
        for sheet in values.worksheets
        if (header := header_among(itertools.islice(_records(sheet), TITLE_LINES)))
    }
    if not headers:
        raise LineError(1, "no header names the columns path and scene, which a catalog needs.")
    if len(headers) > 1:
        raise LineError(1, f"the sheets {', '.join(headers)} each list frames. Keep one of them.")
    ((title, header),) = headers.items()
    _check_computed(values[title], formulas[title])
    records = itertools.islice(_records(values[title]), header[0], None)
    return table_rows(header, records, decimal_comma=True)  # a number typed as text has any locale


def _records(sheet: Any) -> Iterator[Record]:
    for line, cells in enumerate(_cells(sheet), 1):
        if line > MAX_ROWS + TITLE_LINES and any(cell.value is not None for cell in cells):
            raise LineError(line, f"a catalog may have {MAX_ROWS} rows. Split it into several.")
        yield line, [as_text(cell.value) for cell in cells]


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # which some programs state wrongly
    return (row[:_MAX_COLUMNS] for row in itertools.islice(sheet.iter_rows(), 2 * MAX_ROWS))


def _check_computed(values: Any, formulas: Any) -> None:
    """A program that writes a formula stores no result, and the cell would pass for empty."""
    cells = (itertools.chain.from_iterable(_cells(sheet)) for sheet in (values, formulas))
    for shown, typed in zip(*cells, strict=True):
        if typed.data_type == "f" and shown.value is None and shown.data_type == "n":
            raise LineError(
                typed.row,
                f"the formula in {typed.coordinate} was never computed. Open the workbook in a "
                "spreadsheet program, and save it.",
            )
