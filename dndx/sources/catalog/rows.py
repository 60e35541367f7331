"""A catalog's rows before their values are checked, and the names of its columns."""

import difflib
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from dndx.sources.overrides import FIELDS

MAX_ROWS = 50_000
COLUMNS = ("path", *FIELDS)
NAME_COLUMNS = ("path", "scene", "name", "camera", "body", "variable")
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\0\u200b\ufeff")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SYNONYMS = {
    "path": ("file", "filename", "filepath", "sourcefile"),
    "iso": ("isospeed", "isospeedratings"),
    "exposure_time": ("exposure", "shutter", "shutterspeed", "shuttertime"),
    "f_number": ("aperture", "fstop"),
    "black_level": ("black",),
    "white_level": ("white",),
}
_BY_LETTERS = {
    name.replace("_", ""): column
    for column in COLUMNS
    for name in (column, *_SYNONYMS.get(column, ()))
}


class Cell(NamedTuple):
    text: str
    line: int

    def meant(self, column: str) -> str:
        """Without the differences that cannot be seen, which would split a scene or a camera."""
        text = unicodedata.normalize("NFC", self.text).translate(_INVISIBLE)
        return text if column in NAME_COLUMNS else text.translate(_FULL_WIDTH)


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, Cell]
    decimal_comma: bool = False


class LineError(ValueError):
    """A fault in a catalog, worded to follow its name and line."""

    def __init__(self, line: int, fault: str) -> None:
        super().__init__(fault)
        self.line = line


def column_of(heading: str) -> str | None:
    """The column that a heading means, in any case and with any word separators.

    >>> column_of(" Exposure Time (s)"), column_of("F-Number"), column_of("notes")
    ('exposure_time', 'f_number', None)
    """
    return _BY_LETTERS.get(_letters(heading))


def check_not_misspelt(heading: str, line: int) -> None:
    """Users may keep columns of their own, but a slip must not drop what they meant to state."""
    if close := difflib.get_close_matches(_letters(heading), _BY_LETTERS, 1, cutoff=0.82):
        raise LineError(
            line, f"{heading!r} is not a column of a catalog. Did you mean {_BY_LETTERS[close[0]]}?"
        )


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"[(\[](s|sec|px)[)\]]", "", heading[:200].lower()))
