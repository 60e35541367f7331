"""The method of the paper: a linear map, one bilinear shift, and a guided filter."""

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

_RADIUS = 80  # sensor pixels, which is the paper's 40 on a Bayer plane
EPS = 0.01


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 2 * round(_RADIUS / cfa.period[0]), 2 * round(_RADIUS / cfa.period[1])


def plan(link: PairInputs, sensor: Delayed, references: int) -> Delayed:
    """A lazy `Prediction`. The paper fits before it aligns, which fails beyond a pixel or two."""
    pair = align(link.pair)
    fit = link.tobit(pair.thinned(0.5))
    known = mean_levels(pair), link.reference_noise, pair.reference_clip
    return task("plan", PaperPrediction, sensor, pair.motion, fit, *known)


class PaperPrediction:
    def __init__(
        self,
        sensor: NoiseModel,
        motion: Motion,
        fit: TobitFit,
        levels: Array,
        reference_noise: Array,
        clip: Array,
    ) -> None:
        self._sensor, self._clip = sensor, clip
        self._shift = motion.shift / sensor.cfa.period
        fraction = self._shift % 1
        averaging = np.prod(fraction**2 + (1 - fraction) ** 2)
        noise_error = averaging * scaled_noise(reference_noise, fit.alpha1)
        leak = 1 / np.prod(1.5 * np.array(halo(sensor.cfa)))
        self.findings = FitResult(fit.alpha1, fit.alpha2, motion, levels, noise_error, float(leak))

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        source = reference.read(bilinear.source_box(outer, self._shift))
        means = np.empty((len(noisy), *box.shape), np.float32)
        reasons = np.empty(means.shape, np.uint8)
        flagged, residual = np.empty(outer.shape, np.uint8), np.empty(outer.shape, np.float32)
        down, across = halo(self._sensor.cfa)
        alpha1, alpha2, inner = self.findings.alpha1, self.findings.alpha2, box.within(outer)
        for c, plane in enumerate(source):
            mean = bilinear.interpolate(plane, self._shift, alpha1[c], alpha2[c])
            bilinear.flag_sources(plane, mean, self._clip[c, 0], self._clip[c, 1], flagged)
            self._sensor.debias[c].forward(mean)
            _residual(
                mean.reshape(-1), noisy[c].reshape(-1), flagged.reshape(-1), residual.reshape(-1)
            )
            drift = guided_interior(mean, residual, down // 2, across // 2, EPS)  # Eq. 11
            np.subtract(mean[inner], drift, out=means[c])
            reasons[c] = flagged[inner]
        return means, reasons


@compiled
def _residual(mean: Array, noisy: Array, reasons: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = np.float32(np.nan) if reasons[i] else mean[i] - noisy[i]
