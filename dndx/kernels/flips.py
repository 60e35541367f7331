"""Mirror images of raw planes that are still a true mosaic of the same colour filter.

Flipping each plane by itself would put its sites on the wrong side of their neighbours. Flipping
the mosaic and moving it by a part of a period brings every colour back to its place.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array


class Flip(NamedTuple):
    directions: tuple[int, int]  # of y and x: 1, or -1 where it is mirrored
    sources: tuple[int, ...]  # the channel that each channel comes from
    corners: tuple[tuple[int, int], ...]  # and the row and column, 0 or 1, at which it is cut

    def apply(self, planes: Array) -> Array:
        """The result has one row and one column fewer than `planes` (channel, y, x)."""
        (dy, dx), height, width = self.directions, planes.shape[1] - 1, planes.shape[2] - 1
        return np.stack(
            [
                planes[source, top : top + height, left : left + width][::dy, ::dx]
                for source, (top, left) in zip(self.sources, self.corners, strict=True)
            ]
        )


@cache
def flips(cfa: ColourFilter) -> tuple[Flip, ...]:
    """Those that the filter allows, after the one that flips nothing.

    >>> [flip.directions for flip in flips(ColourFilter.parse("GRBG"))]
    [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    """
    found = []
    for directions in itertools.product((1, -1), repeat=2):
        for offset in np.ndindex(cfa.period):
            periods, sites = np.divmod(np.multiply(directions, cfa.sites) + offset, cfa.period)
            sources = tuple(cfa.sites.index((i, j)) for i, j in sites.tolist())
            if tuple(cfa.colours[source] for source in sources) == cfa.colours:
                corners = (periods + np.less(directions, 0)).tolist()
                found.append(Flip((directions[0], directions[1]), sources, (*map(tuple, corners),)))
                break
    return tuple(found)


def mirrored_axes(cfa: ColourFilter, layout: str) -> tuple[int, ...]:
    """Mirrored along these axes, a sensor's Bayer planes are those of a sensor with this layout.

    The channels keep their order. Other filters, and the layout "native", need no mirror.

    >>> mirrored_axes(ColourFilter.parse("GBRG"), "RGGB")
    (-2,)
    """
    if layout == "native" or not cfa.is_bayer:
        return ()
    red, wanted = cfa.sites[0], ColourFilter.parse(layout).sites[0]
    return tuple(axis for axis in (-2, -1) if red[axis] != wanted[axis])
