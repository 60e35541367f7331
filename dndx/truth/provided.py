"""A data set's own ground truth, taken as it is."""

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.kernels.registration.motion import Motion
from dndx.truth.methods import FitResult, PairInputs


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 0, 0


def plan(inputs: PairInputs, model: Delayed, references: int) -> Delayed:
    return task("plan", ProvidedPrediction, inputs.pair.noisy.shape[0], inputs.pair.sensor_size)


class ProvidedPrediction:
    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        unknown = np.full((channels, 2), np.nan)
        gain, still = np.ones(channels), Motion([0, 0], size)
        self.fit = FitResult(gain, 0 * gain, still, unknown[:, 0], unknown, 0.0)

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        """The truth itself, not its clipped mean: the way there and back would change it."""
        truth = reference.read(box)
        return truth, np.isnan(truth) * np.uint8(flags.OUTSIDE)
