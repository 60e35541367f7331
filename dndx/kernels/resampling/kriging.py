"""Kernels that predict a colour between the sites of a mosaic from all colours around it.

These are the best linear predictors for a generic photograph: detail that the colours share, a
little that they do not, and noise. Matched resampling starts from them.
"""

from functools import cached_property

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array

RADIUS = 3
TAPS = np.array(list(np.ndindex(2 * RADIUS + 1, 2 * RADIUS + 1))) - RADIUS
# Kernels are tabulated at these distances from a near site, and interpolated between.
FRACTIONS = np.linspace(-0.75, 0.75, 13)

_SOFTNESS = 2.8  # sensor pixels; the scale below which the lens leaves no detail
_OWN_DETAIL = 0.2  # a colour's own, relative to the shared
_NOISE = 0.003


class SiteClasses:
    """Which sites are alike. Weights on the target's kind sum to 1 and on each other kind to 0,
    so that any flat colour comes out exactly."""

    def __init__(self, cfa: ColourFilter) -> None:
        self.cfa = cfa
        self.colours = np.unique(cfa.colours, return_inverse=True)[1]
        # Bayer's two greens can differ in gain. Larger periods have too few taps to tell.
        self.kinds = np.arange(len(cfa.channels)) if len(cfa.channels) <= 4 else self.colours
        self.sites = np.array(cfa.sites)
        self.channel_at = np.empty(cfa.period, np.int64)
        self.channel_at[tuple(self.sites.T)] = np.arange(len(self.sites))

    @cached_property
    def tap_channels(self) -> Array:
        """(channel of the centre site, tap): the channel under each tap."""
        at = (self.sites[:, None] + TAPS) % self.cfa.period
        return np.asarray(self.channel_at[at[..., 0], at[..., 1]])


def generic_kernels(layout: SiteClasses, levels: Array, references: int) -> Array:
    """(target kind, centre channel, fraction y, fraction x, tap), for channels at these levels.

    The mean of several `references` has less noise, and gets sharper kernels.
    """
    scale = np.bincount(layout.colours, levels) / np.bincount(layout.colours)
    scale = (
        np.maximum(scale, 0.05 * scale.max()) / scale.max() if scale.max() > 0 else scale * 0 + 1
    )
    kinds = np.unique(layout.kinds)
    kind_colours = layout.colours[np.unique(layout.kinds, return_index=True)[1]]
    targets = np.stack(np.meshgrid(FRACTIONS, FRACTIONS, indexing="ij"), axis=-1).reshape(-1, 2)
    table = np.empty((len(kinds), len(layout.sites), len(targets), len(TAPS)), np.float32)
    for centre, channels in enumerate(layout.tap_channels):
        colours = layout.colours[channels]
        among = _covariance(TAPS, colours, TAPS, colours, scale)
        among += np.diag(_NOISE / references * scale[colours])
        members = (layout.kinds[channels][:, None] == kinds).astype(float)
        system = np.block([[among, members], [members.T, np.zeros((len(kinds),) * 2)]])
        inverse = np.linalg.pinv(system, hermitian=True)[: len(TAPS)]
        for kind, colour in enumerate(kind_colours):
            towards = _covariance(TAPS, colours, targets, np.full(len(targets), colour), scale)
            sums = np.repeat((kinds == kind)[:, None], len(targets), axis=1)
            table[kind, centre] = (inverse @ np.vstack([towards, sums])).T
    return table.reshape(len(kinds), -1, len(FRACTIONS), len(FRACTIONS), len(TAPS))


def _covariance(a: Array, a_colours: Array, b: Array, b_colours: Array, scale: Array) -> Array:
    """Up to a constant, that of a power-law spectrum behind a blur: Hardy's multiquadric."""
    shape = -np.sqrt(((a[:, None] - b) ** 2).sum(axis=-1) + _SOFTNESS**2)
    sharing = 1 + _OWN_DETAIL * (a_colours[:, None] == b_colours)
    return np.asarray(shape * sharing * np.outer(scale[a_colours], scale[b_colours]))
