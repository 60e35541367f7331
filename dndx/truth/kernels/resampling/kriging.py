"""Kernels that predict a colour between the sites of a mosaic from all colours around it.

These are the best linear predictors for a generic photograph: detail that the colours share, a
little that they do not, and noise. Matched resampling starts from them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

RADIUS = 3
TAPS = np.array(list(np.ndindex(2 * RADIUS + 1, 2 * RADIUS + 1))) - RADIUS
# Kernels are tabulated at these distances from a near site, and interpolated between.
FRACTIONS = np.linspace(-0.75, 0.75, 13)

# A pixel less the mean of its four neighbours in its plane: what "detail" means here.
DETAIL_SITES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])
DETAIL_WEIGHTS = np.array([1, -0.25, -0.25, -0.25, -0.25])

_DARKEST_COLOUR = 0.05  # of the brightest: a colour that is nearly absent still has some detail
# Relative noise. The least keeps small errors of the motion from being amplified.
_NOISE_RANGE = (3e-4, 0.03)
# Keeps the system solvable where a colour has no tap; far too small to move a sum otherwise.
_CONSTRAINT_SLACK = 1e-12


class SiteClasses:
    """Which sites are alike. Weights on the target's kind sum to 1 and on each other kind to 0,
    so that any flat colour comes out exactly."""

    def __init__(self, cfa: ColourFilter) -> None:
        self.cfa = cfa
        self.colours = np.unique(cfa.colours, return_inverse=True)[1]
        # Bayer's two greens can differ in gain. Larger periods have too few taps to tell.
        self.kinds = np.arange(len(cfa.channels)) if len(cfa.channels) <= 4 else self.colours
        self.kind_count = int(self.kinds.max()) + 1
        self.kind_colours = self.colours[np.unique(self.kinds, return_index=True)[1]]
        self.sites = np.array(cfa.sites)
        self.channel_at = cfa.channel_at

    @cached_property
    def tap_channels(self) -> Array:
        """(channel of the centre site, tap): the channel under each tap."""
        return self.channels_at(self.sites[:, None] + TAPS)

    @cached_property
    def tap_steps(self) -> Array:
        """(channel of the centre site, tap, 2): from the centre to each tap, in plane pixels."""
        return np.asarray((self.sites[:, None] + TAPS) // self.cfa.period)

    def channels_at(self, sites: Array) -> Array:
        """The channel at each of the sensor positions (..., 2)."""
        within: Array = sites % self.cfa.period
        return np.asarray(self.channel_at[within[..., 0], within[..., 1]])


@dataclass(frozen=True, eq=False)
class Kriging:
    """A scene's covariance, for channels at these mean `levels`, and the kernels that follow.

    Up to a constant it is that of a power-law spectrum behind a blur: Hardy's multiquadric. The
    defaults suit one reference, which cannot resolve the finest detail anyway.
    """

    layout: SiteClasses
    levels: Array
    softness: float = 2.8  # sensor pixels; the scale below which the lens leaves no detail
    own_detail: float = 0.2  # a colour's own, relative to the shared
    noise: float = 0.003  # of the brightest colour, in the covariance's unit

    def sharp(self, noise_to_detail: float) -> "Kriging":
        """The covariance of a sharp lens, whose noise has this share of the detail's variance."""
        sharp = replace(self, softness=1.8, own_detail=0.1)
        sites, colours = DETAIL_SITES * self.layout.cfa.period, np.zeros(len(DETAIL_SITES), int)
        among = sharp.covariance(sites, colours, sites, colours) / self.scale[0] ** 2
        scale = self.scale[self.layout.colours]
        detail = DETAIL_WEIGHTS @ among @ DETAIL_WEIGHTS * np.mean(scale**2) / scale.mean()
        return replace(sharp, noise=float(np.clip(noise_to_detail * detail, *_NOISE_RANGE)))

    def weights(self, sites: Array, channels: Array, targets: Array, kind: int) -> Array:
        """(target, site): how to predict a `kind` of site at `targets`. Positions are (n, 2)."""
        inverse = _inverse(self, sites.astype(float).tobytes(), channels.astype(int).tobytes())
        colours, own = self.layout.colours[channels], self.layout.kind_colours[[kind]]
        towards = self.covariance(targets, own, sites, colours)
        return np.asarray(towards @ inverse[: len(sites)] + inverse[len(sites) + kind])

    @cached_property
    def table(self) -> Array:
        """(target kind, centre channel, fraction y, fraction x, tap), for one reference."""
        targets = np.stack(np.meshgrid(FRACTIONS, FRACTIONS, indexing="ij"), axis=-1)
        table = [
            self.weights(TAPS, channels, targets.reshape(-1, 2), kind)
            for kind in range(self.layout.kind_count)
            for channels in self.layout.tap_channels
        ]
        shape = self.layout.kind_count, -1, *targets.shape[:2], len(TAPS)
        return np.array(table, np.float32).reshape(shape)

    @cached_property
    def leave_one_out(self) -> Array:
        """(channel, tap): how to predict the centre site itself from the other taps."""
        others, kernels = TAPS.any(axis=1), np.zeros(self.layout.tap_channels.shape, np.float32)
        for c, channels in enumerate(self.layout.tap_channels):
            centre, kind = np.zeros((1, 2)), self.layout.kinds[c]
            kernels[c, others] = self.weights(TAPS[others], channels[others], centre, kind)[0]
        return kernels

    @cached_property
    def scale(self) -> Array:
        """The contrast of each colour, which follows its mean."""
        means = np.bincount(self.layout.colours, self.levels) / np.bincount(self.layout.colours)
        if not means.max() > 0:
            return np.ones(len(means))
        return np.asarray(np.maximum(means / means.max(), _DARKEST_COLOUR))

    def covariance(self, a: Array, a_colours: Array, b: Array, b_colours: Array) -> Array:
        """Between the sites at `a` and those at `b`."""
        sharing = 1 + self.own_detail * np.eye(len(self.scale))
        contrast = -sharing * np.outer(self.scale, self.scale)
        squared = (-2.0 * a) @ b.T + np.square(b).sum(axis=1)
        squared += np.square(a).sum(axis=1, keepdims=True) + self.softness**2
        return np.asarray(np.sqrt(squared, out=squared) * contrast[:, b_colours][a_colours])


@lru_cache(maxsize=256)  # under a turn, every block of a frame meets the same hundred systems
def _inverse(kriging: Kriging, positions: bytes, channel_numbers: bytes) -> Array:
    """(site and kind, site): the inverse of the kriging system, less its Lagrange multipliers."""
    sites, channels = np.frombuffer(positions).reshape(-1, 2), np.frombuffer(channel_numbers, int)
    layout = kriging.layout
    colours, kinds = layout.colours[channels], np.arange(layout.kind_count)
    among = kriging.covariance(sites, colours, sites, colours)
    among += np.diag(kriging.noise * kriging.scale[colours])
    members = (layout.kinds[channels][:, None] == kinds).astype(float)
    system = np.block([[among, members], [members.T, -_CONSTRAINT_SLACK * np.eye(len(kinds))]])
    return np.ascontiguousarray(np.linalg.inv(system)[: len(sites)].T)
