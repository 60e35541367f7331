"""The values in a user's own columns, such as lux."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence

from dndx.sources.catalog.rows import OWN, Row
from dndx.sources.overrides import number

logger = logging.getLogger(__name__)

Values = dict[str, int | float | str]

_LONGEST = 1000  # characters of a text that are kept
_MOST_DIGITS = 15  # that a float holds; more make an identifier


def own_values(rows: Sequence[Row]) -> list[Values]:
    """For each row. A column holds numbers if all of its cells do, and otherwise text."""
    columns: dict[str, dict[int, str]] = defaultdict(dict)
    for index, row in enumerate(rows):
        for name, cell in row.cells.items():
            if name.startswith(OWN) and name != OWN:
                columns[name.removeprefix(OWN)][index] = cell.meant("name")[:_LONGEST]
    values: list[Values] = [{} for _ in rows]
    for name, texts in columns.items():
        numbers = {index: _number(text, rows[index]) for index, text in texts.items()}
        others = [index for index, value in numbers.items() if value is None]
        if others and 2 * len(others) < len(texts):
            logger.warning(
                "The column %s is taken as text, since %r in line %d is no plain number.",
                *(name, texts[others[0]], rows[others[0]].line),
            )
        for index, text in texts.items():
            value = numbers[index]
            values[index][name] = text if others or value is None else value
    return values


def _number(text: str, row: Row) -> int | float | None:
    if re.fullmatch(rf"0\d+|\d{{{_MOST_DIGITS + 1},}}", text):  # as 007
        return None
    try:
        value = number(text, decimal_comma=row.decimal_comma)
    except ValueError:
        return None
    return int(value) if value.is_integer() and abs(value) < 10**_MOST_DIGITS else value
