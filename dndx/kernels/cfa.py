"""Colour filter arrays of any period, and the change between a mosaic and its planes."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dndx.errors import UsageError
from dndx.kernels.types import Array

_COLOUR_ORDER = "RGBCMYEW"
_ROWS = 16
_NAMED = {
    "MONO": "Y",
    "MONOCHROME": "Y",
    "XTRANS": "GGRGGB/GGBGGR/BRGRBG/GGBGGR/GGRGGB/RBGBRG",
    "QUAD": "RRGG/RRGG/GGBB/GGBB",
    "QUADBAYER": "RRGG/RRGG/GGBB/GGBB",
}


@dataclass(frozen=True)
class ColourFilter:
    """One period of the filter, as rows of colour letters. Each of its sites is a channel.

    >>> cfa = ColourFilter.parse("GBRG")
    >>> cfa.channels, cfa.sites
    (('R', 'G1', 'G2', 'B'), ((1, 0), (1, 1), (0, 0), (0, 1)))
    """

    rows: tuple[str, ...]

    @classmethod
    @lru_cache
    def parse(cls, text: str) -> "ColourFilter":
        """Read `RGGB`, `mono`, `xtrans`, `quad`, or any period as rows: `GM/CY/MG/CY`."""
        letters = "".join(c for c in text.upper() if c not in " -_")
        letters = _NAMED.get(letters, letters)
        rows = letters.split("/")
        side = round(len(letters) ** 0.5)
        if len(rows) == 1 and side * side == len(letters) > 0:
            rows = [letters[i : i + side] for i in range(0, len(letters), side)]
        elif len(rows) == 1:
            rows = [""]
        if not rows[0] or len(set(map(len, rows))) > 1 or set("".join(rows)) - set(_COLOUR_ORDER):
            raise UsageError(
                f"{text!r} is no colour filter. Give a Bayer layout such as RGGB, mono, xtrans, "
                f"quad, or rows of the letters {_COLOUR_ORDER} such as GM/CY."
            )
        return cls(tuple(rows))

    def __str__(self) -> str:
        if self.rows == ("Y",):
            return "mono"
        return ("" if self.period == (2, 2) else "/").join(self.rows)

    @property
    def period(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    @property
    def is_bayer(self) -> bool:
        return str(self) in ("RGGB", "BGGR", "GRBG", "GBRG")

    @cached_property
    def sites(self) -> tuple[tuple[int, int], ...]:
        """Row and column of each channel in the period: by colour, and rows with red first."""

        def order(site: tuple[int, int]) -> tuple[int, bool, tuple[int, int]]:
            row = self.rows[site[0]]
            return _COLOUR_ORDER.index(row[site[1]]), self.is_bayer and "R" not in row, site

        height, width = self.period
        return tuple(sorted(((i, j) for i in range(height) for j in range(width)), key=order))

    @cached_property
    def colours(self) -> tuple[str, ...]:
        """The colour letter of each channel."""
        return tuple(self.rows[i][j] for i, j in self.sites)

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """Channel names: the colour, numbered where it has several sites."""
        return tuple(
            f"{c}{self.colours[: n + 1].count(c)}" if self.colours.count(c) > 1 else c
            for n, c in enumerate(self.colours)
        )

    @property
    def channel_at(self) -> Array:
        """The channel of each site of the period, which is the inverse of `sites`."""
        return self.merge(np.arange(len(self.sites), dtype=np.int64)[:, None, None])

    def split(self, mosaic: Array) -> Array:
        """(y, x) to (channel, y, x). An incomplete period at the bottom or right is dropped."""
        py, px = self.period
        height, width = mosaic.shape[0] // py * py, mosaic.shape[1] // px * px
        planes = np.empty((py * px, height // py, width // px), mosaic.dtype)
        for top in range(0, height, _ROWS * py):  # which stay in the cache for all their sites
            rows = mosaic[top : min(top + _ROWS * py, height), :width]
            for plane, (i, j) in zip(planes, self.sites, strict=True):
                plane[top // py : top // py + _ROWS] = rows[i::py, j::px]
        return planes

    def merge(self, planes: Array) -> Array:
        """(channel, y, x) to (y, x)."""
        py, px = self.period
        mosaic = np.empty((planes.shape[1] * py, planes.shape[2] * px), planes.dtype)
        for plane, (i, j) in zip(planes, self.sites, strict=True):
            mosaic[i::py, j::px] = plane
        return mosaic


def sensor_positions(pixels: Array, cfa: ColourFilter) -> Array:
    """Rows of channel, y and x in the planes, as rows of y and x on the sensor."""
    return np.asarray(pixels[:, 1:] * cfa.period + np.array(cfa.sites)[pixels[:, 0]])


def plane_positions(positions: Array, cfa: ColourFilter) -> Array:
    """The way back from `sensor_positions`."""
    place, site = np.divmod(positions, cfa.period)
    return np.column_stack([cfa.channel_at[*site.T], place])
