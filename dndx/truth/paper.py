"""The method of Plötz and Roth (2017), section 4: scale, shift, and filter the residual.

`plan` estimates what `correct` then applies. Equation numbers are the paper's.
"""

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array, compiled
from dndx.kernels.geometry import Box
from dndx.kernels.registration.motion import Motion
from dndx.kernels.resampling import bilinear
from dndx.kernels.residual.guided_filter import guided_interior
from dndx.registration import align
from dndx.truth.methods import FitResult, NoiseModel, PairInputs, mean_levels, scaled_noise
from dndx.truth.tobit import TobitFit

_RADIUS = 80  # of the guided filter, in sensor pixels: the paper's 40 on a Bayer plane
_EPS = 0.01  # its regularisation, which the paper does not state


def plan(inputs: PairInputs, model: Delayed, references: int) -> Delayed:
    """A lazy `Prediction`. The paper fits before it aligns, which fails beyond a pixel or two."""
    pair = align(inputs.pair)  # Lucas-Kanade
    fit = inputs.tobit(pair.thinned(0.5))  # Eq. 5-9
    known = mean_levels(pair), inputs.reference_noise, pair.reference_clip
    return task("plan", PaperPrediction, model, pair.motion, fit, *known)


def correct(
    reference: Reader,
    noisy: Array,
    box: Box,
    model: NoiseModel,
    *,
    alpha: tuple[Array, Array],
    shift: Array,
    reference_clip: Array,
    filtering: bool = True,
) -> tuple[Array, Array]:
    """A(y_p) and flags for `box`. `noisy` covers the box and its `halo`; NaN there is left out.

    `shift` is in sensor pixels. Undoing A (Eq. 12) waits until the references are averaged.
    """
    down, across = halo(model.cfa)
    outer, shift = box.grown(down, across), shift / model.cfa.period
    means = np.empty((len(noisy), *box.shape), np.float32)
    flags, inner = np.empty((len(noisy), *outer.shape), np.uint8), box.within(outer)
    for c, plane in enumerate(reference.read(bilinear.source_box(outer, shift))):
        mean = bilinear.interpolate(plane, shift, alpha[0][c], alpha[1][c])  # Eq. 10, and the shift
        bilinear.flag_sources(plane, mean, reference_clip[c, 0], reference_clip[c, 1], flags[c])
        model.debias[c].forward(mean)  # A, Eq. 3
        means[c] = mean[inner]
        if filtering:
            residual = _residual(mean, noisy[c], flags[c])  # Eq. 4
            means[c] -= guided_interior(mean, residual, down // 2, across // 2, _EPS)  # Eq. 11
    return means, np.ascontiguousarray(flags[inner])


def halo(cfa: ColourFilter) -> tuple[int, int]:
    """Plane pixels around a box that the guided filter reads: twice its radius."""
    return 2 * round(_RADIUS / cfa.period[0]), 2 * round(_RADIUS / cfa.period[1])


class PaperPrediction:
    def __init__(
        self,
        model: NoiseModel,
        motion: Motion,
        fit: TobitFit,
        levels: Array,
        reference_noise: Array,
        clip: Array,
    ) -> None:
        self._model, self._clip = model, clip
        fraction = motion.shift / model.cfa.period % 1
        averaging = np.prod(fraction**2 + (1 - fraction) ** 2)  # of noise, by the bilinear weights
        noise_error = averaging * scaled_noise(reference_noise, fit.alpha1)
        # A box filter run twice averages as a box 1.5 times as wide does.
        leak = 1 / np.prod(1.5 * np.array(halo(model.cfa)))
        self.fit = FitResult(fit.alpha1, fit.alpha2, motion, levels, noise_error, float(leak))

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        alpha, shift = (self.fit.alpha1, self.fit.alpha2), self.fit.motion.shift
        return correct(
            reference, noisy, box, self._model, alpha=alpha, shift=shift, reference_clip=self._clip
        )


@compiled
def _residual(mean: Array, noisy: Array, flags: Array) -> Array:
    residual = np.empty(mean.shape, np.float32)
    for y in range(len(mean)):
        for x in range(mean.shape[1]):
            residual[y, x] = np.float32(np.nan) if flags[y, x] else mean[y, x] - noisy[y, x]
    return residual
