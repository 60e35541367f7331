"""The paper's post-processing with any of its steps left out: the rows of Table 2."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from dndx.graphs.frames import Reader
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth import paper
from dndx.truth.blocks import average
from dndx.truth.gain import Gain
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel, Predicted
from dndx.truth.summary import TruthSummary

_STEPS = ("scaling", "alignment", "filtering")
_NEVER = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class FittedReference:
    """With the gain and the shift that were found for it."""

    reader: Reader
    gain: Gain
    shift: Array
    nominal_gain: float = 1.0

    @classmethod
    def of(cls, reader: Reader, found: TruthSummary) -> Self:
        """For a pair's only reference, which has little noise, and whose clipping is flagged."""
        zero = np.zeros_like(found.alpha1)
        gain = Gain(
            alpha1=found.alpha1,
            alpha2=found.alpha2,
            noise=np.zeros((len(zero), 2)),
            clip=np.tile(_NEVER.astype(np.float32), (len(zero), 1)),
            levels=zero,
            detail=zero,
        )
        return cls(reader, gain, found.shift)


@dataclass(frozen=True)
class Ablation:
    """One box of a pair. Its references are each corrected, and then averaged.

    `flags` is 0 on the pixels that count. They are the same in every row, so rows compare fairly.
    """

    references: Sequence[FittedReference]
    noisy: Reader
    flags: Reader
    box: Box
    sensor: NoiseModel

    def rows(self) -> Iterator[tuple[str, Array]]:
        """The name and A(y_p) of each combination of steps, in the paper's order."""
        for filtering, alignment, scaling in product((False, True), repeat=3):
            chosen = zip(_STEPS, (scaling, alignment, filtering), strict=True)
            name = " + ".join(step for step, is_on in chosen if is_on) or "none"
            yield name, self._corrected(scaling=scaling, alignment=alignment, filtering=filtering)

    def without_debiasing(self) -> Array:
        """y_p from filtering the plain difference, as if the sensor never clipped."""
        sensor = self.sensor
        unclipped = NoiseModel(sensor.cfa, sensor.shape, sensor.noise, sensor.clip + _NEVER)
        return replace(self, sensor=unclipped)._corrected()

    def debiased(self, planes: Array, *, inverse: bool = False) -> Array:
        """A of the planes, or its inverse."""
        result = np.array(planes, np.float32, order="C")
        for plane, debias in zip(result, self.sensor.debias, strict=True):
            (debias.inverse if inverse else debias.forward)(plane)
        return result

    def residual(self, mean: Array) -> ResidualSums:
        """The sums behind Table 2's statistics, for A(y_p) = `mean`."""
        left_out = (self.flags.read(self.box) != 0) | np.isnan(mean)
        noisy, sensor = self.noisy.read(self.box), self.sensor
        return ResidualSums.of(mean, noisy, left_out.view(np.uint8), sensor.noise)

    def _corrected(
        self, *, scaling: bool = True, alignment: bool = True, filtering: bool = True
    ) -> Array:
        """A(y_p), with NaN where the reference has nothing to give."""
        outer = self.box.grown(*paper.halo(self.sensor.cfa))
        noisy = np.where(self.flags.read(outer) == 0, self.noisy.read(outer), np.float32(np.nan))

        def corrected(one: FittedReference) -> Predicted:
            zero = np.zeros_like(one.gain.alpha1)
            nominal = replace(one.gain, alpha1=zero + one.nominal_gain, alpha2=zero)
            known = self.box, self.sensor, one.gain if scaling else nominal, alignment * one.shift
            return Predicted(*paper.correct(one.reader, noisy, *known, filtering=filtering), 1)

        return average(map(corrected, self.references)).means


def residual_rows(ablation: Ablation, truth: Array) -> dict[str, ResidualSums]:
    """The eight rows for one box of a real pair, and a ninth for the truth that is stored."""
    rows = {name: ablation.residual(mean) for name, mean in ablation.rows()}
    return rows | {"stored truth": ablation.residual(ablation.debiased(truth))}
