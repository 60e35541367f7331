"""Matched resampling: correct the generic kernels by least squares against the noisy frame.

The correction is linear in the sub-pixel position, so one fit serves a shift that varies over the
frame. It is shrunk by empirical Bayes: under strong noise little is fitted, and little leaks.
"""

import numpy as np
from scipy.linalg import null_space

from dndx.kernels.compile import Array, compiled
from dndx.kernels.geometry import Box
from dndx.kernels.resampling.kriging import FRACTIONS, TAPS, SiteClasses
from dndx.kernels.resampling.resampler import Resampler, Tiles

_N = len(TAPS)
_PRIOR_SPREAD = np.exp(-np.hypot(*TAPS.T) / 2.5)


class NormalEquations:
    """Sums for each (kind of target, channel of the centre), which add over windows."""

    def __init__(self, layout: SiteClasses) -> None:
        classes = (int(layout.kinds.max()) + 1, len(layout.sites))
        # Products of (1, fraction y, fraction x) with themselves, times those of (taps, error).
        self.products = np.zeros((*classes, 3, 3, _N + 1, _N + 1))
        self.scatter = np.zeros(classes)  # the errors' squares, weighted as the taps' are
        self.pixels = 0

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        total = object.__new__(NormalEquations)
        total.products, total.scatter = self.products + other.products, self.scatter + other.scatter
        total.pixels = self.pixels + other.pixels
        return total

    def include(
        self,
        resampler: Resampler,
        planes: Array,
        source: Box,
        tiles: Tiles,
        channel: int,
        targets: tuple[Array, Array, Box],
        shared_noise: float,
    ) -> None:
        """`targets` are the error of the generic kernels, the root of each pixel's weight, and
        their box. `shared_noise` is the reference's variance that averaging will remove."""
        error, roots, box = targets
        layout = resampler.layout
        centres, kernels, offsets = resampler.taps(tiles, channel, source)
        boxes = tiles.boxes - np.tile(box[:2], 2)
        offsets += (box.top - source.top) * source.shape[1] + box.left - source.left
        anchors = _anchors(layout)[centres]
        rows, spare = _gather(
            planes.reshape(-1), source.shape[1], boxes, offsets, anchors, error, roots
        )
        self.pixels += int(np.count_nonzero(roots))
        products = rows @ rows.transpose(0, 2, 1)
        products[:, :_N, _N] += shared_noise * spare[:, :1] * kernels
        terms = np.insert(tiles.fraction, 0, 1, axis=1)
        pairs = (terms[:, :, None] * terms[:, None, :]).reshape(-1, 9)
        for centre in np.unique(centres):
            at, mine = (layout.kinds[channel], centre), centres == centre
            summed = pairs[mine].T @ products[mine].reshape(mine.sum(), -1)
            self.products[at] += summed.reshape(3, 3, _N + 1, _N + 1)
            self.scatter[at] += spare[mine, 1].sum()


def solve(equations: NormalEquations, layout: SiteClasses, table: Array) -> tuple[Array, float]:
    """The corrected table, and the degrees of freedom spent on it."""
    table, freedom = table.copy(), 0.0
    for kind, centre in np.argwhere(equations.scatter > 0):
        products = equations.products[kind, centre]
        members = layout.kinds[layout.tap_channels[centre]] == np.unique(layout.kinds)[:, None]
        # Corrections that sum to 0 on each kind of site, smaller far from the centre.
        basis = _PRIOR_SPREAD[:, None] * null_space(members * _PRIOR_SPREAD)
        detail = np.einsum("abii->ab", products[..., :_N, :_N])
        terms = np.eye(3)
        terms[1:, 0] = -detail[0, 1:] / detail[0, 0]  # slopes pivot on the mean position
        design = np.kron(terms.T, basis)
        gram = design.T @ products[..., :_N, :_N].transpose(0, 2, 1, 3).reshape(3 * _N, -1) @ design
        right = design.T @ products[0, :, :_N, _N].ravel()
        solution, spent = _ridge(gram, right, equations.scatter[kind, centre] / detail[0, 0])
        level, down, across = (design @ solution).reshape(3, _N)
        table[kind, centre] += level + FRACTIONS[:, None, None] * down + FRACTIONS[:, None] * across
        freedom += spent
    return table, freedom


def _ridge(gram: Array, right: Array, variance: float) -> tuple[Array, float]:
    """Least squares with the penalty under which the data are most likely."""
    strengths, directions = np.linalg.eigh(gram)
    strengths, evidence = np.maximum(strengths, 0), directions.T @ right
    penalties = variance / np.geomspace(1e-4, 0.3, 24)[:, None] ** 2
    gains = evidence**2 / (strengths + penalties) / variance - np.log1p(strengths / penalties)
    damped = strengths + penalties[gains.sum(axis=1).argmax()]
    return directions @ (evidence / damped), float(((strengths / damped) ** 2).sum())


def _anchors(layout: SiteClasses) -> Array:
    """(centre, tap): the most central tap of the same kind. Differences from it keep float32 sums
    exact enough, and change nothing, as corrections sum to 0 on each kind."""
    kinds = layout.kinds[layout.tap_channels]
    distance = np.where(kinds[:, :, None] == kinds[:, None, :], np.hypot(*TAPS.T), np.inf)
    return np.asarray(distance.argmin(axis=2))


@compiled
def _gather(
    flat: Array,
    width: int,
    boxes: Array,
    offsets: Array,
    anchors: Array,
    error: Array,
    weight: Array,
) -> tuple[Array, Array]:
    """Weighted rows (tile, taps and error, pixel); and per tile the summed weight and scatter."""
    longest = 0
    for t in range(len(boxes)):
        longest = max(longest, (boxes[t, 2] - boxes[t, 0]) * (boxes[t, 3] - boxes[t, 1]))
    rows = np.zeros((len(boxes), _N + 1, longest), np.float32)
    spare = np.zeros((len(boxes), 2), np.float32)
    energy = np.zeros(longest, np.float32)
    for t in range(len(boxes)):
        left, count, used = boxes[t, 1], np.uint64(boxes[t, 3] - boxes[t, 1]), np.uint64(0)
        for y in range(boxes[t, 0], boxes[t, 2]):
            at, roots = y * width + left, weight[y, left:]
            for k in range(_N):
                tap, anchor = (
                    np.uint64(at + offsets[t, k]),
                    np.uint64(at + offsets[t, anchors[t, k]]),
                )
                for x in range(count):
                    rows[t, k, used + x] = (flat[tap + x] - flat[anchor + x]) * roots[x]
            for x in range(count):
                rows[t, _N, used + x] = error[y, left + np.int64(x)] * roots[x]
                spare[t, 0] += roots[x] ** 2
            used += count
        for i in range(longest):
            energy[i] = 0
        for k in range(_N):
            for i in range(longest):
                energy[i] += rows[t, k, i] ** 2
        for i in range(longest):
            spare[t, 1] += energy[i] * rows[t, _N, i] ** 2
    return rows, spare
