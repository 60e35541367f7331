"""FITS images, as astronomical cameras write them. Astropy reads them."""

import math
import re
import warnings
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from dndx.errors import DndxError, UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders.patterns import continued, shortest_period
from dndx.sources.entry import FrameError, SourceFrame, check_end

_BLOCK, _CARD = 2880, 80  # bytes
_COUNTS, _MAX_AXES = ("NAXIS", "ZNAXIS", "TFIELDS"), 999  # the standard's limit
_MAX_HEADER_BLOCKS = 3000
_MAX_UNITS = 1000  # headers that are looked at
_ISO_AT_UNIT_GAIN = 1000  # for one electron a count; large, so that rounding loses little
_MAX_ISO = 10**9
_DARK_TYPES = ("dark", "bias", "zero", "offset")  # as in "Dark Frame" and "Master Bias"
_COLDEST = -273  # °C
_quiet = partial(warnings.catch_warnings, action="ignore")  # few cameras keep to the standard


def images(file: IO[bytes], entry: SourceFrame) -> dict[str, "FitsImage"]:
    """The images by the names of their extensions, or else by their numbers."""
    try:
        from astropy.io import fits
    except ImportError:
        raise DndxError("FITS files need Astropy: pip install 'dndx[fits]'.") from None
    _check_headers(file, entry)
    # Astropy would close the file itself.
    kept_open = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
    with _quiet():
        units = fits.open(kept_open, memmap=False, uint=True, output_verify="ignore")
        return {
            unit.name or str(number): FitsImage(unit, units[0].header)
            for number, unit in zip(range(_MAX_UNITS), units, strict=False)
            if unit.is_image and len(unit.shape) >= 2
        }


def _check_headers(file: IO[bytes], entry: SourceFrame) -> None:
    """Astropy loops over any count that a header gives, and reads data that are not there."""
    size, start = file.seek(0, 2), 0
    for _ in range(_MAX_UNITS + 1):
        file.seek(start)
        if (cards := _whole_number_cards(file)) is None:
            break
        if not all(0 <= cards.get(name, 0) <= _MAX_AXES for name in _COUNTS):
            raise FrameError(
                f"is damaged: a header claims more than {_MAX_AXES} axes or columns. Copy it again."
            )
        sides = [cards.get(f"NAXIS{n + 1}", 0) for n in range(cards.get("NAXIS", 0))] or [0]
        values = cards.get("GCOUNT", 1) * (math.prod(sides) + cards.get("PCOUNT", 0))
        end = file.tell() + abs(values * cards.get("BITPIX", 8)) // 8
        if entry.is_whole_file:
            check_end(size, end)
        start = min(end + -end % _BLOCK, size)
    if not start:
        raise ValueError("its header has no end")
    file.seek(0)


def _whole_number_cards(file: IO[bytes]) -> dict[str, int] | None:
    """Of the header that starts here. None if there is none."""
    cards: dict[str, int] = {}
    for _ in range(_MAX_HEADER_BLOCKS):
        block = file.read(_BLOCK)
        for card in (block[n : n + _CARD] for n in range(0, len(block), _CARD)):
            if card[:8].rstrip(b" \0") == b"END":
                return cards
            if found := re.match(rb"\s*(\w+)\s*=\s*([+-]?\d+)", card):
                name, value = found[1].decode().upper(), int(found[2])
                cards[name] = max(value, cards.get(name, value))
    return None


@dataclass(frozen=True)
class FitsImage:
    unit: Any
    primary: Any  # the header that holds for every extension

    def read(self, index: int | None = None) -> Array:
        """With BZERO and BSCALE applied, and the top row first."""
        compression = getattr(self.unit, "compression_type", None)
        if compression and (self.unit.header["BITPIX"] < 0 or compression == "HCOMPRESS_1"):
            raise FrameError(
                f"is compressed as {compression} in a way that may be lossy. Use the original."
            )
        with _quiet():
            values = np.asarray(self.unit.data if index is None else self.unit.section[index])
        return values[..., ::-1, :] if self._text("ROWORDER").upper() == "BOTTOM-UP" else values

    def tags(self, overrides: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The fields of a capture that the cards give, and warnings about them."""
        iso, iso_warnings = self._iso()
        is_dark = any(word in self._text("IMAGETYP").lower() for word in _DARK_TYPES)
        known = {
            "camera": self._text("INSTRUME"),
            "iso": iso,
            "exposure_time": self._number("EXPTIME") or self._number("EXPOSURE"),
            "f_number": self._number("FOCRATIO"),
            "taken_at": self._time(),
            "role": is_dark and "dark",
            "cfa": "cfa" not in overrides and self._colour_filter(),
            "black_level": self._number("BLKLEVEL"),
            "white_level": self._number("SATURATE"),
        }
        tags = {name: value for name, value in known.items() if value}
        if (degrees := self._number("CCD-TEMP", least=_COLDEST)) is not None:
            tags["temperature"] = degrees
        return tags, [] if "iso" in overrides else iso_warnings

    def _iso(self) -> tuple[int | None, list[str]]:
        """GAIN is a camera's setting if it is whole, and else electrons a count, as EGAIN is."""
        if iso := self._number("ISOSPEED") or self._number("ISO"):
            return max(round(iso), 1), []
        gain = self._number("GAIN")
        if gain is not None and gain.is_integer():
            return max(int(gain), 1), [
                "has no ISO, so its GAIN setting stands in. That need not be in proportion to "
                "the gain; if a scene mixes settings, state each iso."
            ]
        if electrons := gain or self._number("EGAIN"):
            return round(min(max(_ISO_AT_UNIT_GAIN / electrons, 1), _MAX_ISO)), []
        return None, []

    def _colour_filter(self) -> str | None:
        """BAYERPAT describes the picture from its top row, whatever the order in the file."""
        if (pattern := self._text("BAYERPAT")).upper() in ("", "NONE"):
            return None
        try:
            letters = np.array([list(row) for row in ColourFilter.parse(pattern).rows])
        except UsageError:
            raise FrameError(f"has the BAYERPAT {pattern!r}. State its cfa.") from None
        rows, columns = (int(self._number(card) or 0) for card in ("YBAYROFF", "XBAYROFF"))
        return str(shortest_period(continued(letters, (rows, columns))))

    def _time(self) -> str | None:
        try:
            return datetime.fromisoformat(self._text("DATE-OBS")).replace(tzinfo=None).isoformat()
        except ValueError:
            return None

    def _text(self, card: str) -> str:
        with _quiet():
            value = self.unit.header.get(card, self.primary.get(card))
        return "" if value is None else str(value).strip()

    def _number(self, card: str, least: float = 0) -> float | None:
        try:
            number = float(self._text(card))
        except ValueError:
            return None
        return number if least <= number < _MAX_ISO else None
