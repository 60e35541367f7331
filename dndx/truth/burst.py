"""Truths for several frames of a burst, each from the others alone.

Every frame is compared once, with the first, which is the anchor. Motion, gain, light and changes
between any two follow from that (`composition`). Where resampling twice does no harm, all frames
are also summed once on the anchor's grid, and a truth is that sum without its own frame. Else the
others are resampled straight onto that frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import DirectFrame, Reader
from dndx.graphs.reductions import MAX_SHIFT, Sample
from dndx.graphs.tasks import Delayed, HasLazyFields, task
from dndx.kernels.geometry import MARGIN, Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth import matched
from dndx.truth.composition import anchor_reference, composed
from dndx.truth.graph import TruthGraph
from dndx.truth.kernels.resampling.kernel_fit import NormalEquations
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.resampling.resampler import Resampler
from dndx.truth.kernels.residual.statistics import flag_outliers
from dndx.truth.methods import NoiseModel, PairInputs, Predicted, Prediction
from dndx.truth.records import PairParameters
from dndx.truth.warp import Reference, Warp

_STILL = 0.05  # sensor pixels: a frame that moved by less has the anchor's sites
# Fitting the kernels costs a pair more than all else. Generic ones over larger groups do as well,
# unless the frames are so clean that this share of their noise may be smoothed.
_LARGEST_GROUP, _FITTED_FROM = 7, 0.6
_FIT_PIXELS = 300_000


class BurstGraph:
    """`inputs` hold each further frame of the burst, with the anchor as their noisy frame."""

    def __init__(self, inputs: Sequence[PairInputs], parameters: PairParameters) -> None:
        self._inputs = inputs
        self.anchor = TruthGraph(inputs, "matched", parameters=parameters, plan=self._plan_anchor)

    def _plan_anchor(self, inputs: Sequence[PairInputs], model: Delayed) -> Delayed:
        """As `matched.plan`, and it keeps the comparisons for the other pairs."""
        references, pairs = zip(*(matched.compare(one, model) for one in inputs), strict=True)
        motions, first = [pair.motion for pair in pairs], pairs[0]
        self._burst = task("match_kernels", _burst, model, references, motions)
        self._frames = [first.noisy, *(pair.reference for pair in pairs)]
        grid = block_grid(first.noisy.shape, first.cfa.period)
        self._sum = task("sum", _joined, map_blocks("sum", _sum, grid, self._frames, self._burst))
        return matched.combine(references, pairs, model)

    def without(self, place: int, parameters: PairParameters, gain: float) -> TruthGraph:
        """For the frame at this `place` in the burst, of this nominal `gain` against the anchor."""
        black, compared = parameters.black_offset, self._inputs[place - 1].pair
        frame = self._frames[place]
        own = PairInputs(
            replace(
                compared,
                noisy=_LessBlack(frame.shape, frame, black),
                noisy_clip=compared.reference_clip - black[:, None],
                reference_clip=compared.noisy_clip,
            ),
            parameters.noise,
            None,
            gain,
        )
        references = task("align", _against, self._burst, place, black, self._sum)
        anchor = _AnchorAndSum(frame.shape, self._frames[0], frame, self._sum)
        motion = task("align", _first_motion, references)
        others = [other for j, other in enumerate(self._frames) if j not in (0, place)]
        # Only the diagnosis reads this motion, with the anchor. Each reference brings its own.
        pairs = [replace(own.pair, reference=other, motion=motion) for other in (anchor, *others)]
        inputs = [replace(own, pair=each) for each in pairs]
        plan = partial(_plan_without, self._burst, place, references)
        return TruthGraph(inputs, "matched", parameters=parameters, plan=plan)


@dataclass(frozen=True)
class _Burst:
    references: list[Reference]  # of every frame against the anchor, which is the first
    summed: dict[int, Prediction]  # how each further frame enters the sum, by its place
    model: NoiseModel
    kriging: Kriging


def _burst(model: NoiseModel, compared: Sequence[Reference], motions: Sequence[Motion]) -> _Burst:
    others = [replace(r, motion=motion) for r, motion in zip(compared, motions, strict=True)]
    references = [anchor_reference(model, others[0]), *others]
    groups = matched.group_references(model, compared, motions)
    kept = {j + 1: others[j] for group in groups for j in group.members}
    corners = np.meshgrid(*((0, n) for n in motions[0].size))
    is_still = all(np.abs(r.motion.at(*corners)).max() < _STILL for r in kept.values())
    # Kernels go unfitted where noise outweighs aliasing, and so what a second resampling loses.
    is_summed = is_still or not groups[0].is_fitted
    # With kernels that smooth as little as they can.
    kriging = Kriging(SiteClasses(model.cfa), references[0].gain.levels).sharp(0)
    summed = {j: _by_itself(model, r, kriging) for j, r in kept.items()} if is_summed else {}
    return _Burst(references, summed, model, kriging)


def _by_itself(model: NoiseModel, reference: Reference, kriging: Kriging) -> Prediction:
    warp = Warp(model, [reference], Resampler(kriging, [reference.motion], MAX_SHIFT))
    return matched.MatchedPrediction(matched.Group((0,), warp, 0, False), NormalEquations())


def _against(burst: _Burst, place: int, black: Array, awaited: object) -> list[Reference]:
    """The other frames against the one at this place. The sum takes only the anchor's way.

    It awaits the sum, or idle workers would begin every pair meanwhile.
    """
    others = [r for j, r in enumerate(burst.references) if j != place]
    needed = others[:1] if burst.summed else others
    return composed(needed, burst.references[place], black, burst.model.cfa.period)


def _first_motion(references: Sequence[Reference]) -> Motion:
    return references[0].motion


@dataclass(frozen=True)
class _LessBlack(DirectFrame, HasLazyFields):
    """A reference as the noisy frame, which is counted from its true black."""

    shape: tuple[int, ...]
    frame: Any
    black: Array

    def read(self, box: Box) -> Array:
        return np.asarray(self.frame.read(box) - self.black.astype(np.float32)[:, None, None])


class _Sum(NamedTuple):
    """Over the frames that are valid at each of the anchor's pixels."""

    values: Array
    counts: Array


