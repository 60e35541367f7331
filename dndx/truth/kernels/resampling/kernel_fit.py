"""Matched resampling: correct the generic kernels by least squares against the noisy frame.

The taps of all references are fitted together. The correction is linear in the sub-pixel position,
so one fit serves a shift that varies over the frame. It is shrunk by empirical Bayes: under strong
noise little is fitted, and little of that noise enters the truth.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from dndx.kernels.compile import compiled
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import TAPS, SiteClasses
from dndx.truth.kernels.resampling.resampler import Resampler, Stack, Tiles, position_terms

_PRIOR_SPREAD = np.exp(-np.hypot(*TAPS.T) / 2.5)  # corrections are smaller far from the centre
_PRIOR_SIZES = np.geomspace(1e-4, 0.3, 24)  # of a central weight's correction: those that are tried
_STEADY_SHIFT = 0.05  # sensor pixels: a shift that varies by less gets one constant correction


@dataclass(frozen=True)
class _Sums:
    """Of one kind of target under one arrangement of colours."""

    # Products of the position terms with themselves, times those of (taps, error).
    products: Array
    scatter: float  # the errors' squares, weighted as the taps' are
    centres: Array  # the channel of each reference's centre tap

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.products + other.products, self.scatter + other.scatter, self.centres)


@dataclass
class NormalEquations:
    """Sums for each (kind of target, channel of the first centre tap)."""

    sums: dict[tuple[int, int], _Sums] = field(default_factory=dict)
    pixels: int = 0

    def include(
        self,
        resampler: Resampler,
        stack: Stack,
        tiles: Tiles,
        channel: int,
        generic: tuple[Array, Array],
        targets: tuple[Array, Array, Box],
        ignored_noise: Array,
    ) -> None:
        """Add one channel's tiles, in which all references are used and lie as usual.

        `generic` is what `kernels` gives for them. `targets` are those kernels' error, the root of
        each pixel's weight, and their box. `ignored_noise` is the part of each channel's variance
        that the kernels are not to smooth away: noise in a regressor shrinks its slope, and so the
        scene's contrast.
        """
        error, roots, box = targets
        layout, flat, width = resampler.layout, stack.planes.reshape(-1), stack.planes.shape[3]
        centres, kernels = (part[channel] for part in generic)
        offsets = resampler.offsets(tiles, channel, stack, box)
        boxes, count = tiles.boxes - np.tile(box[:2], 2), _term_count(resampler)
        terms = position_terms(tiles)[:, :count]
        pairs = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        self.pixels += int(np.count_nonzero(roots))
        for centre in np.unique(centres[:, 0]):
            mine = centres[:, 0] == centre
            anchors = _anchors(layout, centres[mine][0])
            rows, totals = _gather(flat, width, boxes[mine], offsets[mine], anchors, error, roots)
            products = rows @ rows.transpose(0, 2, 1)
            ignored = ignored_noise[layout.tap_channels[centres[mine]]].reshape(len(rows), -1)
            products[:, :-1, -1] += ignored * totals[:, :1] * kernels[mine]
            summed = pairs[mine].T @ products.reshape(len(products), -1)
            summed = summed.reshape(count, count, *products.shape[1:])
            sums = _Sums(summed, float(totals[:, 1].sum()), centres[mine][0])
            key = int(layout.kinds[channel]), int(centre)
            self.sums[key] = self.sums[key] + sums if key in self.sums else sums


def fit_kernels(equations: NormalEquations, resampler: Resampler) -> tuple[Resampler, float]:
    """The corrected resampler, and the share of the noisy frame's variance that the fit took up."""
    layout, count, freedom = resampler.layout, _term_count(resampler), 0.0
    spread = np.tile(_PRIOR_SPREAD, len(resampler.motions))
    correction = np.zeros((layout.kind_count, len(layout.sites), count, len(spread)))
    for key, sums in equations.sums.items():
        if not sums.scatter > 0:
            continue
        kinds = layout.kinds[layout.tap_channels[sums.centres].ravel()]
        # Corrections sum to 0 on each kind of site.
        basis = spread[:, None] * null_space((kinds == np.unique(kinds)[:, None]) * spread)
        among = sums.products[..., :-1, :-1]
        detail, terms = np.einsum("abii->ab", among), np.eye(count)
        terms[1:, 0] = -detail[0, 1:] / detail[0, 0]  # slopes pivot on the mean position
        design = np.kron(terms.T, basis)
        gram = design.T @ among.transpose(0, 2, 1, 3).reshape(len(design), -1) @ design
        right = design.T @ sums.products[0, :, :-1, -1].ravel()
        solution, spent = _ridge(gram, right, sums.scatter / detail[0, 0])
        correction[key] = (design @ solution).reshape(count, -1)
        freedom += spent
    return resampler.corrected(correction), freedom / max(equations.pixels, 1)


def _term_count(resampler: Resampler) -> int:
    """Whether the correction follows the sub-pixel position (3) or is constant (1)."""
    if len(resampler.motions) > 1 and len(resampler.layout.sites) > 4:
        return 1  # the many arrangements of a large period would take hundreds of megabytes
    return 3 if resampler.shift_range > _STEADY_SHIFT else 1


def _ridge(gram: Array, right: Array, variance: float) -> tuple[Array, float]:
    """Least squares with the penalty under which the data are most likely, and its freedom."""
    strengths, directions = np.linalg.eigh(gram)
    strengths, evidence = np.maximum(strengths, 0), directions.T @ right
    penalties = variance / _PRIOR_SIZES[:, None] ** 2
    gains = evidence**2 / (strengths + penalties) / variance - np.log1p(strengths / penalties)
    damped = strengths + penalties[gains.sum(axis=1).argmax()]
    return directions @ (evidence / damped), float(((strengths / damped) ** 2).sum())


def _anchors(layout: SiteClasses, centres: Array) -> Array:
    """For each tap, the first reference's most central tap of the same kind. Differences from it
    keep float32 sums exact enough, and change nothing, as corrections sum to 0 on each kind."""
    kinds = layout.kinds[layout.tap_channels[centres]]
    distance = np.where(kinds.reshape(-1, 1) == kinds[0], np.hypot(*TAPS.T), np.inf)
    return np.asarray(distance.argmin(axis=1))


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
    longest, taps = 0, len(anchors)
    for t in range(len(boxes)):
        longest = max(longest, (boxes[t, 2] - boxes[t, 0]) * (boxes[t, 3] - boxes[t, 1]))
    rows = np.zeros((len(boxes), taps + 1, longest), np.float32)
    totals = np.zeros((len(boxes), 2), np.float32)
    energy = np.zeros(longest, np.float32)
    for t in range(len(boxes)):
        left, count, used = boxes[t, 1], np.uint64(boxes[t, 3] - boxes[t, 1]), np.uint64(0)
        for y in range(boxes[t, 0], boxes[t, 2]):
            at, roots = y * width + left, weight[y, left:]
            for k in range(taps):
                tap, anchor = np.uint64(at + offsets[t, k]), np.uint64(at + offsets[t, anchors[k]])
                for x in range(count):
                    rows[t, k, used + x] = (flat[tap + x] - flat[anchor + x]) * roots[x]
            for x in range(count):
                rows[t, taps, used + x] = error[y, left + np.int64(x)] * roots[x]
                totals[t, 0] += roots[x] ** 2
            used += count
        for i in range(longest):
            energy[i] = 0
        for k in range(taps):
            for i in range(longest):
                energy[i] += rows[t, k, i] ** 2
        for i in range(longest):
            totals[t, 1] += energy[i] * rows[t, taps, i] ** 2
    return rows, totals
