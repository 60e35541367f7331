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
OWN = "x-"  # starts the name of a column of the user's own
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
# What a heading may add in brackets. Of an exposure time, the symbol that its cells then take.
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), ""),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("min", "minute", "minutes"), "min"),
}
_PLAIN_UNITS = ("px", "pixels", "bytes", "dn", "adu", "lsb", "counts", "f", "f/", "iso")
_UNIT = re.compile(
    rf"(.+?)(?: ?[(\[] ?(?:in )?(.*?) ?[)\]]|[ _/-]+(?:in[ _])?({'|'.join(_TIME_UNITS)}))?"
)
_BY_LETTERS = {
    name.replace("_", ""): column
    for column in COLUMNS
    for name in (column, *_SYNONYMS.get(column, ()))
}


class Cell(NamedTuple):
    text: str
    line: int

    def in_unit(self, unit: str) -> "Cell":
        """With the unit of its heading, unless it names its own."""
        if not unit or not re.search(r"[\d.,]$", self.text):
            return self
        if "/" in self.text:
            raise LineError(self.line, f"{self.text!r} stands under the unit {unit}. Add s to it.")
        return self._replace(text=f"{self.text} {unit}")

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
    return None if heading.startswith(OWN) else _BY_LETTERS.get(_letters(heading))


def unit_of(heading: str, line: int) -> str:
    """The unit that the cells under this heading have, if it is not the usual one.

    >>> unit_of("Exposure time [ms]", 1), unit_of("exposure_us", 1), unit_of("Black (DN)", 1)
    ('ms', 'us', '')
    """
    column, unit = column_of(heading), _name_and_unit(heading)[1]
    units = _TIME_UNITS if column == "exposure_time" else dict.fromkeys(_PLAIN_UNITS, "")
    if column and unit and unit not in units:
        raise LineError(
            line,
            f"{heading!r} has a unit that {column} cannot have. Convert its values, or start the "
            f"heading with {OWN} if it is a column of your own.",
        )
    return units.get(unit, "") if column else ""


def check_not_misspelt(heading: str, line: int) -> None:
    """Users may keep columns of their own, but a slip must not drop what they meant to state."""
    close = difflib.get_close_matches(_letters(heading), _BY_LETTERS, 1, cutoff=0.82)
    if close and not heading.startswith(OWN):
        raise LineError(
            line,
            f"{heading!r} is not a column of a catalog. Did you mean {_BY_LETTERS[close[0]]}? If "
            f"it is your own, write {OWN}{heading}.",
        )


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", _name_and_unit(heading)[0])


def _name_and_unit(heading: str) -> tuple[str, str]:
    words = heading[:200].translate(_INVISIBLE).translate(_FULL_WIDTH).lower().split()
    found = _UNIT.fullmatch(" ".join(words))
    return (found[1], found[2] or found[3] or "") if found else ("", "")
