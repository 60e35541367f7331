"""The method of Plötz and Roth (2017), section 4: scale, shift, and filter the residual.

`plan` estimates what `correct` then applies. Equation numbers are the paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import compiled
from dndx.kernels.flags import DEFECT
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.gain import Gain, gain_graph
from dndx.truth.kernels.resampling import bilinear
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.residual.bad_pixels import find_defects, repair
from dndx.truth.kernels.residual.guided_filter import guided_interior
from dndx.truth.methods import FitResult, NoiseModel, PairInputs, Predicted
from dndx.truth.settings import DEFAULT, MethodSettings

_RADIUS = 80  # of the guided filter, in sensor pixels: the paper's 40 on a Bayer plane
_EPS = 0.01  # its regularisation, which the paper does not state
_TOBIT_SAMPLE = 0.5  # of the usual sample, which already gives the gain to 0.02%


def plan(
    inputs: Sequence[PairInputs], model: Delayed, settings: MethodSettings = DEFAULT
) -> Delayed:
    """A lazy `Prediction` from each reference, which Lucas-Kanade has already aligned.

    The paper fits the gain before it aligns, which fails beyond a pixel or two.
    """
    gains = [gain_graph(one, _TOBIT_SAMPLE, settings.tobit_cut) for one in inputs]  # Eq. 5-9
    motions = [one.pair.motion for one in inputs]
    return task("gain", _predictions, model, gains, motions, settings.radius)


def correct(
    reference: Reader,
    noisy: Array,
    box: Box,
    model: NoiseModel,
    gain: Gain,
    shift: Array,
    *,
    filtering: bool = True,
    radius: int | None = None,
) -> tuple[Array, Array]:
    """A(y_p) and flags for `box`. `noisy` covers the box and its `halo`; NaN there is left out.

    `shift` is in sensor pixels. Undoing A (Eq. 12) waits until the references are averaged.
    """
    down, across = halo(model.cfa, radius)
    outer, shift = box.grown(down, across), shift / model.cfa.period
    means = np.empty((len(noisy), *box.shape), np.float32)
    flags, inner = np.empty((len(noisy), *outer.shape), np.uint8), box.within(outer)
    for c, plane in enumerate(reference.read(bilinear.source_box(outer, shift))):
        mean = bilinear.interpolate(plane, shift, gain.alpha1[c], gain.alpha2[c])  # Eq. 10
        bilinear.flag_sources(plane, mean, gain.censored[c], flags[c])
        gain.debias(mean, c, model)  # A, Eq. 3
        means[c] = mean[inner]
        if filtering:
            residual = _residual(mean, noisy[c], flags[c])  # Eq. 4
            means[c] -= guided_interior(mean, residual, down // 2, across // 2, _EPS)  # Eq. 11
    return means, np.ascontiguousarray(flags[inner])


def halo(cfa: ColourFilter, radius: int | None = None) -> tuple[int, int]:
    """Plane pixels around a box that the guided filter reads: twice its radius."""
    if radius:
        return 2 * radius, 2 * radius
    return 2 * round(_RADIUS / cfa.period[0]), 2 * round(_RADIUS / cfa.period[1])


class PaperPrediction:
    def __init__(
        self, index: int, model: NoiseModel, gain: Gain, motion: Motion, radius: int | None
    ) -> None:
        self._model, self._gain, self._radius = model, gain, radius
        self._kriging = Kriging(SiteClasses(model.cfa), gain.levels)
        fraction = motion.shift / model.cfa.period % 1
        averaging = np.prod(fraction**2 + (1 - fraction) ** 2)  # of noise, by the bilinear weights
        self.fit = FitResult(
            references=(index,),
            alpha1=gain.alpha1,
            alpha2=gain.alpha2,
            motion=motion,
            is_black=gain.is_black,
            noise_error=averaging * gain.scaled_noise,
            # A box filter run twice averages as a box 1.5 times as wide does.
            absorbed_noise=float(1 / np.prod(1.5 * np.array(halo(model.cfa, radius)))),
        )

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        model, gain, shift = self._model, self._gain, self.fit.motion.shift
        outer, in_planes = box.grown(*halo(model.cfa, self._radius)), shift / model.cfa.period
        source = bilinear.source_box(outer, in_planes)
        planes = references[0].read(source)
        defects = find_defects(
            *(planes, source, noisy, outer),
            kriging=self._kriging,
            motion=self.fit.motion,
            gain=gain.alpha1,
            reference_noise=gain.noise,
            noise=model.noise,
        )
        # The paper repairs nothing, so only what has no value at all is given one.
        repair(planes, defects[np.isnan(planes[*defects.T])], self._kriging)
        # A defect spoils the pixels that are blended from it, and its own site in the noisy frame.
        spoiled = np.zeros(noisy.shape, bool)
        for step in (0, 0), *product(*zip(np.floor(in_planes), np.ceil(in_planes), strict=True)):
            at = (defects[:, 1:] + source[:2] + step - outer[:2]).astype(int)
            inside = Box.whole(outer.shape).holds(at)
            spoiled[defects[inside, 0], *at[inside].T] = True
        sound = np.where(spoiled, np.float32(np.nan), noisy)
        means, flags = correct(
            _Repaired(planes), sound, box, model, gain, shift, radius=self._radius
        )
        flags[spoiled[box.within(outer)]] |= DEFECT
        return Predicted(means, flags, 1)


@dataclass(frozen=True)
class _Repaired:
    """A `Reader` of the one box that `correct` reads."""

    planes: Array

    def read(self, box: Box) -> Array:
        return self.planes


def _predictions(
    model: NoiseModel, gains: list[Gain], motions: list[Motion], radius: int | None
) -> list[PaperPrediction]:
    found = enumerate(zip(gains, motions, strict=True))
    return [PaperPrediction(index, model, *each, radius) for index, each in found]


@compiled
def _residual(mean: Array, noisy: Array, flags: Array) -> Array:
    residual = np.empty(mean.shape, np.float32)
    for y in range(len(mean)):
        for x in range(mean.shape[1]):
            residual[y, x] = np.float32(np.nan) if flags[y, x] else mean[y, x] - noisy[y, x]
    return residual
