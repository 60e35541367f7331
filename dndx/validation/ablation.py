"""The paper's post-processing with any of its steps left out: the rows of Table 2."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dndx.graphs.frames import Reader
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.truth import paper
from dndx.truth.gain import Gain
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel
from dndx.truth.summary import TruthSummary

_STEPS = ("scaling", "alignment", "filtering")
_NEVER = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class Ablation:
    """One box of a pair, corrected by the gain and shift that were `found` for it.

    `flags` is 0 on the pixels that count. They are the same in every row, so rows compare fairly.
    """

    reference: Reader
    noisy: Reader
    flags: Reader
    box: Box
    sensor: NoiseModel
    found: TruthSummary
    nominal_gain: float = 1.0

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
        outer, channels = self.box.grown(*paper.halo(self.sensor.cfa)), self.sensor.shape[0]
        noisy = np.where(self.flags.read(outer) == 0, self.noisy.read(outer), np.float32(np.nan))
        zero = np.zeros(channels)
        gain = Gain(
            alpha1=self.found.alpha1 if scaling else zero + self.nominal_gain,
            alpha2=self.found.alpha2 if scaling else zero,
            noise=np.zeros((channels, 2)),
            clip=np.tile(_NEVER.astype(np.float32), (channels, 1)),  # `flags` has what clipped
            levels=zero,
            detail=zero,
        )
        known = self.box, self.sensor, gain, alignment * self.found.shift
        return paper.correct(self.reference, noisy, *known, filtering=filtering)[0]


def residual_rows(ablation: Ablation, truth: Reader) -> dict[str, ResidualSums]:
    """The eight rows for one box of a real pair, and a ninth for the truth that is stored."""
    rows = {name: ablation.residual(mean) for name, mean in ablation.rows()}
    return rows | {"stored truth": ablation.residual(ablation.debiased(truth.read(ablation.box)))}