def _term(prediction: Prediction, frame: Reader, anchor: Reader, box: Box) -> _Sum:
    """One frame's. With a margin, so that it is the same for any box that holds a pixel."""
    outer = box.grown(MARGIN)
    means, flags, _ = prediction.predict([frame], anchor.read(outer), outer)
    means, is_valid = means[box.within(outer)], flags[box.within(outer)] == 0
    is_valid &= np.isfinite(means)
    return _Sum(np.where(is_valid, means, 0), is_valid)


def _sum(box: Box, readers: Sequence[Reader], burst: _Burst) -> _Sum | None:
    if not burst.summed:
        return None
    anchor, model = readers[0].read(box), burst.model
    values, counts = np.zeros_like(anchor), np.zeros(anchor.shape, np.uint16)
    for place, prediction in burst.summed.items():
        term = _term(prediction, readers[place], readers[0], box)
        values += term.values
        counts += term.counts
    # The others vouch for the anchor, as it did for them.
    means = np.divide(values, counts, out=anchor.copy(), where=counts > 0)
    flags = np.zeros(anchor.shape, np.uint8)
    for channel in zip(means, anchor, flags, 2 * model.noise, strict=True):
        flag_outliers(*channel)
    is_valid = (flags == 0) & np.isfinite(anchor)
    return _Sum(values + np.where(is_valid, anchor, 0), counts + is_valid)


def _joined(blocks: Blocks) -> tuple[Array, ...]:
    rows = blocks.in_rows()
    if rows[0][0] is None:
        return ()
    return tuple(np.block([[getattr(b, n) for b in row] for row in rows]) for n in _Sum._fields)


@dataclass(frozen=True)
class _AnchorAndSum(DirectFrame, HasLazyFields):
    """It reads as the anchor, and brings a pair's tasks all that `_MeanOfOthers` needs."""

    shape: tuple[int, ...]
    anchor: Any
    own: Any
    sum: Delayed

    def read(self, box: Box) -> Array:
        return np.asarray(self.anchor.read(box))


@dataclass(frozen=True)
class _MeanOfOthers:
    """A `Reader` of the anchor as it would be with less noise, and with none of one frame's."""

    frames: _AnchorAndSum
    own_term: Prediction | None

    def read(self, box: Box) -> Array:
        planes, whole = self.frames.read(box), Box.whole(self.frames.shape)
        inside = box.overlap(whole)
        if inside.is_empty:
            return planes
        values, counts = (part[inside.within(whole)] for part in self.frames.sum)
        if self.own_term:
            term = _term(self.own_term, self.frames.own, self.frames, inside)
            values, counts = values - term.values, counts - term.counts
        # Where no frame is valid, the anchor shows why: it clips, or it has a defect.
        np.divide(values, counts, out=planes[inside.within(box)], where=counts > 0)
        return planes


class _SummedPrediction:
    def __init__(self, burst: _Burst, place: int, model: NoiseModel, anchor: Reference) -> None:
        self._own_term = burst.summed.get(place)
        self._back = _by_itself(model, anchor, burst.kriging)
        others = {j: p for j, p in burst.summed.items() if j != place}
        noise = sum((p.fit.noise_error for p in others.values()), burst.model.noise)
        share = noise.sum(axis=0) / (burst.model.noise.sum(axis=0) + 1e-30) / (len(others) + 1) ** 2
        self._shift = np.rint(-anchor.motion.shift / model.cfa.period).astype(int)
        self.fit = replace(
            self._back.fit,
            references=(0, *(j if j < place else j - 1 for j in others)),
            noise_error=self._back.fit.noise_error * share,
        )

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        frames = references[0]
        assert isinstance(frames, _AnchorAndSum)
        means, flags, _ = self._back.predict([_MeanOfOthers(frames, self._own_term)], noisy, box)
        counts = _Sum(*frames.sum).counts
        rows, columns = (
            (np.arange(box[i], box[i + 2]) + self._shift[i]).clip(0, counts.shape[i + 1] - 1)
            for i in (0, 1)
        )
        others = counts[:, rows][..., columns].astype(np.float32) - (1 if self._own_term else 0)
        return Predicted(means, flags, others.clip(1))


def _plan_without(
    burst: Delayed, place: int, references: Delayed, inputs: Sequence[PairInputs], model: Delayed
) -> Delayed:
    pairs = [one.pair for one in inputs]
    sample = Sample.of(pairs, replace(pairs[0], sample_pixels=_FIT_PIXELS).boxes())
    return task("match_kernels", _predictions, burst, place, references, model, sample)


def _predictions(
    burst: _Burst, place: int, references: list[Reference], model: NoiseModel, sample: Sample
) -> Sequence[Prediction]:
    if burst.summed:
        return [_SummedPrediction(burst, place, model, references[0])]
    grouped = partial(matched.group_references, model, references, [r.motion for r in references])
    groups = grouped()
    if sum(group.smoothed for group in groups) < _FITTED_FROM:
        groups = [replace(group, is_fitted=False) for group in grouped(largest=_LARGEST_GROUP)]
    return matched.fit_groups(groups, sample, _FIT_PIXELS)
