"""Linear demosaicing of any colour filter. For Bayer it is the usual bilinear interpolation."""

from functools import cache
from itertools import count

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

# A channel, its offset in plane rows and columns, and its weight.
_Tap = tuple[int, int, int, float]


def demosaic(planes: Array, cfa: ColourFilter) -> Array:
    """(channel, y, x) to (colour, y, x) in sensor pixels. The edge's period is repeated outward.

    >>> demosaic(np.ones((36, 2, 3)), ColourFilter.parse("xtrans")).shape
    (3, 12, 18)
    """
    (py, px), (_, height, width) = cfa.period, planes.shape
    halo = plane_reach(cfa)
    padded = np.pad(planes.astype(np.float32), ((0, 0), (halo, halo), (halo, halo)), "edge")
    out = np.empty((len(set(cfa.colours)), height * py, width * px), np.float32)
    for (colour, i, j), taps in _taps(cfa).items():
        out[colour, i::py, j::px] = sum(
            weight * padded[channel, halo + dy :, halo + dx :][:height, :width]
            for channel, dy, dx, weight in taps
        )
    return out


@cache
def reach(cfa: ColourFilter) -> int:
    """How many sensor pixels away a sample can still count."""
    return max(
        int(np.abs(np.multiply((dy, dx), cfa.period) + cfa.sites[channel] - (i, j)).max())
        for (_, i, j), taps in _taps(cfa).items()
        for channel, dy, dx, _ in taps
    )


def plane_reach(cfa: ColourFilter) -> int:
    """The same in plane pixels."""
    return -(-reach(cfa) // min(cfa.period))


@cache
def _taps(cfa: ColourFilter) -> dict[tuple[int, int, int], list[_Tap]]:
    return {
        (number, *site): _interpolator(cfa, colour, site)
        for number, colour in enumerate(dict.fromkeys(cfa.colours))
        for site in cfa.sites
    }


def _interpolator(cfa: ColourFilter, colour: str, site: tuple[int, int]) -> list[_Tap]:
    """Weights on the nearest samples of a colour that surround the site, exact on any ramp."""
    for radius in count():
        offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
        periods, sites = np.divmod(offsets + site, cfa.period)
        channels = np.array([cfa.sites.index((i, j)) for i, j in sites.tolist()])
        kept = np.array(cfa.colours)[channels] == colour
        if not kept.any():
            continue
        moments = np.vstack([np.ones(kept.sum()), offsets[kept].T])
        nearness = np.prod(radius + 1 - np.abs(offsets[kept]), axis=1)
        solution = np.linalg.lstsq(moments * nearness @ moments.T, (1, 0, 0))[0]
        weights = nearness * (solution @ moments)
        if np.allclose(moments @ weights, (1, 0, 0)) and weights.min() > -1e-9:
            break
    taps = zip(channels[kept].tolist(), periods[kept].tolist(), weights.tolist(), strict=True)
    return [(channel, dy, dx, weight) for channel, (dy, dx), weight in taps if weight > 1e-9]
