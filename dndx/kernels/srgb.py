"""The paper's camera pipeline: white balance, linear demosaicing, colour matrix and gamma."""

from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

# A channel, its offset in plane rows and columns, and its weight.
_Tap = tuple[int, int, int, float]

GAMMA = 2.2  # a plain power, as DND has it

SRGB_TO_XYZ = np.array(
    [
        [0.4124564, 0.3575761, 0.1804375],
        [0.2126729, 0.7151522, 0.0721750],
        [0.0193339, 0.1191920, 0.9503041],
    ]
)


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


@dataclass(frozen=True, eq=False)
class Colour:
    """What it takes to render a frame."""

    cfa: ColourFilter
    white_balance: Array  # a gain per channel
    matrix: Array  # (3, colour): white-balanced camera colours to linear sRGB

    @classmethod
    def of(
        cls, cfa: ColourFilter, white_balance: ArrayLike | None, matrix: ArrayLike | None
    ) -> "Colour | None":
        """None for a monochrome sensor, and where either is missing or does not fit the filter."""
        if white_balance is None or matrix is None or len(cfa.channels) == 1:
            return None
        gains, rows = np.asarray(white_balance, float), np.asarray(matrix, float)
        fits = gains.shape == (len(cfa.channels),) and rows.shape == (3, len(set(cfa.colours)))
        is_usable = fits and (gains > 0).all() and np.isfinite(rows).all() and rows.any()
        return cls(cfa, gains, rows) if is_usable else None

    def render(self, planes: Array) -> Array:
        """Intensities (channel, y, x) to float32 sRGB (y, x, 3) in [0, 1], in sensor pixels.

        >>> colour = Colour(ColourFilter.parse("GRBG"), np.array([2, 1, 1, 2]), np.eye(3))
        >>> colour.render(np.array([0.1, 0.2, 0.2, 0.1]).reshape(4, 1, 1))[0, 0].round(3)
        array([0.481, 0.481, 0.481], dtype=float32)
        """
        gains = self.white_balance.astype(np.float32)[:, None, None]
        # Clipped after the gains, so that a saturated highlight is white and not magenta.
        camera = demosaic(np.clip(planes * gains, 0, 1), self.cfa)
        linear = np.einsum("kc,cyx->kyx", self.matrix.astype(np.float32), camera)
        np.clip(linear, 0, 1, out=linear)
        picture: Array = np.moveaxis(np.power(linear, np.float32(1 / GAMMA), out=linear), 0, -1)
        return picture


def matrix_from_xyz(xyz_to_camera: ArrayLike) -> Array:
    """`Colour.matrix` from a DNG ColorMatrix (colour, 3). White stays white."""
    from_srgb = np.asarray(xyz_to_camera, float) @ SRGB_TO_XYZ
    return np.linalg.pinv(from_srgb / from_srgb.sum(axis=1, keepdims=True))


def xyz_matrix(colour: Colour) -> tuple[Array, Array]:
    """The way back: a DNG ColorMatrix (colour, 3), and the AsShotNeutral that goes with it."""
    colours = np.array(colour.cfa.colours)
    gains = [colour.white_balance[colours == c].mean() for c in dict.fromkeys(colour.cfa.colours)]
    neutral = 1 / np.array(gains)
    from_xyz = np.linalg.pinv(colour.matrix) @ np.linalg.inv(SRGB_TO_XYZ)
    return neutral[:, None] * from_xyz, neutral
