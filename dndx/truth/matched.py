"""The default method: kernels matched to the pair, automatic masks, and an adaptive filter.

A first pass with generic kernels finds what moved and how the light changed. With that left out,
motion and kernels are fitted for the second pass, which makes the truth.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dndx.calibration.tobit import TobitFit
from dndx.graphs.frames import Reader
from dndx.graphs.pair import MAX_SHIFT
from dndx.graphs.tasks import Lazy, task
from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.kriging import Layout, generic_kernels
from dndx.kernels.matched_fit import Equations, solve
from dndx.kernels.motion import Motion
from dndx.kernels.resample import Resampler
from dndx.kernels.residual import flag_outliers
from dndx.kernels.types import Array
from dndx.truth.alignment import align, refine
from dndx.truth.changes import SceneChanges, find_changes
from dndx.truth.matching import matching_equations
from dndx.truth.prediction import Findings, Link, Sensor, mean_levels, scaled_noise
from dndx.truth.warp import Warp


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 0, 0


def plan(link: Link, sensor: Lazy, references: int) -> Lazy:
    """A lazy `Prediction` from one of `references` that will be averaged."""
    pair = align(link.pair)
    few = pair.thinned(0.3)  # the drift will correct the gain, from every pixel
    known = link.tobit(few), mean_levels(pair), link.reference_noise, pair.reference_clip
    warp = task("plan", _generic_warp, sensor, pair.motion, *known, references)
    changes = find_changes(pair.after(warp), warp)
    moved = task("find_movers", attrgetter("moved"), changes)
    pair = refine(replace(pair, moved=moved).after(moved))
    warp = task("plan", _following, warp, pair.motion)
    equations = matching_equations(pair, warp, changes, references)
    return task("match_kernels", MatchedPrediction, warp, changes, equations)


class MatchedPrediction:
    def __init__(self, warp: Warp, changes: SceneChanges, equations: Equations) -> None:
        self._moved, self._drift = changes
        generic = warp.resampler
        table, freedom = solve(equations, generic.layout, generic.table)
        self._warp = warp.using(Resampler(generic.layout, generic.motion, table, MAX_SHIFT))
        # The drift's overall line is the gain once more, now from all that did not move.
        slope, offset = self._drift.overall
        alpha1, alpha2 = warp.fit.alpha1 * (1 - slope), warp.fit.alpha2 * (1 - slope) - offset
        noise_error = scaled_noise(self._resampled_noise(), alpha1)
        leak = self._drift.leak + freedom / max(equations.pixels, 1)
        self.findings = Findings(alpha1, alpha2, generic.motion, warp.levels, noise_error, leak)

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        means, reasons = self._warp.predict(reference, noisy, box)
        reasons |= self._moved.read(box) * np.uint8(flags.MOVED)
        for c, mean in enumerate(means):
            self._drift.subtract(mean, box, c)
            flag_outliers(mean, noisy[c], reasons[c], self._warp.sensor.noise[c])
        return means, reasons

    def _resampled_noise(self) -> Array:
        """β of the reference's noise behind the kernels, averaged over the frame."""
        warp, frame = self._warp, Box.whole(self._warp.sensor.shape)
        tiles = warp.resampler.tiles(frame, np.array(frame.shape) // 12 + 1)
        noise = np.empty_like(warp.reference_noise)
        for c in range(len(noise)):
            centres, weights, _ = warp.resampler.taps(tiles, c, frame)
            under = warp.resampler.layout.tap_channels[centres]
            beta = warp.reference_noise[under]
            beta[..., 0] *= warp.levels[under] / warp.levels[c]
            noise[c] = (weights[..., None] ** 2 * beta).sum(axis=1).mean(axis=0)
        return noise


def _generic_warp(
    sensor: Sensor,
    motion: Motion,
    fit: TobitFit,
    levels: Array,
    reference_noise: Array,
    clip: Array,
    references: int,
) -> Warp:
    layout = Layout(sensor.cfa)
    resampler = Resampler(layout, motion, generic_kernels(layout, levels, references), MAX_SHIFT)
    return Warp(sensor, resampler, fit, reference_noise, clip, levels)


def _following(warp: Warp, motion: Motion) -> Warp:
    return warp.using(Resampler(warp.resampler.layout, motion, warp.resampler.table, MAX_SHIFT))
